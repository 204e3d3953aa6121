"""Phase A: reduce the violation until the linearised rows are consistent with the bounds."""

import math

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.methods.classical import is_feasible, least_violation
from pyomo_procopt.methods.filter import Acceptance
from pyomo_procopt.methods.iterate import Point
from pyomo_procopt.methods.monitor import Step
from pyomo_procopt.methods.result import Stopped
from pyomo_procopt.methods.rsqp import least_squares
from pyomo_procopt.methods.rsqp.iteration import Iteration
from pyomo_procopt.methods.rsqp.line_search import pair
from pyomo_procopt.methods.termination import Termination
from pyomo_procopt.nlp.problem import Multipliers

_LINEAR_GOAL, _SQUARES_GOAL = 0.9, 1e-3  # shares of the violation that may be left


class Preprocessing:
    """Each phase has to end less infeasible than the one before, so infeasible problems end."""

    def __init__(self, main: Iteration, acceptance: Acceptance, termination: Termination) -> None:
        self._main, self._acceptance, self._termination = main, acceptance, termination
        self._reached = math.inf

    def run(self) -> Step:
        """Restart the main iteration at a consistent point that its filter accepts, or stop."""
        from pyomo_procopt.methods.rsqp import feasibility  # loads HiGHS

        start, monitor = self._main.iterate.point, self._termination.monitor
        self._acceptance.forbid(pair(start))
        level = min(start.infeasibility, 0.5 * self._reached)
        point = start
        for point, step, y in feasibility.steps(start, monitor):
            if self._resumes(point, _LINEAR_GOAL * level):
                return step
            self._report(point, step, y)
        # The linear programs may have led astray, so their last point is only the second choice.
        for first in (start,) if point is start else (start, point):
            point, y = first, first.c / np.abs(first.c).max()
            for point, step, y in least_squares.steps(first, monitor):
                monitor.note("The linear phase was slow, so least squares sought feasibility.")
                if self._resumes(point, _SQUARES_GOAL * level):
                    return step
                self._report(point, step, y)
        raise Stopped(least_violation(self._termination, point, y))

    def _resumes(self, point: Point, goal: float) -> bool:
        main, barred = self._main, self._acceptance.filter
        if feasible := is_feasible(self._termination, point):
            barred.clear()
        elif point.infeasibility > goal or not barred.accepts(pair(point)):
            return False
        main.restart(point)
        if resumes := feasible or main.is_consistent:
            self._reached = point.infeasibility if not feasible else math.inf
        return resumes

    def _report(self, point: Point, step: Step, y: Floats) -> None:
        multipliers = Multipliers(y, *np.zeros((2, len(point.x))))
        self._termination.observe(point, multipliers, 0.0, step, restoring=True)
        self._termination.monitor.check_limits()
