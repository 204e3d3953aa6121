"""The view in which some bounds are rows, so that they can be relaxed like any other row."""

from typing import Any

import numpy as np

from pyomo_procopt._arrays import Bools, Floats
from pyomo_procopt.linalg.sparse import Pattern
from pyomo_procopt.nlp.problem import Workspace


class BoundRows:
    """After the problem's rows comes one for each of `columns`, with its chosen bounds."""

    def __init__(self, problem: Any, lower: Bools, upper: Bools) -> None:
        self._problem, self.workspace = problem, Workspace()
        self.columns = columns = (lower | upper).nonzero()[0]
        self.x_lower = np.where(lower, -np.inf, problem.x_lower)
        self.x_upper = np.where(upper, np.inf, problem.x_upper)
        self.c_lower = np.append(
            problem.c_lower, np.where(lower, problem.x_lower, -np.inf)[columns]
        )
        self.c_upper = np.append(problem.c_upper, np.where(upper, problem.x_upper, np.inf)[columns])
        rows = np.arange(len(problem.c_lower), len(self.c_lower))
        self.jacobian_pattern = Pattern.joined(problem.jacobian_pattern, (rows, columns))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._problem, name)

    def values(self, x: Floats) -> tuple[float, Floats]:
        f, c = self._problem.values(x)
        return f, np.append(c, x[self.columns])

    def derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        gradient, jacobian = self._problem.derivatives(x)
        return gradient, np.append(jacobian, np.ones(len(self.columns)))

    def hessian(self, x: Floats, objective_weight: float, y: Floats) -> Any:
        return self._problem.hessian(x, objective_weight, y[: len(self._problem.c_lower)])
