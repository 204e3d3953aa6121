"""The first phase: from any point within the bounds to one that satisfies the rows."""

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.methods import classical
from pyomo_procopt.methods.basis.partition import Basis
from pyomo_procopt.methods.grg import surface
from pyomo_procopt.methods.grg.curvature import reduced_hessian
from pyomo_procopt.methods.grg.descent import Descent
from pyomo_procopt.methods.iterate import Point
from pyomo_procopt.methods.result import Stopped
from pyomo_procopt.methods.termination import Termination
from pyomo_procopt.nlp.problem import Multipliers
from pyomo_procopt.nlp.relaxed import Relaxed


def row_tolerances(termination: Termination) -> Floats:
    """What a feasible point may leave of each scaled row."""
    options = termination.options
    return 0.5 * np.minimum(options.tol, options.constr_viol_tol * termination.form.scaling.c)


def find_feasible(
    termination: Termination, point: Point, approximation: str
) -> tuple[Point, Basis]:
    """Newton's method if that will do, or else descent on the violation until it will."""
    form, tolerance, monitor = termination.form, row_tolerances(termination), termination.monitor
    if found := surface.restore(form, surface.fresh_basis(point), point.x, tolerance):
        return found
    view = Relaxed(form, point.x, 1.0, 0.0)
    view.squared_beyond = float(np.abs(point.c).max())
    start, own = Point(view, view.absorbing(point.x, point.c)), slice(view.n_own)
    hessian = reduced_hessian(view, approximation)
    descent = Descent((start, surface.fresh_basis(start)), hessian, tolerance, monitor.check_time)
    next_try = 0.1 * point.infeasibility
    while True:
        iterate = descent.iterate
        multipliers = Multipliers(iterate.y, iterate.z_lower[own], iterate.z_upper[own])
        termination.observe(point, multipliers, iterate.errors.dual, descent.step, restoring=True)
        monitor.check_limits()
        stuck = (
            np.abs(iterate.dual_residual * np.maximum(1.0, np.abs(iterate.x))).max() <= 1e-9
            or not descent.advance()
        )
        point = Point(form, descent.iterate.x[own].copy())
        if stuck or point.infeasibility <= next_try:
            next_try = 0.1 * point.infeasibility
            if found := surface.restore(form, surface.fresh_basis(point), point.x, tolerance):
                return found
        if stuck:
            raise Stopped(classical.least_violation(termination, point, descent.iterate.y))
