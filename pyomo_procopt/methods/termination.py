"""When a solve is over, and which point it returns. The same for every method."""

import math
from collections.abc import Callable

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.linalg import tiers
from pyomo_procopt.linalg.sparse import largest_product
from pyomo_procopt.methods.divergence import Divergence
from pyomo_procopt.methods.iterate import Iterate, Point
from pyomo_procopt.methods.monitor import Monitor, Row, Step
from pyomo_procopt.methods.optimality import NOISE_SPREAD, Optimality
from pyomo_procopt.methods.options import CommonOptions
from pyomo_procopt.methods.result import Result, Status, Stopped
from pyomo_procopt.nlp.problem import Multipliers, Posed, Scaling
from pyomo_procopt.nlp.scaling import gradient_based, unit_scaling
from pyomo_procopt.nlp.standard import StandardForm

_STALL_WINDOW, _STALL_DISTANCE = 30, 1e-7

#: violation, objective, point and multipliers
_Candidate = tuple[float, float, Floats, Multipliers]


def standard_form(problem: Posed, options: CommonOptions) -> StandardForm:
    """The problem, scaled as the options ask."""
    method = options.nlp_scaling_method
    scaling = (method != "none" and problem.scaling) or unit_scaling(problem)
    given = scaling.objective
    if method == "gradient-based":
        last: list[Scaling] = problem.workspace.keep(
            "scaling", list, options.nlp_scaling_max_gradient
        )
        if not (last and problem.resuming and problem.scaling is None):
            largest = options.nlp_scaling_max_gradient
            found = gradient_based(problem, problem.x_start, problem.scaling, largest)
            last[:] = [found] if problem.scaling is None else []
        scaling = last[0] if last else found
    objective = scaling.objective * abs(options.obj_scaling_factor)
    form = StandardForm(problem, scaling._replace(objective=objective))
    form.automatic_factor = scaling.objective / given
    if noise := options.noise_level:
        form.noise = NOISE_SPREAD * noise * scaling.c
        form.slope_noise = NOISE_SPREAD * (noise ** (2 / 3) if problem.opaque_blocks else noise)
    return form


