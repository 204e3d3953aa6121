"""The part of an LDL' factorisation that depends on the pattern alone."""

from typing import NamedTuple

import feral
import numpy as np

from pyomo_procopt._arrays import Ints, Offsets
from pyomo_procopt._jit import lean_kernel
from pyomo_procopt.linalg.ordering import minimum_degree
from pyomo_procopt.linalg.sparse import Pattern, run_starts

#: Wider supernodes are split, so that one panel stays in the processor's cache.
_WIDEST_SUPERNODE = 48
#: With up to this many rows below it, a supernode has the place of each of its updates listed.
SHORT = 20
#: From this many operations per row, as in 3-D meshes, nested dissection repays its own cost.
_WORK_FOR_DISSECTION = 5e4
_MOST_FACTOR_ENTRIES = 2**31


class Matrix(NamedTuple):
    """A lower triangle by columns, in elimination order. Each column starts at its diagonal."""

    starts: Offsets
    rows: Offsets


class Factor(NamedTuple):
    """The layout of L: supernodes, which are runs of columns that share one list of rows.

    Supernode s has the columns `first[s]:first[s + 1]` and the rows
    `rows[row_starts[s]:row_starts[s + 1]]`, its own columns first. The entry of column j in the
    r-th of these rows is stored at `base[j] + r`.
    """

    first: Offsets
    row_starts: Offsets
    rows: Offsets
    base: Offsets
    supernode_of: Offsets


class Plan(NamedTuple):
    """Places in the factor."""

    entries: Offsets  # of the matrix's entries
    updates: Offsets  # for each short supernode, of the lower triangle of its rows, by columns


class Symbolic(NamedTuple):
    order: Ints  # the original index of each pivot
    place: Offsets  # where each given entry goes in `matrix`
    matrix: Matrix
    factor: Factor
    factor_size: int


def analyse(size: int, pattern: Pattern) -> Symbolic:
    """Order a symmetric pattern, which holds its whole diagonal, and lay out its factor."""
    found = _in_order(size, pattern, minimum_degree(size, pattern))
    if size > 1000 and _work(found) > _WORK_FOR_DISSECTION * size:
        return min(found, _in_order(size, pattern, _nested_dissection(size, pattern)), key=_work)
    return found


def _work(symbolic: Symbolic) -> float:
    """About the number of operations in one factorisation."""
    width, height = (np.diff(part.astype(float)) for part in symbolic.factor[:2])
    return float((width * (height - width / 2) ** 2).sum())


def _nested_dissection(size: int, pattern: Pattern) -> Ints:
    (cols, rows), _ = pattern.lower().transposed().merged(size)
    # A dominant diagonal keeps the library from pairing rows for 2x2 pivots.
    values = np.where(rows == cols, float(size), 1.0)
    matrix = feral.CscMatrix(size, run_starts(cols, size), rows, values)
    return np.asarray(feral.analyze(matrix, ordering="metis").perm, np.int64)


def _in_order(size: int, pattern: Pattern, order: Ints) -> Symbolic:
    rank = np.empty(size, np.int64)
    rank[order] = np.arange(size)
    permuted = Pattern(rank[pattern.rows], rank[pattern.cols]).lower()
    (cols, rows), place = permuted.transposed().merged(size)
    matrix = Matrix(run_starts(cols, size).astype(np.uint32), rows.astype(np.uint32))
    factor, factor_size = _lay_out(size, Pattern(rows, cols).merged(size)[0])
    return Symbolic(order, place.astype(np.uint32), matrix, factor, factor_size)


