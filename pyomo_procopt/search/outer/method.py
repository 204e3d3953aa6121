"""The loop of Duran and Grossmann, with the feasibility subproblems of Fletcher and Leyffer."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt.methods.result import Result, Status, Stopped
from pyomo_procopt.model.problem import ModelProblem
from pyomo_procopt.nlp.problem import violations
from pyomo_procopt.qp import linear
from pyomo_procopt.search.options import OuterOptions
from pyomo_procopt.search.outer.cuts import Linearisation
from pyomo_procopt.search.outer.master import Master
from pyomo_procopt.search.outer.subproblems import Feasibility, pinned

#: A model that is not convex has no bound, so its search ends after this many futile tries.
_PATIENCE = 20


class Found(NamedTuple):
    result: Result
    objective: float
    violation: float


class OuterApproximation:
    """Objectives and bounds are those of the minimisation."""

    def __init__(
        self,
        problem: ModelProblem,
        integers: Ints,
        options: OuterOptions,
        solve: Callable[[Any], Result],
        seconds_left: Callable[[], float],
        observer: Callable[["OuterApproximation", Found], Any],
    ) -> None:
        self._problem, self._integers, self._options = problem, integers, options
        self._local, self._seconds_left, self._observer = solve, seconds_left, observer
        self._linearisation = Linearisation(problem)
        self._tried: set[bytes] = set()
        self._master: Master | None = None
        #: The least objective that an assignment not tried yet may have, and one that failed.
        self._open, self._unsettled = -math.inf, math.inf
        self.best: Found | None = None
        #: The solve that alone decides the status, if there is one.
        self.decisive: Found | None = None
        self.rounds = self.iterations = self.failures = self._futile = 0

    @property
    def may_be_convex(self) -> bool:
        cut_too_much = self._master is not None and not self._master.may_be_convex
        return self._linearisation.may_be_convex and not cut_too_much

    @property
    def bound(self) -> float:
        return min(self._open, self._unsettled, self.best.objective if self.best else math.inf)

    def run(self) -> Status:
        try:
            return self._iterate()
        except Stopped as stopped:
            return stopped.status
        except KeyboardInterrupt:
            return Status.INTERRUPTED

    def _iterate(self) -> Status:
        master, x = self._begin()
        while not self._is_done() and (assignment := self._propose(master, x)) is not None:
            if assignment.tobytes() not in self._tried:
                x = self._try(master, assignment, x)
            elif not master.exclude(assignment):
                break
        if self.best is None:
            return Status.INFEASIBLE if self.bound == math.inf else Status.STALLED
        settled = self.bound >= self._cutoff if self.may_be_convex else not self.failures
        return self.best.result.status if settled else Status.STALLED

    def _is_done(self) -> bool:
        if self.may_be_convex:
            return self._open >= self._cutoff
        return self.best is not None and self._futile >= _PATIENCE

    def _propose(self, master: Master, x: Floats) -> Floats | None:
        """The master's next assignment, or None if it has none that is worth a try."""
        if self.rounds >= self._options.max_rounds:
            raise Stopped(Status.ITERATION_LIMIT)
        best = self.best.objective if self.best and self.may_be_convex else 0.0
        master.allow_gap((best - self._open) / abs(best) if best else math.inf)
        found = master.solve(x[: len(self._problem.variables)], self._cutoff, self._seconds_left())
        self.rounds += 1
        if found.status is linear.Status.INFEASIBLE:
            self._open = math.inf
            has_more = not self.may_be_convex and master.drop_row_cuts()
            return self._propose(master, x) if has_more else None
        if found.status is not linear.Status.SOLVED:
            late = found.status is linear.Status.TIME_LIMIT
            raise Stopped(Status.TIME_LIMIT if late else Status.STALLED)
        self._open = max(self._open, found.bound)
        return None if self._is_done() else found.x[self._integers].round() + 0.0

    def _begin(self) -> tuple[Master, Floats]:
        """Cuts at the relaxation's solution, and at the user's assignment if there is one."""
        problem, integers, n = self._problem, self._integers, len(self._problem.variables)
        relaxation = self._solve(problem)
        status, x = relaxation.result.status, relaxation.result.x
        bounded = np.isfinite([problem.x_lower[integers], problem.x_upper[integers]]).all()
        if status is Status.INFEASIBLE and self._is_infeasible(problem)[0]:
            self._decide(relaxation)
        if status is Status.UNDEFINED_AT_START or (status is Status.UNBOUNDED and not bounded):
            self._decide(relaxation)
        if status.solved:
            self._open = relaxation.objective
        else:
            x = problem.x_start
        rows = self._linearisation.linear_rows(x)
        self._master = master = Master(
            problem.x_lower[:n], problem.x_upper[:n], integers, rows, self._options
        )
        master.add_cuts(
            self._linearisation.cuts(
                x, status.solved * relaxation.result.multipliers.y, is_relaxation=True
            )
        )
        self._tell(relaxation)
        given = problem.x_start[integers]
        if not problem.unset[integers].any() and (given == given.round()).all():
            self._try(master, given + 0.0, problem.x_start)
        return master, x

    def _try(self, master: Master, assignment: Floats, start: Floats) -> Floats:
        """Solve an assignment's subproblem, learn from it, and return the next start."""
        problem, n = self._problem, len(self._problem.variables)
        view = pinned(problem, self._integers, assignment, start)
        found = self._solve(view)
        if found.result.status is Status.UNBOUNDED:
            self._decide(found)
        if not found.result.status.solved:
            found = self._recover(view, found)
        result = found.result
        improves = result.status.solved and found.objective < self._cutoff
        self._futile = 0 if improves else self._futile + 1
        if result.status.solved:
            master.add_feasible(result.x[:n], found.objective)
            if self.best is None or found.objective < self.best.objective:
                self.best = found
            start = result.x
        elif result.status is not Status.INFEASIBLE:
            self.failures, self._unsettled = self.failures + 1, min(self._unsettled, self._open)
        if result.status.solved or result.status is Status.INFEASIBLE:
            master.add_cuts(self._linearisation.cuts(result.x, result.multipliers.y))
        self._tried.add(assignment.tobytes())
        # In a convex model the cuts alone keep an assignment away, which spares new binaries.
        at_bounds = (assignment == problem.x_lower[self._integers]) | (
            assignment == problem.x_upper[self._integers]
        )
        if at_bounds.all() or not (result.status.solved and self.may_be_convex):
            master.exclude(assignment)
        self._tell(found)
        return start

    def _recover(self, view: ModelProblem, failed: Found) -> Found:
        """The feasibility subproblem either proves the assignment infeasible, or gives a start."""
        is_infeasible, least = self._is_infeasible(view)
        if is_infeasible:
            return least._replace(result=least.result._replace(status=Status.INFEASIBLE))
        if least.result.status.solved:
            view.x_start = least.result.x
            failed = self._solve(view)
        return failed

    def _is_infeasible(self, view: ModelProblem) -> tuple[bool, Found]:
        elastic = Feasibility(view)
        least = self._measured(elastic.narrowed(self._solve(elastic, measure=False).result))
        return least.result.status.solved and least.violation > self._options.acceptable_tol, least

    def _solve(self, view: Any, measure: bool = True) -> Found:
        self._seconds_left()
        result = self._local(view)
        self.iterations += result.iterations
        if result.status in (Status.INTERRUPTED, Status.TIME_LIMIT):
            raise Stopped(result.status)
        return self._measured(result) if measure else Found(result, math.nan, math.nan)

    def _measured(self, result: Result) -> Found:
        f, c = self._problem.values(result.x)
        outside = violations(c, self._problem.c_lower, self._problem.c_upper)
        return Found(result, f, float(outside.max(initial=0)))

    def _decide(self, found: Found) -> None:
        self.decisive = found
        raise Stopped(found.result.status)

    @property
    def _cutoff(self) -> float:
        """An assignment is worth a try if its objective may be less than this."""
        if self.best is None:
            return math.inf
        objective, options = self.best.objective, self._options
        return objective - max(options.abs_gap, options.rel_gap * abs(objective))

    def _tell(self, found: Found) -> None:
        if self._observer(self, found):
            raise Stopped(Status.CALLBACK)
