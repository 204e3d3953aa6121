"""LU of square matrices on a fixed pattern."""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from pyomo_procopt._arrays import Floats
from pyomo_procopt._timing import timed
from pyomo_procopt.linalg.sparse import Pattern, run_starts

_DENSE_UP_TO = 64


class SparseLU:
    """LU of the matrix with equilibrated rows. The pattern has no repeats."""

    def __init__(self, size: int, pattern: Pattern) -> None:
        self._size, self._pattern = size, pattern
        self._engine = (_Dense if size <= _DENSE_UP_TO else _SuperLU)(size, pattern)
        self._factorised: Floats | None = None

    @timed("factorisation")
    def factor(self, values: Floats) -> bool:
        """Returns False if the matrix is singular. The very same array is factorised only once."""
        if values is not self._factorised:
            self._factorised, largest = None, self._pattern.row_maxima(values, self._size)
            if not largest.all():
                return False
            self._row_scale = 1.0 / largest
            if not self._engine.factor(values * self._row_scale[self._pattern.rows]):
                return False
            self._factorised = values
        return True

    @timed("linear_solves")
    def solve(self, rhs: Floats) -> Floats:
        return self._engine.solve(rhs * self._row_scale, False)

    @timed("linear_solves")
    def solve_transposed(self, rhs: Floats) -> Floats:
        return self._engine.solve(rhs, True) * self._row_scale


class _Dense:
    def __init__(self, size: int, pattern: Pattern) -> None:
        self._matrix, self._places = np.zeros((size, size)), pattern.rows * size + pattern.cols

    def factor(self, values: Floats) -> bool:
        self._matrix.put(self._places, values)
        self._lu, self._pivots, zero_pivot = dgetrf(self._matrix)
        return not zero_pivot

    def solve(self, rhs: Floats, transposed: bool) -> Floats:
        return dgetrs(self._lu, self._pivots, rhs, int(transposed))[0]  # type: ignore[no-any-return]


class _SuperLU:
    def __init__(self, size: int, pattern: Pattern) -> None:
        from scipy.sparse import csc_matrix, linalg  # slow to import, and small models need none

        (cols, rows), self._places = pattern.transposed().merged(size)
        parts = np.ones(len(rows)), rows.astype(np.intc), run_starts(cols, size).astype(np.intc)
        self._matrix, self._splu = csc_matrix(parts, shape=(size, size)), linalg.splu

    def factor(self, values: Floats) -> bool:
        self._matrix.data[self._places] = values
        try:
            self._lu: Any = self._splu(self._matrix, diag_pivot_thresh=0.5, panel_size=1, relax=1)
        except RuntimeError:
            return False
        return True

    def solve(self, rhs: Floats, transposed: bool) -> Floats:
        return self._lu.solve(rhs, "T" if transposed else "N")  # type: ignore[no-any-return]
