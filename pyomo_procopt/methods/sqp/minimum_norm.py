"""The view of a problem that the restoration phase works on."""

import numpy as np

from pyomo_procopt._arrays import Bools, Floats, Ints
from pyomo_procopt.linalg.sparse import Pattern, dot
from pyomo_procopt.methods.iterate import Point
from pyomo_procopt.nlp.problem import Workspace


class MinimumNorm:
    """Minimise |s|^2 / 2 subject to c(x) = s and the bounds on x: Janka (2015), eq. 6.11.

    The objective is divided by the largest violation at `start`, so that the multipliers begin
    near 1. The term in zeta is left to the iteration, which centres it on each iterate anew.
    """

    def __init__(self, start: Point) -> None:
        self._problem = problem = start.problem
        self.n_own, self.definitions = len(start.x), problem.definitions
        self.rows = np.delete(np.arange(len(start.c)), problem.definitions.rows)
        self._slacks = self.n_own + np.arange(len(self.rows))
        self.weight = 1.0 / float(np.abs(start.c).max())
        unbounded = np.full(len(self.rows), np.inf)
        self.x_start = np.concatenate((start.x, start.c[self.rows]))
        self.x_lower = np.concatenate((problem.x_lower, -unbounded))
        self.x_upper = np.concatenate((problem.x_upper, unbounded))
        self.c_lower, self.c_upper = problem.c_lower, problem.c_upper
        self.jacobian_pattern = Pattern.joined(problem.jacobian_pattern, (self.rows, self._slacks))
        self.workspace = problem.workspace.keep("minimum norm", Workspace)

    @property
    def hessian_pattern(self) -> Pattern:
        return Pattern.joined(self._problem.hessian_pattern, (self._slacks, self._slacks))

    @property
    def opaque_blocks(self) -> list[Ints]:
        return self._problem.opaque_blocks

    @property
    def opaque_rows(self) -> list[Ints]:
        return [rows[rows >= 0] for rows in self._problem.opaque_rows]

    @property
    def nonlinear(self) -> Bools:
        return np.append(self._problem.nonlinear, np.ones(len(self.rows), bool))

    def values(self, x: Floats) -> tuple[float, Floats]:
        s, (f, c) = x[self.n_own :], self._problem.values(x[: self.n_own])
        c[self.rows] -= s
        return 0.5 * self.weight * dot(s, s) + 0.0 * f, c  # undefined wherever f is

    def derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        gradient, jacobian = self._problem.derivatives(x[: self.n_own])
        gradient = np.concatenate((0.0 * gradient, self.weight * x[self.n_own :]))
        return gradient, np.concatenate((jacobian, np.full(len(self.rows), -1.0)))

    def hessian(self, x: Floats, objective_weight: float, y: Floats) -> Floats:
        own = self._problem.hessian(x[: self.n_own], 0.0, y)
        return np.concatenate((own, np.full(len(self.rows), objective_weight * self.weight)))
