"""The first iterate, and what a solve takes over from the last one."""

import itertools

import numpy as np

from pyomo_procopt.methods.iterate import Point
from pyomo_procopt.methods.result import Status, Stopped
from pyomo_procopt.methods.sqp.iteration import Iteration
from pyomo_procopt.methods.sqp.line_search import is_usable
from pyomo_procopt.methods.sqp.options import SQPOptions
from pyomo_procopt.methods.sqp.subproblem import sides_at, with_bound_multipliers
from pyomo_procopt.methods.termination import Termination
from pyomo_procopt.nlp.problem import Multipliers, pushed_inside
from pyomo_procopt.nlp.standard import StandardForm

#: How far a start on a bound is moved inside, in the order of preference.
_COLD_PUSHES, _WARM_PUSHES = (1e-2, 1e-5, 0.0), (0.0, 1e-8, 1e-5, 1e-2)


def begin(termination: Termination, options: SQPOptions, warm: Multipliers | None) -> Iteration:
    form = termination.form
    point = _first_point(form, _COLD_PUSHES if warm is None else _WARM_PUSHES)
    main = Iteration(point, options, termination.monitor.check_time)
    main.hessians.rescale(form.scaling.objective)
    if warm is None:
        main.hessians.reset()
        main.subproblems.sides = sides_at(form, point.x, 0.0, 0.0)
        main.resume(point)
    else:
        y, z_lower, z_upper = form.multipliers_from_original(warm)
        main.subproblems.sides = sides = sides_at(form, point.x, z_lower, z_upper)
        main.iterate = with_bound_multipliers(point, y, z_lower - z_upper, sides)
    return main


def _first_point(form: StandardForm, pushes: tuple[float, ...]) -> Point:
    """A cold start keeps off its bounds, where derivatives often vanish or do not exist.
    A variable that is inside them stays where it is, unless nothing can be evaluated there."""
    lower, upper = form.x_lower, form.x_upper
    inside = (lower < form.x_start) & (form.x_start < upper)
    for kept, push in itertools.product((inside, np.zeros_like(inside)), pushes):
        x = pushed_inside(form.x_start, lower, upper, push, push)
        x = form.with_slacks(np.where(kept, form.x_start, x))
        point = Point(form, np.minimum(np.maximum(x, lower), upper))
        if is_usable(point):
            return point
    form.x_start = np.nan_to_num(x)
    raise Stopped(Status.UNDEFINED_AT_START)
