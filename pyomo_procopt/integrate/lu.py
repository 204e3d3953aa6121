"""Sparse LU with threshold pivoting, real or complex, for use inside kernels.

The factorisation is left-looking (Gilbert and Peierls 1988). It keeps the pivots and the pattern
of the last one for as long as they stay stable, and searches anew only from the column at which
they do not.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64 as u

from pyomo_procopt._arrays import Floats, Ints, Offsets
from pyomo_procopt._jit import lean_kernel, lean_vector_kernel
from pyomo_procopt.linalg.sparse import Pattern, run_starts

REGULAR, SINGULAR, NO_ROOM = range(3)

_NEW_PIVOT, _OLD_PIVOT = 1e-2, 1e-3  # the least share of the largest candidate


class Layout(NamedTuple):
    """A square pattern by columns, in the order of their elimination."""

    starts: Offsets
    rows: Offsets
    unknowns: Offsets  # the original number of each column
    preferred: Offsets  # the row that each column takes as its pivot if it can

    @staticmethod
    def of(pattern: Pattern, unknowns: Ints, preferred: Ints) -> tuple["Layout", Offsets]:
        """The layout, and the place in it of each of the pattern's entries, which may repeat."""
        size = len(unknowns)
        turn = np.empty(size, np.int64)
        turn[unknowns] = np.arange(size)
        (cols, rows), place = Pattern(turn[pattern.cols], pattern.rows).merged(size)
        parts = run_starts(cols, size), rows, unknowns, preferred
        return Layout(*(part.astype(np.uint32) for part in parts)), place.astype(np.uint32)


class LU(NamedTuple):
    """Column k of both factors fills `starts[k]:starts[k + 1]` of `rows` and `factors`: first U,
    then at `pivots[k]` the inverse of the pivot, then L. Rows keep their original numbers."""

    layout: Layout
    values: np.ndarray  # of the matrix
    scales: Floats  # of its rows
    starts: Offsets
    pivots: Offsets
    rows: Offsets
    factors: np.ndarray
    column: np.ndarray  # zero between calls
    turns: Ints  # per row, the column whose pivot it is, or -1
    scratch: Ints
    known: Ints  # one number: how many columns have a pattern

    @staticmethod
    def of(layout: Layout, room: int, dtype: type) -> "LU":
        size = len(layout.unknowns)
        return LU(
            layout,
            np.zeros(len(layout.rows), dtype),
            np.ones(size),
            np.zeros(size + 1, np.uint32),
            np.zeros(size, np.uint32),
            np.empty(room + size, np.uint32),
            np.empty(room + size, dtype),
            np.zeros(size, dtype),
            np.full(size, -1),
            np.zeros((4, size), np.int64),
            np.zeros(1, np.int64),
        )

    def enlarged(self) -> "LU":
        return LU.of(self.layout, 2 * len(self.rows), self.values.dtype.type)


@lean_kernel
def factor(lu: LU, size: int) -> int:
    """Factor the leading block of this size, which must not be coupled to the rest."""
    layout, values, scales, starts, pivots, rows, factors, column, turns, _, known = lu
    for row in range(size):
        scales[row] = 0.0
    for e in range(layout.starts[size]):
        row, entry = layout.rows[e], abs(values[e].real) + abs(values[e].imag)
        if not entry < np.inf:
            return SINGULAR
        scales[row] = max(scales[row], entry)
    for row in range(size):
        scales[row] = 1.0 / max(scales[row], 1e-300)
    k = 0
    while k < size:
        fresh = k >= known[0]
        if fresh and not _find_pattern(layout, starts, pivots, rows, turns, lu.scratch, k):
            return NO_ROOM
        for e in range(layout.starts[k], layout.starts[k + 1]):
            column[layout.rows[e]] = values[e] * scales[layout.rows[e]]
        pivot, stop = pivots[k], starts[k + 1]
        for e in range(starts[k], pivot):
            j, entry = u(turns[rows[e]]), column[rows[e]]
            factors[e], column[rows[e]] = entry, 0.0
            for f in range(pivots[j] + u(1), u(starts[j + u(1)])):
                column[rows[f]] -= factors[f] * entry
        largest, own, best, wanted = 0.0, 0.0, pivot, pivot
        for e in range(pivot, stop):
            factors[e], column[rows[e]] = column[rows[e]], 0.0
            height = abs(factors[e].real) + abs(factors[e].imag)
            if height > largest:
                largest, best = height, e
            if rows[e] == (layout.preferred[k] if fresh else rows[pivot]):
                own, wanted = height, e
        if not largest > 1e-150:
            return SINGULAR
        if fresh:
            best = wanted if own >= _NEW_PIVOT * largest else best
            rows[pivot], rows[best] = rows[best], rows[pivot]
            factors[pivot], factors[best] = factors[best], factors[pivot]
            turns[rows[pivot]], known[0] = k, k + 1
        elif not own >= _OLD_PIVOT * largest:
            for later in range(k, known[0]):
                turns[rows[pivots[later]]] = -1
            known[0] = k
            continue
        entry = factors[pivot]
        factors[pivot] = entry = entry.conjugate() * (1.0 / (entry.real**2 + entry.imag**2))
        for e in range(pivot + u(1), u(stop)):
            factors[e] *= entry
        k += 1
    return REGULAR


