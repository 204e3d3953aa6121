"""In awkward units, a point may pass the first-order tests and yet be plainly improvable."""

import copy
import logging
from collections.abc import Callable

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.methods.iterate import Point
from pyomo_procopt.methods.monitor import Monitor
from pyomo_procopt.methods.options import CommonOptions
from pyomo_procopt.methods.result import Result, Status
from pyomo_procopt.nlp.problem import Multipliers, Posed, Problem, violations
from pyomo_procopt.nlp.scaling import unit_scaling

#: Solves a problem; with True, without first moving its start away from the bounds.
Run = Callable[[Posed, bool], Result]

_UNCANCELLED = 1e-6  # a smaller share of the forces on a variable may be rounding


def solve(run: Run, problem: Posed, options: CommonOptions, monitor: Monitor) -> Result:
    """If the solution is in doubt, solve again, and keep the better one."""
    first = run(problem, False)
    if not (first.status.solved and options.second_try):
        return first
    other = copy.copy(problem)
    other.resuming = False
    if from_start := _start_is_better(problem, first, options):
        other.multipliers_start = Multipliers(*map(np.zeros_like, first.multipliers))
        mended = "A first try ended worse than the feasible start, and a second stayed near that."
        doubt = "The start is feasible, and has a better objective than this local solution."
    elif (reach := _long_slopes(problem, first, options)) is not None:
        scaling = problem.scaling or unit_scaling(problem)
        other.scaling = scaling._replace(x=np.where(reach > 0, 1.0 / reach, scaling.x))
        other.x_start, other.multipliers_start = first.x, None
        mended = "A first try stopped on a slight slope, and a second followed it."
        doubt = "A slope below tol remains, along which the objective may improve."
    else:
        return first
    if monitor.allow_another_try():
        second = run(other, from_start)
        if second.status in (Status.CALLBACK, Status.INTERRUPTED):
            return first._replace(status=second.status, iterations=second.iterations)
        if second.status.solved and _is_better(Point(problem, second.x), first, options):
            return second._replace(notes=(*second.notes, mended))
        if second.status.solved and not from_start:
            return first._replace(iterations=second.iterations)
    logging.getLogger("pyomo.procopt").warning(doubt := f"{doubt} Scaling factors may help.")
    return first._replace(iterations=monitor.iterations, notes=(*first.notes, doubt))


def _start_is_better(problem: Posed, result: Result, options: CommonOptions) -> bool:
    """Moving a tiny variable off its bound, say, may have put it on a plateau."""
    start = Point(
        problem, np.minimum(np.maximum(problem.x_start, problem.x_lower), problem.x_upper)
    )
    outside = violations(start.c, problem.c_lower, problem.c_upper)
    feasible = outside.max(initial=0.0) <= min(options.tol, options.constr_viol_tol)
    return bool(feasible and _is_better(start, result, options))


def _is_better(point: Point, result: Result, options: CommonOptions) -> bool:
    """By more than its violations and the result's distance from its active bounds explain."""
    problem = point.problem
    f_result, c_result = problem.values(result.x)
    y, z_lower, z_upper = result.multipliers
    explained = np.abs(y) @ violations(point.c, problem.c_lower, problem.c_upper)
    for products in (
        z_lower * (result.x - problem.x_lower),
        z_upper * (problem.x_upper - result.x),
        _row_products(problem, c_result, y),
    ):
        explained += np.abs(products[np.abs(products) <= options.compl_inf_tol]).sum()
    margin = 10 * explained + 100 * options.tol * max(1.0, abs(f_result))
    return bool(-np.inf < point.f < f_result - margin)


def _long_slopes(problem: Posed, result: Result, options: CommonOptions) -> Floats | None:
    """How far each variable may go whose slope is below `tol`, but adds up over that distance;
    0 for the others. None if there is no such variable."""
    bounds = problem.x_lower, problem.x_upper, problem.c_lower, problem.c_upper
    limits = np.concatenate((*bounds, problem.x_start))
    if np.abs(limits[np.isfinite(limits)]).max(initial=0.0) * options.tol <= options.compl_inf_tol:
        return None
    x, (y, z_lower, z_upper) = result.x, result.multipliers
    (f, c), (gradient, jacobian) = problem.values(x), problem.derivatives(x)
    allowed = options.compl_inf_tol * max(1.0, abs(f))
    y = np.where(_row_products(problem, c, y) > allowed, 0.0, y)  # a distant limit holds nothing
    transposed = problem.jacobian_pattern.transposed()
    slope = gradient + transposed.times(jacobian, y, len(x)) - z_lower + z_upper
    forces = np.abs(gradient) + transposed.times(np.abs(jacobian), np.abs(y), len(x))
    reach = _reach(problem, x, c, jacobian, -np.sign(slope))
    gaining = (np.abs(slope) * reach > allowed) & (np.abs(slope) > _UNCANCELLED * forces)
    if gaining.any():
        curvature = problem.hessian_pattern.diagonal(problem.hessian(x, 1.0, y), len(x))
        gaining &= slope**2 > 2 * curvature * allowed
    return np.where(gaining, reach, 0.0) if gaining.any() else None


def _reach(problem: Posed, x: Floats, c: Floats, jacobian: Floats, sides: Floats) -> Floats:
    """How far each variable alone can go to its side, until a bound or an inequality that has room
    stops it. If none does, as far as it has come."""
    reach = np.where(sides < 0, x - problem.x_lower, problem.x_upper - x)
    rows, cols = problem.jacobian_pattern
    rates = jacobian * sides[cols]
    room = np.where(rates > 0, (problem.c_upper - c)[rows], (c - problem.c_lower)[rows])
    stops = (room > _UNCANCELLED * (1 + np.abs(c[rows]))) & (rates != 0)
    stops &= (problem.c_lower < problem.c_upper)[rows]
    np.minimum.at(reach, cols[stops], room[stops] / np.abs(rates[stops]))
    return np.where(np.isfinite(reach), reach, np.abs(x - problem.x_start))


def _row_products(problem: Problem, c: Floats, y: Floats) -> Floats:
    """Each multiplier times the distance to the limit that it stands for, or else to the other."""
    own, opposite = (np.where(side, problem.c_upper, problem.c_lower) for side in (y > 0, y <= 0))
    return np.abs(y * (np.where(np.isfinite(own), own, opposite) - c))
