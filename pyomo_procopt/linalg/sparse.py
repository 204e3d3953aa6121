"""Sparsity patterns in coordinate form, and products with the matrices on them."""

from typing import NamedTuple

import numpy as np

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt._jit import lean_kernel, lean_vector_kernel


class Pattern(NamedTuple):
    """Where the entries of a sparse matrix are. The values travel as a separate array."""

    rows: Ints
    cols: Ints

    @staticmethod
    def empty() -> "Pattern":
        return Pattern(np.empty(0, np.int64), np.empty(0, np.int64))

    @staticmethod
    def joined(*parts: tuple[Ints, Ints]) -> "Pattern":
        return Pattern(np.concatenate([p[0] for p in parts]), np.concatenate([p[1] for p in parts]))

    def lower(self) -> "Pattern":
        """The same entries of a symmetric matrix, mirrored into its lower triangle."""
        return Pattern(np.maximum(self.rows, self.cols), np.minimum(self.rows, self.cols))

    def transposed(self) -> "Pattern":
        return Pattern(self.cols, self.rows)

    def merged(self, size: int) -> tuple["Pattern", Ints]:
        """The distinct entries, sorted by row and then column, and each entry's place in them.

        `size` exceeds every row and column.
        """
        count = len(self.rows)
        scratch, order, place = (np.empty(count, np.int64) for _ in range(3))
        starts = np.empty(size + 1, np.int64)
        distinct = _merge(self.rows, self.cols, starts, scratch, order, place)
        first = scratch[:distinct]
        return Pattern(self.rows[first], self.cols[first]), place

    def in_reverse(self, pivots: "Pattern", n_rows: int) -> tuple[Ints, Ints, Ints]:
        """Place, row and column of the entries in the pivots' rows, for `back_substitute`: the last
        pivot's row first, and in each row the pivot first."""
        turn, own = np.full(n_rows, -1), np.full(n_rows, -1)
        turn[pivots.rows], own[pivots.rows] = np.arange(len(pivots.rows)), pivots.cols
        entries = (turn[self.rows] >= 0).nonzero()[0]
        rows, cols = self.rows[entries], self.cols[entries]
        order = np.lexsort((cols != own[rows], -turn[rows]))
        return entries[order], rows[order], cols[order]

    def times(self, values: Floats, vector: Floats, n_rows: int) -> Floats:
        product = np.zeros(n_rows)
        add_product(self.rows, self.cols, values, vector, product)
        return product

    def symmetric_times(self, values: Floats, vector: Floats) -> Floats:
        """The product with the symmetric matrix of which this is one triangle."""
        product = np.zeros(len(vector))
        _add_symmetric_product(self.rows, self.cols, values, vector, product)
        return product

    def diagonal(self, values: Floats, size: int) -> Floats:
        return np.bincount(self.rows, values * (self.rows == self.cols), size).astype(float)

    def row_maxima(self, values: Floats, n_rows: int) -> Floats:
        """The largest magnitude in each row."""
        maxima = np.zeros(n_rows)
        _raise_to(self.rows, values, maxima)
        return maxima


def run_starts(sorted_keys: Ints, size: int) -> Ints:
    """The compressed pointer array: where each key's run begins, and where the last ends."""
    starts = np.zeros(size + 1, np.int64)
    np.bincount(sorted_keys, minlength=size).cumsum(out=starts[1:])
    return starts


@lean_kernel
def _merge(rows: Ints, cols: Ints, starts: Ints, scratch: Ints, order: Ints, place: Ints) -> int:
    """Two stable counting sorts. Leaves one source of each distinct entry in `scratch`."""
    count = len(rows)
    for k in range(count):
        order[k] = k
    for sweep in range(2):
        keys = rows if sweep else cols
        source, target = (scratch, order) if sweep else (order, scratch)
        for key in range(len(starts)):
            starts[key] = 0
        for k in range(count):
            starts[keys[k] + 1] += 1
        for key in range(1, len(starts)):
            starts[key] += starts[key - 1]
        for k in range(count):
            key = keys[source[k]]
            target[starts[key]] = source[k]
            starts[key] += 1
    distinct, row, col = 0, -1, -1
    for k in range(count):
        entry = order[k]
        if rows[entry] != row or cols[entry] != col:
            row, col = rows[entry], cols[entry]
            scratch[distinct] = entry
            distinct += 1
        place[entry] = distinct - 1
    return distinct


@lean_kernel
def _raise_to(rows: Ints, values: Floats, maxima: Floats) -> None:
    for k in range(len(values)):
        if abs(values[k]) > maxima[rows[k]]:
            maxima[rows[k]] = abs(values[k])


@lean_kernel
def add_product(rows: Ints, cols: Ints, values: Floats, vector: Floats, total: Floats) -> None:
    """total += A vector. Swap `rows` and `cols` for the transpose."""
    for k in range(len(values)):
        total[np.uint64(rows[k])] += values[k] * vector[np.uint64(cols[k])]


@lean_kernel
def back_substitute(
    entries: Ints, rows: Ints, cols: Ints, values: Floats, y: Floats, residual: Floats
) -> None:
    """Change y in the pivots' rows until residual = r + A' y vanishes in their columns."""
    change = 0.0
    for k in range(len(entries)):
        if k == 0 or rows[k] != rows[k - 1]:
            change = -residual[cols[k]] / values[entries[k]]
            y[rows[k]] += change
        residual[cols[k]] += change * values[entries[k]]


@lean_kernel
def _add_symmetric_product(
    rows: Ints, cols: Ints, values: Floats, vector: Floats, total: Floats
) -> None:
    for k in range(len(values)):
        i, j = rows[k], cols[k]
        total[i] += values[k] * vector[j]
        if i != j:
            total[j] += values[k] * vector[i]


@lean_vector_kernel
def dot(a: Floats, b: Floats) -> float:
    """On one thread, so that the result does not depend on how many a BLAS would use."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@lean_kernel
def largest_product(a: Floats, b: Floats) -> float:
    """The largest |a[i] b[i]|; NaN if there is one."""
    largest = 0.0
    for i in range(len(a)):
        size = abs(a[i] * b[i])
        largest = size if size > largest or size != size else largest
    return largest
