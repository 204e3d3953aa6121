"""LU of a matrix in block form: substitution between the blocks, and a band LU within each.

The band LU is the block Thomas algorithm with row interchanges between neighbouring blocks, so
it does not need the diagonal blocks of a tridiagonal matrix to be regular.
"""

from typing import NamedTuple

import numpy as np

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt._jit import lean_vector_kernel
from pyomo_procopt._timing import timed
from pyomo_procopt.linalg.block_form import BlockForm
from pyomo_procopt.linalg.lu import SparseLU
from pyomo_procopt.linalg.sparse import Pattern, run_starts

#: Bounds on the multiplications for each entry of the matrix, up to which this beats SuperLU.
MOST_WORK_PER_ENTRY = 400.0


class _Layout(NamedTuple):
    """In the permuted numbering. Entry (i, j) of a diagonal block is at origins[i] + j."""

    starts: Ints
    origins: Ints
    bottoms: Ints  # of each column, the last row that can have an entry
    given_ends: Ints  # of each row, its last column before elimination
    outer_starts: Ints  # the entries outside the diagonal blocks, by rows; they are stored first
    outer_cols: Ints
    row_rank: Ints
    col_rank: Ints


class _Factors(NamedTuple):
    entries: Floats
    row_scale: Floats
    pivots: Ints
    ends: Ints


class BlockLU:
    """Has the interface of `SparseLU`. `work` bounds the multiplications of a factorisation."""

    @timed("ordering")
    def __init__(self, form: BlockForm, pattern: Pattern) -> None:
        size, firsts, lengths = len(form.row_rank), form.starts[:-1], np.diff(form.starts)
        rows, cols = form.row_rank[pattern.rows], form.col_rank[pattern.cols]
        inside, diagonal = cols >= firsts.repeat(lengths)[rows], np.arange(size)
        bottoms, ends = diagonal.copy(), diagonal.copy()
        np.maximum.at(bottoms, cols[inside], rows[inside])
        np.maximum.at(ends, rows, cols)
        bottoms = np.maximum.accumulate(bottoms)
        lefts, rights = bottoms.searchsorted(diagonal), np.maximum.accumulate(ends)[bottoms]
        self.work = float((bottoms - diagonal) @ (rights - diagonal).astype(float))
        outer = (~inside).nonzero()[0]
        outer = outer[rows[outer].argsort(kind="stable")]
        stops = len(outer) + (rights - lefts + 1).cumsum()
        origins = stops - rights - 1
        self._rows, self._places, self._storage = rows, origins[rows] + cols, int(stops[-1])
        self._places[outer] = np.arange(len(outer))
        outside = run_starts(rows[outer], size), cols[outer]
        self._layout = _Layout(form.starts, origins, bottoms, ends, *outside, *form[:2])

    @timed("factorisation")
    def factor(self, values: Floats) -> bool:
        """Returns False if the matrix is singular."""
        ends = self._layout.given_ends.copy()
        self._factors = _Factors(np.zeros(self._storage), np.zeros(len(ends)), ends.copy(), ends)
        return _factor(self._layout, self._factors, self._rows, self._places, values)

    @timed("linear_solves")
    def solve(self, rhs: Floats) -> Floats:
        """For one right side, or for each row of a matrix."""
        x, size = rhs.copy(), rhs.shape[-1]
        _solve(self._layout, self._factors, x.reshape(-1, size), np.empty(size))
        return x

    @timed("linear_solves")
    def solve_transposed(self, rhs: Floats) -> Floats:
        x = rhs.copy()
        _solve_transposed(self._layout, self._factors, x, np.empty(len(x)))
        return x


class GeneralLU(SparseLU):
    """`SparseLU` that also takes the rows of a matrix as right sides."""

    def solve(self, rhs: Floats) -> Floats:
        solve = super().solve
        return solve(rhs) if rhs.ndim == 1 else np.array([solve(side) for side in rhs])


