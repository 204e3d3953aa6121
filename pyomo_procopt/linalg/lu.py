"""Sparse LU of square matrices on a fixed pattern."""

import numpy as np
from scipy.sparse import csc_matrix
from scipy.sparse.linalg import splu

from pyomo_procopt._arrays import Floats
from pyomo_procopt._timing import timed
from pyomo_procopt.linalg.sparse import Pattern, run_starts


class SparseLU:
    """SuperLU on the matrix with equilibrated rows. The pattern has no repeats."""

    def __init__(self, size: int, pattern: Pattern) -> None:
        self._size, self._pattern = size, pattern
        (cols, rows), self._place = pattern.transposed().merged(size)
        parts = np.ones(len(rows)), rows.astype(np.intc), run_starts(cols, size).astype(np.intc)
        self._matrix = csc_matrix(parts, shape=(size, size))
        self._factorised: Floats | None = None

    @timed("factorisation")
    def factor(self, values: Floats) -> bool:
        """Returns False if the matrix is singular. The very same array is factorised only once."""
        if values is self._factorised:
            return True
        self._factorised = None
        largest = self._pattern.row_maxima(values, self._size)
        if not largest.all():
            return False
        self._row_scale = 1.0 / largest
        self._matrix.data[self._place] = values * self._row_scale[self._pattern.rows]
        try:
            self._lu = splu(self._matrix, diag_pivot_thresh=0.5, panel_size=1, relax=1)
        except RuntimeError:
            return False
        self._factorised = values
        return True

    @timed("linear_solves")
    def solve(self, rhs: Floats) -> Floats:
        return self._lu.solve(rhs * self._row_scale)  # type: ignore[no-any-return]

    @timed("linear_solves")
    def solve_transposed(self, rhs: Floats) -> Floats:
        return self._lu.solve(rhs, "T") * self._row_scale  # type: ignore[no-any-return]
