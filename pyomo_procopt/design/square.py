"""The equations that determine an experiment's outcome once its decisions are made."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Reference, value

from pyomo_procopt._wording import listed
from pyomo_procopt.design.errors import DesignError
from pyomo_procopt.dynamic.simulate_flow import limits
from pyomo_procopt.methods import square, trivial
from pyomo_procopt.methods.ip import solver
from pyomo_procopt.methods.ip.options import InteriorPointOptions
from pyomo_procopt.methods.monitor import Monitor
from pyomo_procopt.methods.result import Result, Status
from pyomo_procopt.methods.termination import Termination, standard_form
from pyomo_procopt.model.problem import ModelProblem
from pyomo_procopt.model.solution import Solution
from pyomo_procopt.model.start import choose_start
from pyomo_procopt.nlp.problem import violations

_OPTIONS = InteriorPointOptions(tol=1e-10, constr_viol_tol=1e-6, max_iter=300, second_try=False)


class Unsolved(DesignError):
    """The model has no solution near the present values."""


@dataclass
class Square:
    """It holds components, so it is copied with its model."""

    equations: list[Any]
    decisions: list[Any]
    #: Each is ``u[t] == ...``, and gives a control its shape.
    ties: list[Any]
    #: The shooting intervals, if there are any.
    box: Any = None

    def tie(self) -> None:
        for tie in self.ties:
            variable, number = tie.expr.arg(0), value(tie.expr.arg(1), exception=False)
            if not variable.fixed:
                variable.set_value(number, skip_validation=True)

    def perturb(self, share: float, random: np.random.Generator) -> None:
        """Move the free decisions by a share of the way to a random design."""
        free = [variable for variable in self.decisions if not variable.fixed]
        (lower, upper), now = limits(free), np.array([variable.value for variable in free], float)
        reach = np.maximum(np.abs(now), 1.0)
        low, high = np.where(
            np.isfinite((lower, upper)), (lower, upper), (now - reach, now + reach)
        )
        moved = now + share * (low + random.uniform(size=len(now)) * (high - low) - now)
        for variable, number in zip(free, moved.tolist(), strict=True):
            variable.set_value(number, skip_validation=True)

    def solve(self) -> None:
        """Bounds on the outcome only help to choose among roots: a start may violate them."""
        self.tie()
        if not self.equations and self.box is None:
            return
        view = ConcreteModel()
        if self.equations:
            view.equations = Reference(self.equations)
        if self.box is not None:
            view.box = Reference([self.box])
        attempts = [(True, _newton)] * (self.box is None) + [(False, _any), (True, _any)]
        with np.errstate(all="ignore"):
            for bounded, method in attempts:
                problem = self._problem(view, bounded)
                result = trivial.solve(problem, _OPTIONS) or method(problem)
                if result.status.solved:
                    for variable, number in Solution(problem, result).primals():
                        variable.set_value(number, skip_validation=True)
                    return
            raise Unsolved(_explain(problem, result))

    def _problem(self, view: Any, bounded: bool) -> ModelProblem:
        problem, decided = ModelProblem(view), set(map(id, self.decisions))
        choose_start(problem)
        if not bounded:
            problem.x_lower[:], problem.x_upper[:] = -np.inf, np.inf
        for k, variable in enumerate(problem.variables):
            if id(variable) in decided:
                problem.x_lower[k] = problem.x_upper[k] = problem.x_start[k] = variable.value
        for point in problem.repairs(problem.x_start):
            problem.x_start = point
        return problem


def _newton(problem: ModelProblem) -> Result:
    form = standard_form(problem, _OPTIONS)
    termination = Termination(form, _OPTIONS, Monitor(_OPTIONS))
    return _uninterrupted(
        termination.run(
            lambda: (
                (square.solve(form, termination) if square.applies(form) else None)
                or Status.STALLED
            )
        )
    )


def _any(problem: ModelProblem) -> Result:
    return _uninterrupted(solver.solve(problem, _OPTIONS, Monitor(_OPTIONS)))


def _uninterrupted(result: Result) -> Result:
    if result.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result


def _explain(problem: ModelProblem, result: Result) -> str:
    outside = violations(problem.values(result.x)[1], problem.c_lower, problem.c_upper)
    worst = (outside >= 0.1 * outside.max()).nonzero()[0][:20].tolist()
    failures = [box.failure for box in problem.reading.boxes if box.failure]
    cause = failures[0] if failures else listed(filter(None, map(problem.row_name, worst)))
    return (
        f"the model cannot be solved at the given parameters and controls: {cause}"
        f"{' cannot be met' * (not failures)}. Start from values at which it has a solution"
    )
