"""The first iterate: strictly inside the bounds."""

import numpy as np

from pyomo_procopt.methods.ip.iteration import Iteration
from pyomo_procopt.methods.ip.options import InteriorPointOptions
from pyomo_procopt.methods.iterate import Iterate, Point
from pyomo_procopt.methods.multipliers import estimate
from pyomo_procopt.methods.result import Status, Stopped
from pyomo_procopt.nlp.problem import Multipliers, pushed_inside
from pyomo_procopt.nlp.standard import StandardForm


def begin(form: StandardForm, options: InteriorPointOptions, warm: Multipliers | None) -> Iteration:
    """Step S0."""
    point = _first_point(form, options, warm is not None)
    iteration = Iteration(form, options, point)
    has_lower, has_upper = np.isfinite(form.x_lower), np.isfinite(form.x_upper)
    if warm is not None:
        y, z_lower, z_upper = form.multipliers_from_original(warm)
        z_lower = has_lower * np.maximum(z_lower, options.warm_start_mult_bound_push)
        z_upper = has_upper * np.maximum(z_upper, options.warm_start_mult_bound_push)
    else:
        z_lower, z_upper = (has * options.bound_mult_init_val for has in (has_lower, has_upper))
        y = np.zeros(len(point.c))
        if options.constr_mult_init_max and len(y) < len(point.x):
            kkt, largest = iteration.system.kkt, options.constr_mult_init_max
            y = estimate(kkt, point, z_lower - z_upper, largest)
    iteration.iterate = Iterate(point, Multipliers(y, z_lower, z_upper))
    return iteration


def _first_point(form: StandardForm, options: InteriorPointOptions, warm: bool) -> Point:
    """If the functions are undefined where the start is pushed to, push it less far."""
    push, fraction = options.bound_push, options.bound_frac
    for_slacks = options.slack_bound_push, options.slack_bound_frac
    if warm:
        push, fraction = options.warm_start_bound_push, options.warm_start_bound_frac
        for_slacks = options.warm_start_slack_bound_push, options.warm_start_slack_bound_frac
    lower, upper, slacks = form.x_lower, form.x_upper, slice(form.n_own, None)
    for share in (1.0, 1e-3, 1e-6):
        x = form.with_slacks(
            pushed_inside(form.x_start, lower, upper, share * push, share * fraction)
        )
        x[slacks] = pushed_inside(x[slacks], lower[slacks], upper[slacks], *for_slacks)
        point = Point(form, x)
        if point.defined and point.differentiable:
            return point
    form.x_start = np.nan_to_num(x)
    raise Stopped(Status.UNDEFINED_AT_START)
