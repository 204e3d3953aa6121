"""The view that one major iteration works on."""

from typing import Any, cast

import numpy as np
from scipy.sparse import coo_matrix

from pyomo_procopt._arrays import Floats
from pyomo_procopt.methods.grg.curvature import ReducedHessian
from pyomo_procopt.methods.iterate import Iterate, Point
from pyomo_procopt.nlp.problem import Multipliers
from pyomo_procopt.nlp.standard import StandardForm

_REACH = 2.0, 20.0  # for nonlinear and for linear variables


class Linearised:
    """Minimise f + y'c + penalty |c|^2 / 2 subject to c(x0) + J(x0) (x - x0) = 0 and the bounds.

    As with MINOS's damping parameter, x is also kept within a few times its own size of x0.
    """

    def __init__(self, origin: Point, y: Floats, penalty: float, hessian: ReducedHessian) -> None:
        self._problem = problem = origin.problem
        self._origin, self._y, self._penalty, self._hessian = origin, y, penalty, hessian
        n_own = cast(StandardForm, problem).n_own
        reach = np.where(problem.nonlinear, *_REACH) * (1.0 + np.abs(origin.x))
        reach[problem.definitions.cols] = reach[n_own:] = np.inf
        self.x_lower = np.maximum(problem.x_lower, origin.x - reach)
        self.x_upper = np.minimum(problem.x_upper, origin.x + reach)
        self._point: Point = origin
        self._iterate: Iterate | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._problem, name)

    def point(self, x: Floats) -> Point:
        """The problem's own functions at x, which may have more entries behind its own."""
        if (self._point.x != (x := x[: len(self.x_lower)])).any():
            self._point, self._iterate = Point(self._problem, x.copy()), None
        return self._point

    def estimate(self, x: Floats) -> Iterate:
        """With the multipliers y + penalty c, the Lagrangian has the objective's gradient."""
        point = self.point(x)
        if self._iterate is None:
            y = self._y + self._penalty * point.c
            self._iterate = Iterate(point, Multipliers(y, *np.zeros((2, len(point.x)))))
        return self._iterate

    def values(self, x: Floats) -> tuple[float, Floats]:
        point, origin = self.point(x), self._origin
        change = self.jacobian_pattern.times(origin.derivatives[1], x - origin.x, len(point.c))
        terms = point.c @ (self._y + 0.5 * self._penalty * point.c)
        return point.f + float(terms), origin.c + change

    def derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        return self.estimate(x).lagrangian_gradient.copy(), self._origin.derivatives[1].copy()

    def reduced_hessian(self, iterate: Iterate, z: Floats) -> Floats:
        """Z' (H + penalty J'J) Z"""
        estimate, z = self.estimate(iterate.x), z[: len(self.x_lower)]
        entries = estimate.point.derivatives[1], self.jacobian_pattern
        images = coo_matrix(entries, shape=(len(self._y), len(z))) @ z
        images[self.definitions.rows] = 0.0
        return self._hessian(estimate, z) + self._penalty * images.T @ images
