"""The main loop of successive linear programming.

It is the penalty SLP of Zhang, Kim and Lasdon (1985): each variable has its own move limit, and an
exact penalty function decides on each step.
"""

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.methods import classical
from pyomo_procopt.methods.iterate import Point
from pyomo_procopt.methods.monitor import Monitor, Step
from pyomo_procopt.methods.result import Result, Status
from pyomo_procopt.methods.slp.limits import MoveLimits
from pyomo_procopt.methods.slp.options import SLPOptions
from pyomo_procopt.methods.slp.pattern import PatternMoves
from pyomo_procopt.methods.slp.subproblem import Move, Subproblem
from pyomo_procopt.methods.termination import Termination, standard_form
from pyomo_procopt.nlp.problem import Posed

_ACCEPTED, _GOOD = 0.01, 0.5  # ratios of the actual to the predicted gain


def solve(problem: Posed, options: SLPOptions, monitor: Monitor) -> Result:
    termination = Termination(standard_form(problem, options), options, monitor)
    return classical.run(termination, lambda: _iterate(termination, options))


def _iterate(termination: Termination, options: SLPOptions) -> Status:
    form = termination.form
    point, step, trials = classical.first_point(form), Step(), 0
    lp, limits = (
        Subproblem(form, termination.monitor),
        MoveLimits(form, point.x, options.move_limit),
    )
    weights, is_new, pattern = np.zeros(len(point.c)), True, PatternMoves()
    while True:
        if (move := lp.solve(point, limits.sizes, limits.unit)) is None:
            move = Move(np.zeros(len(point.x)), np.zeros(len(point.c)), None)
        if is_new and (
            status := termination.check(classical.with_multipliers(point, move.y), step)
        ):
            return status
        if move.remaining is None:  # Powell's weights, which keep the penalty exact
            weights = np.maximum(needed := 1.5 * np.abs(move.y) + 1e-6, 0.5 * (weights + needed))
        trial, ratio = _try(lp, point, move, weights)
        trials += 1
        if is_new := ratio >= _ACCEPTED:
            limits.adapt(trial.x, move.d, ratio >= _GOOD)
            kind = "f" if move.remaining is None else "h"
            step = Step(0.0, float(np.abs(move.d).max()), 0.0, 1.0, 1.0, kind, trials)
            point, trials = pattern.after(trial, weights), 0
        elif not limits.shrink(point.x, move.d):
            if base := pattern.retreat():
                point, limits = base, MoveLimits(form, base.x, 1e-3 * options.move_limit)
            elif move.remaining is None:
                return Status.STALLED
            else:
                return classical.least_violation(termination, point, move.y)


def _try(lp: Subproblem, point: Point, move: Move, weights: Floats) -> tuple[Point, float]:
    """The end of the move, and its ratio. If the rows' curvature spoils that, allow for it."""
    problem = point.problem
    trial = Point(problem, classical.clipped(problem, point.x + move.d))
    ratio = _ratio(point, trial, move, weights)
    if ratio < _GOOD and trial.defined and len(point.c):
        linear = problem.jacobian_pattern.times(point.derivatives[1], move.d, len(point.c))
        if second := lp.corrected(trial.c - linear):
            other = Point(problem, classical.clipped(problem, point.x + second.d))
            if (better := _ratio(point, other, move, weights)) > ratio:
                trial, ratio = other, better
    return trial, ratio if ratio >= _ACCEPTED and trial.differentiable else -np.inf


def _ratio(point: Point, trial: Point, move: Move, weights: Floats) -> float:
    """The gain in the penalty function, over what the linear program predicted."""
    if not trial.defined or (trial.x == point.x).all():
        return -np.inf
    if move.remaining is not None:
        predicted = point.infeasibility - move.remaining
        if predicted <= 1e-14 * point.infeasibility:
            return -np.inf
        return (point.infeasibility - trial.infeasibility) / predicted
    predicted = float(weights @ np.abs(point.c) - point.derivatives[0] @ move.d)
    actual = point.f - trial.f + weights @ (np.abs(point.c) - np.abs(trial.c))
    if max(predicted, -actual) < 100 * classical.noise(point, weights):
        # Values no longer tell; the trapezoidal rule on the Lagrangian's slope does.
        before, after = (float(one.lagrangian_gradient(move.y) @ move.d) for one in (point, trial))
        if trial.infeasibility < 0.5 * point.infeasibility > 1e-10:
            return 1.0
        predicted, actual = -before, -0.5 * (before + after)
    return float(actual / predicted) if predicted > 0 else -np.inf
