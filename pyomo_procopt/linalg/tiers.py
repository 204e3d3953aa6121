"""The two ways to factorise a symmetric indefinite matrix on a fixed pattern."""

import threading
from typing import Any

import feral
import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.linalg import krylov, ldl
from pyomo_procopt.linalg.panels import STRIP
from pyomo_procopt.linalg.symbolic import Symbolic, plan_of

#: Curvature is often tiny beside the Jacobian, and a larger primal shift would drown it.
_PRIMAL_SHIFT, _DUAL_SHIFT = 1e-10, 1e-8
_RUIZ_SWEEPS = 3
_KRYLOV_STEPS = 20


class StaticFactorisation:
    """The fast tier: equilibrate, shift the diagonal, never pivot, and iterate the shift away.

    Vectors and values are in elimination order. `signs` has the sign that each pivot should have.
    """

    def __init__(self, symbolic: Symbolic, signs: Floats) -> None:
        size = len(signs)
        self._symbolic, self._plan = symbolic, plan_of(symbolic)
        self._shift = np.where(signs > 0, _PRIMAL_SHIFT, -_DUAL_SHIFT)
        self._scaled = np.empty(len(symbolic.matrix.rows))
        self._lower = np.empty(symbolic.factor_size)
        self._scale, self._pivots = np.empty(size), np.empty(size)
        self._work = np.empty(max(size, 4 * STRIP))
        self._links = np.empty(4 * size, np.uint32)
        self._basis = np.empty((2 * _KRYLOV_STEPS + 1, size))
        self._small = np.empty((_KRYLOV_STEPS + 3, _KRYLOV_STEPS + 1))
        self.extra_solves, self.inertia_in_doubt = 0, False

    def factor(self, values: Floats) -> int:
        """Returns the number of negative eigenvalues of the shifted matrix."""
        matrix, factor, work = self._symbolic.matrix, self._symbolic.factor, self._work
        ldl.equilibrate(matrix, values, _RUIZ_SWEEPS, self._scale, self._scaled, work)
        return ldl.factorise(
            factor,
            self._plan,
            self._scaled,
            self._shift,
            self._lower,
            self._pivots,
            self._links,
            work,
        )

    def solve(self, rhs: Floats, tolerance: float) -> tuple[Floats, float]:
        """The solution for the unshifted matrix, and its relative residual."""
        x = np.empty(len(rhs))
        residual, steps, self.inertia_in_doubt = krylov.solve(
            self._symbolic.matrix,
            self._symbolic.factor,
            self._scaled,
            self._lower,
            self._pivots,
            rhs * self._scale,
            tolerance,
            x,
            self._basis,
            self._small,
        )
        self.extra_solves += steps
        x *= self._scale
        return x, residual


class _Held(threading.local):
    """feral-solver's objects may only be used and dropped on the thread that made them, while a
    model, with its KKT system, may move to another."""

    def __init__(self) -> None:
        self.solvers: dict[PivotedFactorisation, Any] = {}


_held = _Held()


def release() -> None:
    """Drop this thread's pivoted factors. They are made again if they are needed."""
    _held.solvers.clear()


class PivotedFactorisation:
    """The safe tier: feral-solver's Bunch-Kaufman LDL', with certified inertia."""

    def __init__(self, symbolic: Symbolic) -> None:
        starts, rows = (part.astype(np.int64) for part in symbolic.matrix)
        self._matrix = feral.CscMatrix(len(starts) - 1, starts, rows, np.ones(len(rows)))

    @property
    def _solver(self) -> Any:
        if self not in _held.solvers:
            _held.solvers[self] = feral.Solver(
                parallel=False, ordering="amd", partial_singular_warning=False
            )
        return _held.solvers[self]

    def factor(self, values: Floats) -> int | None:
        """Returns the number of negative eigenvalues, or None if the matrix is singular."""
        self._matrix.set_values(values)
        try:
            status, inertia = self._solver.factor(self._matrix)
        except (feral.FeralError, ValueError):  # the latter when a pivot overflows
            return None
        if status != feral.FactorStatus.SUCCESS or inertia.n_zero:
            return None
        return int(inertia.n_neg)

    def solve(self, rhs: Floats) -> tuple[Floats, float]:
        """The solution, and its residual beside the sizes of solution and right-hand side."""
        if self not in _held.solvers:
            self._solver.factor(self._matrix)
        x = self._solver.solve_refined(self._matrix, rhs)
        residual, size = np.abs(self._matrix.symv(x) - rhs).max(), np.abs(rhs).max()
        return x, residual / (size + min(np.abs(x).max(), 1e6 * size) or 1.0)