@lean_vector_kernel
def _factor(layout: _Layout, factors: _Factors, rows: Ints, places: Ints, values: Floats) -> bool:
    a, scale, pivots, ends = factors
    origins, bottoms = layout.origins, layout.bottoms
    for k in range(len(values)):
        scale[rows[k]] = max(scale[rows[k]], abs(values[k]))
    for i in range(len(scale)):
        if scale[i] == 0.0:
            return False
        scale[i] = 1.0 / scale[i]
    for k in range(len(values)):
        a[places[k]] = values[k] * scale[rows[k]]
    for k in range(len(scale)):
        best, largest = k, 0.0
        for i in range(k, bottoms[k] + 1):
            size = abs(a[np.uint64(origins[i] + k)])
            if size > largest:
                best, largest = i, size
        if largest < 1e-300:
            return False
        pivots[k], top = best, np.uint64(origins[k] + k)
        if best != k:
            other = np.uint64(origins[best] + k)
            for j in range(np.uint64(max(ends[k], ends[best]) - k + 1)):
                a[top + j], a[other + j] = a[other + j], a[top + j]
            ends[k], ends[best] = ends[best], ends[k]
        inverse = 1.0 / a[top]
        a[top] = inverse
        for i in range(k + 1, bottoms[k] + 1):
            at = np.uint64(origins[i] + k)
            if a[at] != 0.0:
                multiplier = a[at] * inverse
                a[at] = multiplier
                for j in range(np.uint64(1), np.uint64(ends[k] - k + 1)):
                    a[at + j] -= multiplier * a[top + j]
                ends[i] = max(ends[i], ends[k])
    return True


@lean_vector_kernel
def _solve(layout: _Layout, factors: _Factors, sides: Floats, x: Floats) -> None:
    starts, origins, bottoms, _, outer_starts, outer_cols, row_rank, col_rank = layout
    a, scale, pivots, ends = factors
    for side in range(len(sides)):
        for i in range(len(x)):
            x[row_rank[i]] = sides[side, i] * scale[row_rank[i]]
        for block in range(len(starts) - 1):
            first, stop = starts[block], starts[block + 1]
            for i in range(first, stop):
                for k in range(outer_starts[i], outer_starts[i + 1]):
                    x[i] -= a[k] * x[outer_cols[k]]
            for k in range(first, stop - 1):
                x[k], x[pivots[k]] = x[pivots[k]], x[k]
                known = x[k]
                for row in range(np.uint64(k + 1), np.uint64(bottoms[k] + 1)):
                    x[row] -= a[np.uint64(origins[row] + k)] * known
            for k in range(stop - 1, first - 1, -1):
                total = x[k]
                for j in range(k + 1, ends[k] + 1):
                    total -= a[np.uint64(origins[k] + j)] * x[np.uint64(j)]
                x[k] = total * a[origins[k] + k]
        for j in range(len(x)):
            sides[side, j] = x[col_rank[j]]


@lean_vector_kernel
def _solve_transposed(layout: _Layout, factors: _Factors, side: Floats, x: Floats) -> None:
    starts, origins, bottoms, _, outer_starts, outer_cols, row_rank, col_rank = layout
    a, scale, pivots, ends = factors
    for j in range(len(x)):
        x[col_rank[j]] = side[j]
    for block in range(len(starts) - 2, -1, -1):
        first, stop = starts[block], starts[block + 1]
        for k in range(first, stop):
            known = x[k] * a[origins[k] + k]
            x[k] = known
            for j in range(k + 1, ends[k] + 1):
                x[np.uint64(j)] -= a[np.uint64(origins[k] + j)] * known
        for k in range(stop - 2, first - 1, -1):
            total = x[k]
            for row in range(np.uint64(k + 1), np.uint64(bottoms[k] + 1)):
                total -= a[np.uint64(origins[row] + k)] * x[row]
            x[k] = x[pivots[k]]
            x[pivots[k]] = total
        for i in range(first, stop):
            for k in range(outer_starts[i], outer_starts[i + 1]):
                x[outer_cols[k]] -= a[k] * x[i]
    for i in range(len(x)):
        side[i] = x[row_rank[i]] * scale[row_rank[i]]