class Termination:
    """Sees every iterate. A method's main loop is `while not (status := check(iterate, step))`.

    `run` calls such a loop, and turns its end, a limit or Ctrl-C into a `Result`.
    """

    def __init__(self, form: StandardForm, options: CommonOptions, monitor: Monitor) -> None:
        self.form, self.options, self.monitor = form, options, monitor
        self._tests = Optimality(form, options)
        self._unscale_rows = 1.0 / form.scaling.c
        self._checked = self._acceptable_run = 0
        self._last_objective = math.inf
        #: What is returned unless the solve fails; a method may replace it before it stops.
        self.latest: tuple[Floats, Multipliers] | None = None
        self.was_feasible = False
        self._anchor: tuple[Floats, float, int] | None = None
        self._divergence: Divergence | None = None
        self._acceptable: Iterate | None = None
        self._first: _Candidate | None = None
        self._best: _Candidate | None = None

    @property
    def has_acceptable(self) -> bool:
        """Whether a failure from now on would still end with an acceptable point."""
        return self._acceptable is not None

    def run(self, loop: Callable[[], Status]) -> Result:
        try:
            with np.errstate(all="ignore"):
                status = loop()
        except Stopped as stop:
            status = stop.status
        except KeyboardInterrupt:
            status = Status.INTERRUPTED
        finally:
            tiers.release()
        return self._result(status)

    def check(self, iterate: Iterate, step: Step) -> Status | None:
        """Takes the start, or the outcome of one more iteration. Raises `Stopped` at a limit."""
        options, errors = self.options, iterate.errors
        violation = self.observe(iterate.point, iterate.multipliers, errors.dual, step)
        if (
            not self.was_feasible
            and errors.primal <= options.tol
            and violation <= options.constr_viol_tol
        ):
            # Among huge terms, a violation may be lost in rounding.
            self.was_feasible = (
                errors.largest_x < 1e6 or iterate.point.row_sizes().max(initial=0) < 1e10
            )
        if self.monitor.iterations >= self.monitor.min_iter and self._tests.is_optimal(
            iterate, step
        ):
            return Status.OPTIMAL
        if self._tests.is_acceptable(iterate, step, self._last_objective):
            if self._acceptable is None or errors.total() < self._acceptable.errors.total():
                self._acceptable = iterate
            self._acceptable_run += self._tests.scaling_is_fair(
                iterate, step, options.acceptable_tol
            )
            if 0 < options.acceptable_iter <= self._acceptable_run:
                return Status.ACCEPTABLE
        else:
            self._acceptable_run = 0
        self._last_objective = iterate.point.f
        if status := self._diverges(iterate.point, errors.largest_x, violation, step):
            return status
        if self._goes_nowhere(iterate, step):
            return Status.STALLED
        self.monitor.check_limits()
        return None

    def follow(self, point: Point, dual: float, step: Step, restoring: bool) -> Status | None:
        """Like `check`, for another program's iterate, whose multipliers are not known."""
        zeros = np.zeros(len(point.x))
        unknown = Multipliers(np.zeros(len(point.c)), zeros, zeros)
        violation = self.observe(point, unknown, dual, step, restoring)
        self.monitor.check_limits()
        return self._diverges(point, np.abs(point.x).max(), violation, step)

    def confirm(self, iterate: Iterate) -> Status:
        """The verdict on a point that another program calls a solution."""
        if self._tests.is_optimal(iterate, Step()):
            return Status.OPTIMAL
        acceptable = self._tests.is_acceptable(iterate, Step(), iterate.point.f)
        return Status.ACCEPTABLE if acceptable else Status.STALLED

    def observe(
        self,
        point: Point,
        multipliers: Multipliers,
        dual: float,
        step: Step,
        restoring: bool = False,
    ) -> float:
        """Counts and reports an iteration, and returns the point's unscaled violation."""
        monitor, form = self.monitor, self.form
        monitor.iterations += self._checked > 0
        self._checked += 1
        violation = largest_product(point.c, self._unscale_rows)
        self.latest = point.x, multipliers
        candidate = max(violation, self.options.constr_viol_tol), point.f, point.x, multipliers
        if self._first is None:
            self._first = candidate
        elif self._best is None or candidate[:2] <= self._best[:2]:
            self._best = candidate
        if monitor.observers:
            objective, x = point.f / form.scaling.objective, form.to_original(point.x)
            monitor.tell(Row(monitor.iterations, restoring, objective, violation, dual, step, x))
        return violation

    def _diverges(
        self, point: Point, largest: float, violation: float, step: Step
    ) -> Status | None:
        if self._divergence is None:
            self._divergence = Divergence(self.form, point, self.options.diverging_iterates_tol)
        if step.is_start:
            self._divergence.restart()
        if step.kind == "w":  # a watchdog step may yet be taken back
            return None
        return self._divergence.check(point, largest, violation <= self.options.constr_viol_tol)

    def _goes_nowhere(self, iterate: Iterate, step: Step) -> bool:
        """Whether for many iterations x has hardly moved, and the error has not halved."""
        error, anchor = iterate.errors.total(), self._anchor
        if anchor is None or step.is_start or error < 0.5 * anchor[1]:
            self._anchor = iterate.x, error, self._checked
        elif self._checked - anchor[2] >= _STALL_WINDOW:
            self._anchor = iterate.x, anchor[1], self._checked
            return bool(
                (np.abs(iterate.x - anchor[0]) <= _STALL_DISTANCE * (1 + np.abs(iterate.x))).all()
            )
        return False

    def _result(self, status: Status) -> Result:
        form, chosen = self.form, self.latest
        if status is Status.INFEASIBLE and self.was_feasible:
            status = Status.RESTORATION_FAILED
        failed = status in (Status.STALLED, Status.RESTORATION_FAILED, Status.INFEASIBLE)
        if self._acceptable is not None and (failed or status is Status.ACCEPTABLE):
            status, chosen = Status.ACCEPTABLE, (self._acceptable.x, self._acceptable.multipliers)
        elif status.value >= Status.ITERATION_LIMIT.value and self._first and self._best:
            # The start wins only if it is ahead on both counts: progress is not thrown away.
            ahead = self._first[0] <= self._best[0] and self._first[1] <= self._best[1]
            chosen = (self._first if ahead else self._best)[2:]
        if chosen is None:
            n, m = len(form.x_lower), len(form.c_lower)
            chosen = form.x_start, Multipliers(np.zeros(m), np.zeros(n), np.zeros(n))
        x, multipliers = chosen
        multipliers = form.multipliers_to_original(x, multipliers, status is not Status.INFEASIBLE)
        monitor = self.monitor
        notes = () if status is Status.UNDEFINED_AT_START else (*monitor.notes,)
        return Result(status, form.within_bounds(x), multipliers, monitor.iterations, notes)
