"""What the classical methods share: their start, their multipliers and their second try."""

from collections.abc import Callable

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.methods import square
from pyomo_procopt.methods.iterate import Iterate, Point
from pyomo_procopt.methods.result import Result, Status, Stopped
from pyomo_procopt.methods.second_try import after_failure
from pyomo_procopt.methods.termination import Termination
from pyomo_procopt.nlp.problem import Multipliers, Problem, pushed_inside
from pyomo_procopt.nlp.standard import StandardForm

ROUNDING = 16 * 2.0**-52


def run(termination: Termination, attempt: Callable[[], Status]) -> Result:
    """Without degrees of freedom, the step of each of these methods is Newton's."""

    def attempts() -> Status:
        if square.applies(termination.form):
            if status := square.solve(termination.form, termination):
                return status
            termination.monitor.note("Newton's method failed, and the full method took over.")
        return after_failure(termination, verdict(attempt), lambda: verdict(attempt))

    return termination.run(attempts)


def verdict(attempt: Callable[[], Status]) -> Status:
    """How an attempt ends, whether it returns or is stopped."""
    try:
        return attempt()
    except Stopped as stop:
        return stop.status


def first_point(form: StandardForm) -> Point:
    """The start within its bounds, and off them only if it cannot be evaluated there."""
    lower, upper = form.x_lower, form.x_upper
    for push in (0.0, 1e-2, 1e-5, 1e-8):
        x = form.with_slacks(pushed_inside(form.x_start, lower, upper, push, push))
        point = Point(form, clipped(form, x))
        if point.defined and point.differentiable:
            return point
    form.x_start = np.nan_to_num(x)
    raise Stopped(Status.UNDEFINED_AT_START)


def clipped(problem: Problem, x: Floats) -> Floats:
    return np.minimum(np.maximum(x, problem.x_lower), problem.x_upper)


def contact(x: Floats) -> Floats:
    """The distance within which a variable rests against a bound."""
    return 1e-10 + ROUNDING * np.abs(x)


def with_multipliers(point: Point, y: Floats) -> Iterate:
    """The iterate with these multipliers of the rows, and those of the bounds that follow."""
    if len(point.problem.definitions.rows):
        y = Iterate(point, Multipliers(y.copy(), *np.zeros((2, len(point.x))))).y
    return Iterate(point, _resisting(point, y, point.lagrangian_gradient(y)))


def _resisting(point: Point, y: Floats, force: Floats) -> Multipliers:
    """A bound takes up the force on a variable that rests against it."""
    problem, x, near = point.problem, point.x, contact(point.x)
    z_lower = np.where(x - problem.x_lower <= near, np.maximum(force, 0.0), 0.0)
    z_upper = np.where(problem.x_upper - x <= near, np.maximum(-force, 0.0), 0.0)
    return Multipliers(y, z_lower, z_upper)


def noise(point: Point, y: Floats, floor: float = 1e-2) -> float:
    """About the rounding error of f + y'c. A smaller gain has to be judged by slopes."""
    terms = np.abs(point.derivatives[0]) @ np.abs(point.x) + np.abs(y) @ point.row_sizes()
    return ROUNDING * float(floor + abs(point.f) + terms)


def is_feasible(termination: Termination, point: Point) -> bool:
    """Whether the rows hold well enough for an acceptable point."""
    options, miss = termination.options, np.abs(point.c) - ROUNDING * point.row_sizes()
    allowed = options.constr_viol_tol * termination.form.scaling.c
    return bool((miss <= np.minimum(max(options.tol, options.acceptable_tol), allowed)).all())


def least_violation(termination: Termination, point: Point, y: Floats) -> Status:
    """The verdict where a search for feasibility ends; y has the multipliers of that search."""
    if is_feasible(termination, point):
        return Status.STALLED
    transposed = point.problem.jacobian_pattern.transposed()
    force = transposed.times(point.derivatives[1], y, len(point.x))
    _, z_lower, z_upper = multipliers = _resisting(point, y, force)
    termination.latest = point.x, multipliers
    stationary = np.abs(force - z_lower + z_upper).max() < 1e-4 * np.abs(y).max()
    return Status.INFEASIBLE if stationary else Status.RESTORATION_FAILED
