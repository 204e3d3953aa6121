"""Solves that leave the model alone, and share one time limit."""

import functools
import logging
import time
from typing import Any

from pyomo.core import ConcreteModel, Constraint, Objective, Var

from pyomo_procopt._arrays import Floats
from pyomo_procopt.methods import trivial
from pyomo_procopt.methods.ip import solver
from pyomo_procopt.methods.ip.options import InteriorPointOptions
from pyomo_procopt.methods.monitor import Monitor
from pyomo_procopt.methods.result import Result, Status
from pyomo_procopt.nlp.problem import Workspace
from pyomo_procopt.report.diagnosis.survey import Survey

logger = logging.getLogger("pyomo.procopt")


class Variant:
    """A problem with some attributes replaced, and a workspace of its own."""

    multipliers_start, resuming = None, False

    def __init__(self, problem: Any, **changes: Any) -> None:
        self._problem = problem
        self.__dict__.update({"workspace": Workspace(), **changes})

    def __getattr__(self, name: str) -> Any:
        return getattr(self._problem, name)


class Trials:
    def __init__(self, survey: Survey, time_limit: float, noise_level: float) -> None:
        _load_kernels()
        self.noise_level = noise_level
        self.survey, self._deadline = survey, time.perf_counter() + time_limit
        self._workspace = Workspace()
        self.ran_out = False
        self.solution: Floats | None = None
        #: Whether a feasible point has been seen from which the model did not solve either.
        self.feasible = False

    @property
    def seconds_left(self) -> float:
        return max(0.0, self._deadline - time.perf_counter())

    def solve(self, x: Floats, share: float = 0.5, max_iter: int = 300) -> Result:
        """The problem as it is, from x."""
        problem = Variant(self.survey.problem, x_start=x, workspace=self._workspace)
        result = self.run(problem, "the model", share, max_iter=max_iter)
        if result.status.solved:
            self.solution = result.x
        return result

    def run(self, problem: Any, subject: str, share: float, **chosen: Any) -> Result:
        """In this share of the time that is left."""
        options = InteriorPointOptions(
            max_wall_time=share * self.seconds_left, noise_level=self.noise_level, **chosen
        )
        result = trivial.solve(problem, options) or solver.solve(problem, options, Monitor(options))
        if result.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        self.ran_out |= result.status is Status.TIME_LIMIT
        logger.info("diagnose: %s: %s in %d steps", subject, result.status.name, result.iterations)
        return result


@functools.cache
def _load_kernels() -> None:
    """Compiling the solver must not count against a time limit."""
    m = ConcreteModel()
    m.x = Var(bounds=(0, 1))
    m.c, m.f = Constraint(expr=m.x**2 >= 4), Objective(expr=m.x)
    options = InteriorPointOptions()
    solver.solve(Survey(m).problem, options, Monitor(options))
