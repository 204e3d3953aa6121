"""The view on which feasibility is restored."""

from functools import cached_property

import numpy as np

from pyomo_procopt._arrays import Bools, Floats, Ints
from pyomo_procopt.linalg.sparse import Pattern
from pyomo_procopt.nlp.problem import Problem, Workspace


class Elastic:
    """Hokenmaier (2013), eq. 3.42, for a problem whose rows are all c(x) = 0:

        minimise    penalty sum(p + n) + proximity / 2 |D (x - reference)|^2
        subject to  c(x) - p + n = 0,   p, n >= 0,   the bounds on x

    The variables are (x, p, n). Rows that define a variable get no p and n. With a finite
    `squared_beyond` = b, each p and n costs penalty (p + p^2 / (2 b)) instead.
    """

    squared_beyond = np.inf

    def __init__(self, problem: Problem, reference: Floats, penalty: float) -> None:
        self._problem, self._reference, self.penalty = problem, reference, penalty
        self.proximity = 0.0
        self.n_own = n = len(reference)
        self.relaxed = np.delete(np.arange(len(problem.c_lower)), problem.definitions.rows)
        self._metric = 1.0 / np.maximum(1.0, np.abs(reference)) ** 2
        self._metric[problem.definitions.cols] = 0.0
        extra = np.zeros(2 * len(self.relaxed))
        self._signs = np.repeat([-1.0, 1.0], len(self.relaxed))
        self.x_start = np.concatenate((reference, extra))
        self.x_lower = np.concatenate((problem.x_lower, extra))
        self.x_upper = np.concatenate((problem.x_upper, extra + np.inf))
        self.c_lower, self.c_upper = problem.c_lower, problem.c_upper
        self.definitions = problem.definitions
        self.workspace = problem.workspace.keep("elastic", Workspace)
        self.jacobian_pattern = Pattern.joined(
            problem.jacobian_pattern, (np.tile(self.relaxed, 2), n + np.arange(len(extra)))
        )

    def centred(self, x: Floats, c: Floats, mu: float) -> Floats:
        """(x, p, n) with the p and n that minimise the barrier function at this x."""
        c, half = c[self.relaxed], 0.5 * mu / self.penalty
        root = np.hypot(half, 0.5 * c)
        smaller = half + half * half / (root + 0.5 * np.abs(c))
        return np.concatenate((x, smaller + np.maximum(c, 0.0), smaller + np.maximum(-c, 0.0)))

    def values(self, x: Floats) -> tuple[float, Floats]:
        own, extra = x[: self.n_own], x[self.n_own :]
        _, c = self._problem.values(own)
        c[self.relaxed] += extra[len(self.relaxed) :] - extra[: len(self.relaxed)]
        distance = (self._metric * (own - self._reference) ** 2).sum()
        cost = (extra + 0.5 * extra * (extra / self.squared_beyond)).sum()
        return self.penalty * cost + 0.5 * self.proximity * distance, c

    def derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        own = x[: self.n_own]
        gradient = self.penalty * (1.0 + x / self.squared_beyond)
        gradient[: self.n_own] = self.proximity * self._metric * (own - self._reference)
        return gradient, np.concatenate((self._problem.derivatives(own)[1], self._signs))

    def hessian(self, x: Floats, objective_weight: float, y: Floats) -> Floats:
        rows = self._problem.hessian(x[: self.n_own], 0.0, y)
        diagonal = np.full(len(x), self.penalty / self.squared_beyond)
        diagonal[: self.n_own] = self.proximity * self._metric
        return np.concatenate((rows, objective_weight * diagonal))

    @cached_property
    def hessian_pattern(self) -> Pattern:
        diagonal = np.arange(len(self.x_lower))
        return Pattern.joined(self._problem.hessian_pattern, (diagonal, diagonal))

    @property
    def opaque_blocks(self) -> list[Ints]:
        return self._problem.opaque_blocks

    @property
    def opaque_rows(self) -> list[Ints]:
        return [rows[rows >= 0] for rows in self._problem.opaque_rows]

    @property
    def nonlinear(self) -> Bools:
        return np.arange(len(self.x_lower)) < self.n_own
