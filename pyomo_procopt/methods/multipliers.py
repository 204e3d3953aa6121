"""Multipliers of the rows by least squares."""

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.linalg.kkt import Inertia, KKTSystem
from pyomo_procopt.methods.iterate import Iterate, Point
from pyomo_procopt.nlp.problem import Multipliers

_SUSPECT, _NEARLY_FEASIBLE, _CONVERGED = 1e3, 1e-4, 1e-6
_DAMPING = 1e-8


def estimate(kkt: KKTSystem, point: Point, z: Floats | float, largest: float) -> Floats:
    """The y that makes the dual residual smallest; 0 if that is not unique, or beyond `largest`."""
    y = _least_squares(kkt, point, z)
    return y if y is not None and np.abs(y).max(initial=0.0) <= largest else np.zeros(kkt.m)


def _least_squares(
    kkt: KKTSystem, point: Point, z: Floats | float, damping: float = 0.0
) -> Floats | None:
    """The y with the least |grad f + J' y - z|^2 + damping |y|^2; None if that is not unique."""
    gradient, jacobian = point.derivatives
    rhs = np.concatenate((z - gradient, np.zeros(kkt.m)))
    if not (kkt.m and rhs.any()):
        return np.zeros(kkt.m)
    if kkt.factor(0.0, jacobian, 1.0, damping) is not Inertia.CORRECT:
        return None
    solution = kkt.solve(rhs, tolerance=1e-10 if damping else 1e-6)
    return None if solution is None else solution[kkt.n :]


class Deflation:
    """Dependent rows, such as a total balance beside those of all components, admit huge
    multipliers that cancel. These add false curvature, and would excuse a real slope."""

    def __init__(self, kkt: KKTSystem) -> None:
        self._kkt, self._waiting, self._patience = kkt, 0, 0

    def review(self, iterate: Iterate, shift: float) -> Iterate:
        """With far smaller multipliers, if those do about as well. That is asked after the Hessian
        needed a `shift`, or where their size would end the solve; ever less often if in vain."""
        errors = iterate.errors
        excused = errors.dual > _CONVERGED >= errors.dual / errors.dual_scale
        if not (shift or excused) or errors.primal > _NEARLY_FEASIBLE:
            return iterate
        if (size := np.abs(iterate.y).max(initial=0.0)) < _SUSPECT:
            return iterate
        if self._waiting:
            self._waiting -= 1
            return iterate
        y = _least_squares(self._kkt, iterate.point, iterate.z_lower - iterate.z_upper, _DAMPING)
        if y is not None and np.abs(y).max() < 0.01 * size:
            modest = Iterate(iterate.point, Multipliers(y, iterate.z_lower, iterate.z_upper))
            if modest.errors.dual <= 10 * errors.dual:
                self._patience = 0
                return modest
        self._waiting = self._patience = 2 * self._patience + 1
        return iterate
