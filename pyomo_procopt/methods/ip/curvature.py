"""The Hessian block of the Newton system: exact, or by L-BFGS."""

from typing import Protocol

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.linalg.sparse import Pattern
from pyomo_procopt.methods.iterate import Iterate, one_norm
from pyomo_procopt.methods.quasi_newton import LimitedMemoryBFGS
from pyomo_procopt.nlp.problem import Problem

#: Rows w and signs, for the sum of sign w w'.
LowRank = tuple[Floats, Floats]


class Curvature(Protocol):
    name: str
    pattern: Pattern

    def at(self, iterate: Iterate) -> tuple[Floats, LowRank | None]:
        """The entries on `pattern`, and what is to be added to them."""


class ExactHessian:
    name = "exact"

    def __init__(self, problem: Problem) -> None:
        self._problem, self.pattern = problem, problem.hessian_pattern

    def at(self, iterate: Iterate) -> tuple[Floats, None]:
        entries = self._problem.hessian(iterate.x, 1.0, iterate.y)
        if not one_norm(entries) < np.inf:  # as for x**1.5 at 0; the line search covers the error
            entries[~np.isfinite(entries)] = 0.0
        return entries, None


class LimitedMemory:
    name = "limited-memory"

    def __init__(self, problem: Problem, history: int) -> None:
        self._curved = problem.nonlinear.nonzero()[0]
        self.pattern = Pattern(self._curved, self._curved)
        self._bfgs = LimitedMemoryBFGS(history)
        self._last: Iterate | None = None

    def at(self, iterate: Iterate) -> tuple[Floats, LowRank]:
        curved, last = self._curved, self._last
        if last is not None and last.point is not iterate.point:
            change = iterate.lagrangian_gradient - last.point.lagrangian_gradient(iterate.y)
            self._bfgs.update((iterate.x - last.x)[curved], change[curved])
        self._last = iterate
        short, signs = self._bfgs.low_rank(len(curved))
        rows = np.zeros((len(signs), len(iterate.x)))
        rows[:, curved] = short
        return np.full(len(curved), self._bfgs.sigma), (rows, signs)