def plan_of(symbolic: Symbolic) -> Plan:
    first, row_starts = (part.astype(np.int64) for part in symbolic.factor[:2])
    below = np.diff(row_starts) - np.diff(first)
    count = (below * (below + 1) // 2)[below <= SHORT].sum()
    plan = Plan(np.empty(len(symbolic.matrix.rows), np.uint32), np.empty(count, np.uint32))
    _plan(symbolic.matrix, symbolic.factor, plan, np.empty(len(symbolic.order) + SHORT, np.int64))
    return plan


@lean_kernel
def _plan(matrix: Matrix, factor: Factor, plan: Plan, local: Ints) -> None:
    first, row_starts, rows, base, supernode_of = factor
    size, planned = len(base), 0
    for s in range(len(first) - 1):
        own, stop = np.int64(row_starts[s]), np.int64(row_starts[s + 1])
        for r in range(own, stop):
            local[rows[r]] = r - own
        for j in range(first[s], first[s + 1]):
            for k in range(matrix.starts[j], matrix.starts[j + 1]):
                plan.entries[k] = base[j] + local[matrix.rows[k]]
        below, target = own + first[s + 1] - first[s], -1
        for t in range(below, stop if stop - below <= SHORT else below):
            if supernode_of[rows[t]] != target:
                target = supernode_of[rows[t]]
                low = start = np.int64(row_starts[target])
                for r in range(t, stop):  # find these rows among the target's
                    high = np.int64(row_starts[target + 1]) - 1
                    while rows[low] != rows[r]:
                        middle = low + 1 if high - low < 16 else (low + high + 1) // 2
                        low, high = (middle, high) if rows[middle] <= rows[r] else (low, middle - 1)
                    local[size + r - below] = low - start
            for r in range(t, stop):
                plan.updates[planned] = base[rows[t]] + local[size + r - below]
                planned += 1


def _lay_out(size: int, by_rows: Pattern) -> tuple[Factor, int]:
    parent, counts, mark = (np.empty(size, np.int64) for _ in range(3))
    _count_columns(by_rows.rows, by_rows.cols, parent, counts, mark)
    entries = int(counts.sum())
    if entries >= _MOST_FACTOR_ENTRIES:
        raise MemoryError(
            f"the factor of the KKT matrix would have {entries:,} entries, and the limit is "
            f"{_MOST_FACTOR_ENTRIES:,}; use a coarser discretisation or a sparser formulation"
        )
    first, supernode_of = np.empty(size + 1, np.int64), np.empty(size, np.int64)
    first = first[: _find_supernodes(parent, counts, first, supernode_of) + 1]
    row_starts = np.concatenate(([0], counts[first[:-1]].cumsum()))
    rows = np.empty(row_starts[-1], np.uint32)
    _list_rows(by_rows.rows, by_rows.cols, parent, first, supernode_of, row_starts.copy(), rows)
    base = counts.cumsum() - counts - (np.arange(size) - first[supernode_of])
    parts = (first, row_starts, rows, base, supernode_of)
    return Factor(*(part.astype(np.uint32, copy=False) for part in parts)), entries


@lean_kernel
def _count_columns(rows: Ints, cols: Ints, parent: Ints, counts: Ints, mark: Ints) -> None:
    """The elimination tree and the entries per column: row i of L is a subtree below i."""
    for i in range(len(parent)):
        parent[i], counts[i], mark[i] = -1, 1, i
    for k in range(len(rows)):
        i, j = rows[k], cols[k]
        while j != i and mark[j] != i:
            if parent[j] < 0:
                parent[j] = i
            counts[j] += 1
            mark[j] = i
            j = parent[j]


@lean_kernel
def _find_supernodes(parent: Ints, counts: Ints, first: Ints, supernode_of: Ints) -> int:
    found = 0
    for j in range(len(parent)):
        continues = j > 0 and parent[j - 1] == j and counts[j - 1] == counts[j] + 1
        if not continues or j - first[found - 1] >= _WIDEST_SUPERNODE:
            first[found] = j
            found += 1
        supernode_of[j] = found - 1
    first[found] = len(parent)
    return found


@lean_kernel
def _list_rows(
    rows: Ints, cols: Ints, parent: Ints, first: Ints, supernode_of: Ints, end: Ints, out: Offsets
) -> None:
    for s in range(len(first) - 1):
        for j in range(first[s], first[s + 1]):
            out[end[s]] = j
            end[s] += 1
    for k in range(len(rows)):
        i, s = rows[k], supernode_of[cols[k]]
        while out[end[s] - 1] < i:
            out[end[s]] = i
            end[s] += 1
            s = supernode_of[parent[first[s + 1] - 1]]
