"""Linear and mixed-integer linear programs, solved by HiGHS."""

import enum
import math
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy.sparse import csr_matrix

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt._timing import timed


class Status(enum.Enum):
    SOLVED = "an optimum was found"
    INFEASIBLE = "the rows cannot be met within the bounds"
    UNBOUNDED = "the objective falls without end, unless there is no feasible point at all"
    TIME_LIMIT = "the time was up"
    FAILED = "rounding errors prevailed"


_Highs = highspy.HighsModelStatus
_STATUSES = {
    _Highs.kOptimal: Status.SOLVED,
    _Highs.kInfeasible: Status.INFEASIBLE,
    _Highs.kUnbounded: Status.UNBOUNDED,
    _Highs.kUnboundedOrInfeasible: Status.UNBOUNDED,
    _Highs.kTimeLimit: Status.TIME_LIMIT,
}
_SETTINGS = {
    "output_flag": False,
    "infinite_bound": math.inf,
    "infinite_cost": math.inf,
    "small_matrix_value": 1e-12,
    "large_matrix_value": math.inf,
}


class Solution(NamedTuple):
    """At an optimum without integers, cost + A'y is >= 0 at lower and <= 0 at upper bounds."""

    status: Status
    x: Floats
    y: Floats
    objective: float
    bound: float  # proven, on the objective of a program with integers


class LinearProgram:
    """Minimise cost'x subject to row_lower <= A x <= row_upper and lower <= x <= upper.

    Each solve starts from the last basis. `settings` are options of HiGHS. A is anything that
    SciPy's `csr_matrix` accepts.
    """

    def __init__(self, **settings: Any) -> None:
        self._highs, self._refused, self._integers = highspy.Highs(), False, False
        for name, value in (_SETTINGS | settings).items():
            if self._highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
                raise ValueError(f"HiGHS does not accept {name}={value!r}")

    def load(
        self,
        cost: Floats,
        lower: Floats,
        upper: Floats,
        matrix: Any,
        row_lower: Floats,
        row_upper: Floats,
    ) -> None:
        """Replace the program. One of the same shape inherits the basis."""
        highs = self._highs
        same = (highs.getNumRow(), highs.getNumCol()) == (len(row_lower), len(cost))
        basis, none = highs.getBasis(), np.empty(0, np.int32)
        highs.clearModel()
        self._refused = self._integers = False
        self._note(highs.addCols(len(cost), cost, lower, upper, 0, none, none, np.empty(0)))
        self.add_rows(matrix, row_lower, row_upper)
        if same and basis.valid:
            highs.setBasis(basis)

    def add_rows(self, matrix: Any, lower: Floats, upper: Floats) -> None:
        rows = matrix if isinstance(matrix, csr_matrix) else csr_matrix(matrix)
        parts = rows.nnz, rows.indptr, rows.indices, rows.data
        self._note(self._highs.addRows(len(lower), lower, upper, *parts))

    def delete_rows(self, rows: Ints) -> None:
        self._note(self._highs.deleteRows(len(rows), rows.astype(np.int32)))

    def set_cost(self, cost: Floats) -> None:
        self._note(self._highs.changeColsCost(len(cost), _all(cost), cost))

    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        self._note(self._highs.changeColsBounds(len(lower), _all(lower), lower, upper))

    def set_row_bounds(self, lower: Floats, upper: Floats) -> None:
        self._note(self._highs.changeRowsBounds(len(lower), _all(lower), lower, upper))

    def set_integers(self, columns: Ints) -> None:
        self._highs.setOptionValue("simplex_iteration_limit", highspy.kHighsIInf)
        kinds, self._integers = np.ones(len(columns), np.uint8), len(columns) > 0
        self._note(self._highs.changeColsIntegrality(len(columns), columns.astype(np.int32), kinds))

    @timed("linear_programs")
    def solve(self, seconds: float = math.inf) -> Solution:
        highs, status = self._highs, Status.FAILED
        if not self._integers:  # rounding errors can make the simplex method cycle for ever
            size = highs.getNumRow() + highs.getNumCol()
            highs.setOptionValue("simplex_iteration_limit", 1000 + 10 * size)
        for _ in range(0 if self._refused else 2):
            # The simplex method's clock runs on from one solve to the next.
            spent = 0.0 if self._integers else highs.getRunTime()
            highs.setOptionValue("time_limit", spent + max(seconds, 0.0))
            highs.run()
            status = _STATUSES.get(highs.getModelStatus(), Status.FAILED)
            if status is not Status.FAILED:
                break
            highs.clearSolver()  # the old basis may be to blame
        found, objective = highs.getSolution(), highs.getObjectiveValue()
        bound = highs.getInfo().mip_dual_bound if self._integers else objective
        x, y = np.array(found.col_value), -np.array(found.row_dual)
        return Solution(status, x, y, objective, bound)

    def _note(self, outcome: Any) -> None:
        """HiGHS leaves out what it refuses, and would then solve another program."""
        self._refused |= outcome == highspy.HighsStatus.kError


def _all(entries: Floats) -> Any:
    return np.arange(len(entries), dtype=np.int32)