@lean_kernel
def _find_pattern(
    layout: Layout, starts: Offsets, pivots: Offsets, rows: Offsets, turns: Ints, work: Ints, k: int
) -> bool:
    """Search depth first through L. U's rows come out in an order in which to eliminate them."""
    seen, path, cursor, done = work[0], work[1], work[2], work[3]
    n_upper, lower = 0, len(turns)
    for e in range(layout.starts[k], layout.starts[k + 1]):
        row, depth = np.int64(layout.rows[e]), 0
        while True:
            if not seen[row]:
                seen[row] = 1
                if turns[row] < 0:
                    lower -= 1
                    done[lower] = row
                else:
                    path[depth], cursor[depth] = row, pivots[turns[row]] + 1
                    depth += 1
            while depth > 0 and cursor[depth - 1] == starts[turns[path[depth - 1]] + 1]:
                depth -= 1
                done[n_upper] = path[depth]
                n_upper += 1
            if depth == 0:
                break
            row = np.int64(rows[cursor[depth - 1]])
            cursor[depth - 1] += 1
    count = n_upper + len(turns) - lower
    fits = starts[k] + count <= len(rows)
    for j in range(count):
        row = done[n_upper - 1 - j] if j < n_upper else done[lower + j - n_upper]
        seen[row] = 0
        if fits:
            rows[starts[k] + j] = row
    pivots[k], starts[k + 1] = starts[k] + n_upper, starts[k] + count
    return fits


@lean_vector_kernel
def solve(lu: LU, size: int, rhs: np.ndarray, solution: np.ndarray) -> None:
    """With the leading block of this size. Every solve overwrites its right side."""
    layout, _, scales, starts, pivots, rows, factors = lu[:7]
    for row in range(size):
        rhs[row] *= scales[row]
    for k in range(size):
        entry = rhs[rows[pivots[k]]]
        for e in range(pivots[k] + u(1), u(starts[k + 1])):
            rhs[rows[e]] -= factors[e] * entry
    for k in range(size - 1, -1, -1):
        solution[layout.unknowns[k]] = entry = rhs[rows[pivots[k]]] * factors[pivots[k]]
        for e in range(starts[k], pivots[k]):
            rhs[rows[e]] -= factors[e] * entry


@lean_vector_kernel
def solve_transposed(lu: LU, rhs: Floats, solution: Floats) -> None:
    layout, _, scales, starts, pivots, rows, factors = lu[:7]
    for k in range(len(pivots)):
        entry = rhs[layout.unknowns[k]]
        for e in range(starts[k], pivots[k]):
            entry -= factors[e] * solution[rows[e]]
        solution[rows[pivots[k]]] = entry * factors[pivots[k]]
    for k in range(len(pivots) - 1, -1, -1):
        entry = solution[rows[pivots[k]]]
        for e in range(pivots[k] + u(1), u(starts[k + 1])):
            entry -= factors[e] * solution[rows[e]]
        solution[rows[pivots[k]]] = entry
    for row in range(len(pivots)):
        solution[row] *= scales[row]


@lean_vector_kernel
def solve_many(lu: LU, count: int, rhs: Floats, solution: Floats) -> None:
    """For the first `count` columns of a matrix."""
    layout, _, scales, starts, pivots, rows, factors = lu[:7]
    for row in range(len(pivots)):
        scale = scales[row]
        for d in range(count):
            rhs[row, d] *= scale
    for k in range(len(pivots)):
        row = rows[pivots[k]]
        for e in range(pivots[k] + u(1), u(starts[k + 1])):
            to, entry = rows[e], factors[e]
            for d in range(count):
                rhs[to, d] -= entry * rhs[row, d]
    for k in range(len(pivots) - 1, -1, -1):
        row, unknown, inverse = rows[pivots[k]], layout.unknowns[k], factors[pivots[k]]
        for d in range(count):
            solution[unknown, d] = rhs[row, d] * inverse
        for e in range(starts[k], pivots[k]):
            to, entry = rows[e], factors[e]
            for d in range(count):
                rhs[to, d] -= entry * solution[unknown, d]
