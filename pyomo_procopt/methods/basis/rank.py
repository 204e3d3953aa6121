"""The independent rows and columns of a sparse matrix, from HiGHS's choice of a basis."""

import highspy
import numpy as np
from scipy.sparse import csr_matrix

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt.methods.basis.partition import Shape
from pyomo_procopt.qp.linear import LinearProgram


class RankFinder(LinearProgram):
    def independent(self, shape: Shape, values: Floats) -> tuple[Ints, Ints]:
        """Rows and columns of a largest regular submatrix. Offered all columns as a basis, HiGHS
        keeps those that it can pivot on, and makes the slacks of the remaining rows basic."""
        (m, n, (rows, cols), _), used = shape, values != 0
        if not used.any():
            return rows[:0], cols[:0]
        sizes = shape.pattern.transposed().row_maxima(values, n)
        entries = values[used] / sizes[cols[used]], (rows[used], cols[used])
        matrix = csr_matrix(entries, shape=(m, n))
        self.load(np.zeros(n), np.zeros(n), np.ones(n), matrix, np.zeros(m), np.zeros(m))
        offered, status = highspy.HighsBasis(), highspy.HighsBasisStatus
        offered.col_status = [status.kBasic if size else status.kLower for size in sizes]
        offered.row_status, offered.alien = [status.kLower] * m, True
        self._highs.setBasis(offered)
        found = self._highs.getBasis()
        return (
            np.flatnonzero([one != status.kBasic for one in found.row_status]),
            np.flatnonzero([one == status.kBasic for one in found.col_status]),
        )
