"""The reduced QP, P3, its relaxation, P7, and the multipliers that follow from it."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt._jit import lean_kernel
from pyomo_procopt.methods.classical import ROUNDING, clipped
from pyomo_procopt.methods.iterate import Iterate, Point, one_norm
from pyomo_procopt.methods.rsqp.subspaces import Subspaces
from pyomo_procopt.nlp.problem import Multipliers
from pyomo_procopt.qp import dual

_PENALTY = 1e6  # M of P6, relative to the size of the QP's objective
_HARMLESS_CUT = 1.5  # the violation with the cut, relative to that without


class Direction(NamedTuple):
    d: Floats  # Z p + (1 - relaxation) Y p_Y
    p: Floats
    forces: Floats  # multipliers of the bounds, positive at lower ones; then of the redundant rows
    relaxation: float = 0.0
    end: Point | None = None  # of a step that was projected on the bounds


class Subproblem:
    """Its rows are the bounds of all variables, and then the redundant rows (section 4)."""

    def __init__(
        self, spaces: Subspaces, range_step: Floats, factor: Floats, cross: Floats, tol: float
    ) -> None:
        self._spaces, self.range_step, self._factor, self._tol = spaces, range_step, factor, tol
        self._gradient = spaces.gradient + cross
        self._rows, self._shift = self._posed(range_step, spaces.c)

    def solve(self, warm: Floats) -> Direction | None:
        found = dual.solve(self._factor, self._gradient, self._rows, warm)
        if found.status is not dual.Status.SOLVED:
            scaled = self._factor @ self._gradient
            penalty = _PENALTY * (1.0 + float(scaled @ scaled))
            found = dual.solve_relaxed(
                self._factor, self._gradient, self._rows, self._shift, penalty
            )
        return self._direction(found, self.range_step)

    def corrected(self, c: Floats, warm: Floats) -> Direction | None:
        """The same QP for other values of the rows."""
        range_step = self._spaces.range_step(c)
        rows, _ = self._posed(range_step, c)
        return self._direction(dual.solve(self._factor, self._gradient, rows, warm), range_step)

    def projected(self, ignored: Ints, warm: Floats) -> Direction | None:
        """The step that ignores some lower bounds, at 0, and is cut back to them afterwards.

        Trace fractions and their like approach 0 exponentially, so that the linearised
        bounds would block harmless steps. The cut is taken only if it disturbs the rows about as
        little as their curvature does, which rules it out for a bound that holds the optimum.
        """
        point, form = self._spaces.point, self._spaces.form
        rows, lower = self._rows, self._rows.lower.copy()
        lower[ignored] = -np.inf
        lax = dual.Rows(rows.matrix, lower, rows.upper, rows.tolerance)
        found = dual.solve(self._factor, self._gradient, lax, warm)
        if (whole := self._direction(found, self.range_step)) is None:
            return None
        x = clipped(form, target := point.x + whole.d)
        if not (np.abs(cut := x - target) > rows.tolerance[: len(x)]).any():
            return whole
        end = Point(form, x)
        effect = form.jacobian_pattern.times(point.derivatives[1], cut, len(end.c))
        if end.defined and (
            end.infeasibility <= 0.5 * point.infeasibility
            or end.infeasibility <= _HARMLESS_CUT * one_norm(end.c - effect)
        ):
            return Direction(x - point.x, whole.p, whole.forces, 0.0, end)
        return None

    def _direction(self, found: dual.Solution, range_step: Floats) -> Direction | None:
        relaxation = found.relaxation if found.relaxation > 1e-10 else 0.0
        d = self._spaces.z @ found.p
        d += (1.0 - relaxation) * range_step if relaxation else range_step
        if found.status is not dual.Status.SOLVED or not math.isfinite(one_norm(d)):
            return None
        return Direction(d, found.p, found.multipliers, relaxation)

    def _posed(self, shift: Floats, c: Floats) -> tuple[dual.Rows, Floats]:
        """The rows of the QP, and how far the range step `shift` moves them."""
        spaces, point, form = self._spaces, self._spaces.point, self._spaces.form
        limits = np.empty((3, len(shift)))
        _limits(point.x, shift, form.x_lower, form.x_upper, 1e-4 * self._tol, limits)
        if not len(redundant := spaces.basis.redundant):
            return dual.Rows(spaces.z, *limits), shift
        jacobian, reduced = spaces.redundant
        left = c[redundant] + jacobian @ shift
        noise = ROUNDING * point.row_sizes()[redundant] + 1e-10 * np.abs(c).max()
        limits = np.hstack((limits, [-left, -left, 0.1 * self._tol + noise]))
        return dual.Rows(np.vstack((spaces.z, reduced)), *limits), np.append(shift, left)


@lean_kernel
def _limits(
    x: Floats, shift: Floats, lower: Floats, upper: Floats, tolerance: float, limits: Floats
) -> None:
    for i in range(len(x)):
        limits[0, i], limits[1, i] = lower[i] - x[i] - shift[i], upper[i] - x[i] - shift[i]
        limits[2, i] = tolerance * min(1.0, upper[i] - lower[i]) + ROUNDING * abs(x[i])


def multipliers(spaces: Subspaces, forces: Floats) -> Floats:
    """Eq. 1.8, with the forces of the bounds. Only the test for optimality and the cross term by
    differences need these multipliers of the rows."""
    basis, n = spaces.basis, len(spaces.z)
    if len(forces) == n:
        return basis.multipliers(spaces.point.derivatives[0] - forces)
    extra = spaces.redundant[0].T @ forces[n:]
    y = basis.multipliers(spaces.point.derivatives[0] - forces[:n] - extra)
    y[basis.redundant] = -forces[n:]
    return y


def with_multipliers(spaces: Subspaces, forces: Floats) -> Iterate:
    y, z = multipliers(spaces, forces), forces[: len(spaces.z)]
    z_lower = np.maximum(z, 0.0)
    return Iterate(spaces.point, Multipliers(y, z_lower, z_lower - z))


def reduced_gradient(spaces: Subspaces, forces: Floats) -> Floats:
    """Z' grad L, in which the multipliers of the rows in the basis drop out."""
    n = len(spaces.z)
    gradient = spaces.gradient - forces[:n] @ spaces.z
    return gradient - forces[n:] @ spaces.redundant[1] if len(forces) > n else gradient
