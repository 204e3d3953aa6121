"""Damped Newton steps for as many equations as variables."""

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.linalg.lu import SparseLU
from pyomo_procopt.linalg.sparse import dot
from pyomo_procopt.methods.iterate import Iterate, Point
from pyomo_procopt.methods.monitor import Step
from pyomo_procopt.methods.result import Status
from pyomo_procopt.methods.termination import Termination
from pyomo_procopt.nlp.problem import Multipliers
from pyomo_procopt.nlp.standard import StandardForm

_MOST_STEPS = 50
_MOST_HALVINGS = 10
_MOST_DAMPED_STEPS = 12  # in a row; such a crawl seldom ends well


def applies(form: StandardForm) -> bool:
    return len(form.x_lower) == len(form.c_lower) and not len(form.slack_rows)


def solve(form: StandardForm, termination: Termination) -> Status | None:
    """Returns None on giving up. A start that solves the system is left exactly where it is."""
    point = Point(form, np.minimum(np.maximum(form.x_start, form.x_lower), form.x_upper))
    if not (point.defined and point.differentiable):
        return None
    size = len(point.x)
    lu = form.workspace.keep("lu", lambda: SparseLU(size, form.jacobian_pattern))
    step, damped_run, zeros = Step(), 0, np.zeros(size)
    for _ in range(_MOST_STEPS):
        gradient, jacobian = point.derivatives
        needs_multipliers = gradient.any()
        regular = needs_multipliers and lu.factor(jacobian)
        y = -lu.solve_transposed(gradient) if regular else zeros.copy()
        if status := termination.check(Iterate(point, Multipliers(y, zeros, zeros)), step):
            return status if status.solved else None
        if not (regular if needs_multipliers else lu.factor(jacobian)):
            return None
        if (found := _damped_step(form, lu, point)) is None:
            return None
        point, step = found
        damped_run = damped_run + 1 if step.trials > 1 else 0
        if damped_run > _MOST_DAMPED_STEPS:
            return None
    return None


def _damped_step(form: StandardForm, lu: SparseLU, point: Point) -> tuple[Point, Step] | None:
    """Accepts a smaller residual, or a smaller next step by the same factorisation: that is
    Deuflhard's natural monotonicity test, which no scaling of the equations can mislead."""
    d = -lu.solve(point.c)
    weights = 1.0 / (1.0 + np.abs(point.x))
    weights[form.definitions.cols] = 0.0

    def length(vector: Floats) -> float:
        return dot(weighted := vector * weights, weighted)

    alpha, trials, halvings = 1.0, 0, 0
    while halvings < _MOST_HALVINGS and alpha > 1e-20:
        trials += 1
        trial = Point(form, _within_bounds(form, point.x, point.x + alpha * d))
        decrease = 1.0 - 0.25 * alpha
        if trial.defined and (
            trial.infeasibility < max(decrease * point.infeasibility, 1e-12)
            or length(lu.solve(trial.c)) < decrease**2 * length(d)
        ):
            if trial.differentiable:
                return trial, Step(0.0, float(np.abs(d).max()), 0.0, alpha, alpha, "n", trials)
        overshot = not trial.infeasibility < 100 * point.infeasibility
        alpha, halvings = (
            (0.2 * alpha, halvings) if overshot and trials > 2 else (0.5 * alpha, halvings + 1)
        )
    return None


def _within_bounds(form: StandardForm, old: Floats, new: Floats) -> Floats:
    """A variable that would cross a bound goes 99 % of the way to it instead."""
    clipped = np.minimum(np.maximum(new, form.x_lower), form.x_upper)
    return np.where(clipped == new, new, clipped + 0.01 * (old - clipped))
