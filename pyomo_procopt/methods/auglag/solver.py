"""The main loop of the augmented Lagrangian method.

The linearised rows are elastic, as in Friedlander and Saunders (2005), so that every subproblem
has a solution. Each step on a subproblem counts as an iteration.
"""

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.methods import classical
from pyomo_procopt.methods.auglag.options import AugmentedLagrangianOptions
from pyomo_procopt.methods.auglag.subproblem import Linearised
from pyomo_procopt.methods.basis.partition import Basis
from pyomo_procopt.methods.grg import surface
from pyomo_procopt.methods.grg.curvature import reduced_hessian
from pyomo_procopt.methods.grg.descent import Descent
from pyomo_procopt.methods.grg.feasibility import find_feasible, row_tolerances
from pyomo_procopt.methods.grg.solver import prepare
from pyomo_procopt.methods.iterate import Iterate, Point
from pyomo_procopt.methods.monitor import Monitor, Step
from pyomo_procopt.methods.result import Result, Status, Stopped
from pyomo_procopt.methods.second_try import from_saddle
from pyomo_procopt.methods.termination import Termination
from pyomo_procopt.nlp.problem import Multipliers, Posed
from pyomo_procopt.nlp.relaxed import Relaxed

_LEAST_PRICE = 100.0  # of missing a linearised row
_PENALTY_RANGE = 1e-3, 1e6  # relative to the first penalty


def solve(problem: Posed, options: AugmentedLagrangianOptions, monitor: Monitor) -> Result:
    termination, warm = prepare(problem, options, monitor), problem.multipliers_start

    def attempt() -> Status:
        return classical.verdict(lambda: _iterate(termination, options, warm))

    def past_saddles() -> Status:
        status = attempt()
        if status is Status.OPTIMAL and _is_saddle(termination, options):
            return from_saddle(termination, attempt)
        return status

    return classical.run(termination, past_saddles)


def _is_saddle(termination: Termination, options: AugmentedLagrangianOptions) -> bool:
    assert termination.latest is not None
    point = Point(termination.form, termination.latest[0])
    hessian = reduced_hessian(termination.form, options.hessian_approximation)
    start, check_time = (point, surface.fresh_basis(point)), termination.monitor.check_time
    return Descent(start, hessian, row_tolerances(termination), check_time).has_negative_curvature()


def _iterate(
    termination: Termination, options: AugmentedLagrangianOptions, warm: Multipliers | None
) -> Status:
    form, approximation = termination.form, options.hessian_approximation
    point, hessian = classical.first_point(form), reduced_hessian(form, approximation)
    y = np.zeros(len(point.c)) if warm is None else form.multipliers_from_original(warm).y
    iterate = classical.with_multipliers(point, y)
    if status := termination.check(iterate, Step()):
        return status
    least, most = (options.penalty_init * share for share in _PENALTY_RANGE)
    penalty, price, goal = options.penalty_init, _LEAST_PRICE, max(1.0, iterate.errors.primal)
    idle = inconsistent = 0
    while idle <= 3:
        before, view = iterate, Linearised(iterate.point, y, penalty, hessian)
        iterate, missed = _minimise(termination, options, view, iterate, price)
        violation = iterate.errors.primal
        if violation <= max(goal, 0.1 * options.tol):
            price = max(_LEAST_PRICE, 10.0 * float(np.abs(iterate.y - y).max(initial=0.0)))
            y, goal, penalty = iterate.y, 0.5 * goal, max(0.5 * penalty, least)
        else:
            penalty *= 10.0
        idle = idle + 1 if np.allclose(iterate.x, before.x, 1e-14, 1e-14) else 0
        inconsistent = inconsistent + 1 if missed and violation > 0.9 * before.errors.primal else 0
        if penalty > most or inconsistent >= 3:
            point, _ = find_feasible(termination, iterate.point, approximation)
            termination.monitor.note(
                "The penalty gave no feasible point, so GRG's first phase did."
            )
            iterate, goal, inconsistent = classical.with_multipliers(point, y), 1e-2, 0
            penalty, price = min(penalty, 1e-3 * most), 10.0 * price
    return Status.STALLED


def _minimise(
    termination: Termination,
    options: AugmentedLagrangianOptions,
    view: Linearised,
    iterate: Iterate,
    price: float,
) -> tuple[Iterate, bool]:
    """Reduced gradient steps on one subproblem. Also returns whether it paid `price` in the end."""
    form, tolerance = termination.form, row_tolerances(termination)
    start = _first_point(Relaxed(view, iterate.x, price, 1.0), iterate.point, tolerance)
    descent = Descent(start, view.reduced_hessian, tolerance, termination.monitor.check_time)
    enough = 1e-2 * min(1.0, iterate.errors.total())
    for minor in range(options.max_minor_iter):
        moved = descent.iterate.errors.dual > enough * (minor > 0) and descent.advance()
        if moved or not minor:
            estimate = view.estimate(descent.iterate.x)
            iterate = classical.with_multipliers(estimate.point, estimate.y + descent.iterate.y)
            step = descent.step._replace(kind="f" if minor else "M")
            if status := termination.check(iterate, step):
                raise Stopped(status)
        if not moved:
            break
    missed = bool(descent.iterate.x[len(iterate.x) :].any())
    # Slacks that no bound holds have followed the linearised rows, and now catch up.
    held, x = iterate.z_lower + iterate.z_upper > 0, form.with_slacks(iterate.x)
    point = Point(form, np.where(held, iterate.x, classical.clipped(form, x)))
    return classical.with_multipliers(point, iterate.y), missed


def _first_point(view: Relaxed, origin: Point, tolerance: Floats) -> tuple[Point, Basis]:
    """A point on the linearised rows, unless staying at the origin costs less."""
    stay, bare = Point(view, view.absorbing(origin.x, origin.c)), Point(view, view.x_start)
    found = surface.restore(view, surface.fresh_basis(bare), bare.x, tolerance)
    if found and found[0].f <= stay.f + classical.noise(stay, 0.0 * stay.c):
        return found
    return stay, surface.fresh_basis(stay)
