"""The view on which any point within the bounds can be made feasible, at a price."""

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.nlp.elastic import Elastic
from pyomo_procopt.nlp.problem import Problem


class Relaxed(Elastic):
    """`Elastic` with `weight` times the problem's own objective in place of the distance.

    Even with a weight of 0, it is undefined wherever that objective is.
    """

    def __init__(self, problem: Problem, start: Floats, penalty: float, weight: float) -> None:
        super().__init__(problem, start, penalty)
        self._weight = weight

    def absorbing(self, x: Floats, c: Floats) -> Floats:
        """(x, p, n) with the least p and n that make up for the values c of the rows."""
        return np.concatenate((x, np.maximum(np.tile(c[self.relaxed], 2) * -self._signs, 0.0)))

    def values(self, x: Floats) -> tuple[float, Floats]:
        (f, c), extra = self._problem.values(x[: self.n_own]), x[self.n_own :]
        c[self.relaxed] += extra[len(self.relaxed) :] - extra[: len(self.relaxed)]
        cost = float(extra @ (1.0 + 0.5 * extra / self.squared_beyond))
        return self._weight * f + self.penalty * cost, c

    def derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        gradient, jacobian = self._problem.derivatives(x[: self.n_own])
        prices = self.penalty * (1.0 + x[self.n_own :] / self.squared_beyond)
        return np.append(self._weight * gradient, prices), np.append(jacobian, self._signs)

    def hessian(self, x: Floats, objective_weight: float, y: Floats) -> Floats:
        own = self._problem.hessian(x[: self.n_own], self._weight * objective_weight, y)
        diagonal = (np.arange(len(x)) >= self.n_own) * self.penalty / self.squared_beyond
        return np.append(own, objective_weight * diagonal)
