"""Damped Newton steps for as many equations as variables."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt._jit import lean_kernel
from pyomo_procopt.linalg.lu import SparseLU
from pyomo_procopt.linalg.sparse import dot
from pyomo_procopt.methods.iterate import Iterate, Point
from pyomo_procopt.methods.monitor import Step
from pyomo_procopt.methods.result import Status
from pyomo_procopt.methods.termination import Termination
from pyomo_procopt.nlp.problem import Multipliers, Problem
from pyomo_procopt.nlp.standard import StandardForm

_MOST_STEPS = 50
_MOST_EXTRA_STEPS = 8
_MOST_HALVINGS = 10
_MOST_DAMPED_STEPS = 12  # in a row; such a crawl seldom ends well


def applies(form: StandardForm) -> bool:
    return len(form.x_lower) == len(form.c_lower) and not len(form.slack_rows)


def solve(form: StandardForm, termination: Termination, max_step: float = np.inf) -> Status | None:
    """Returns None on giving up. A start that solves the system is left exactly where it is."""
    x = np.minimum(np.maximum(form.x_start, form.x_lower), form.x_upper)
    if status := _newton(form, termination, x, Step(), max_step):
        return status
    if len(form.definitions.rows) or (swept := _sweep(form, termination, x, max_step)) is None:
        return None
    if status := _newton(form, termination, swept, Step(kind="b", trials=1), max_step):
        termination.monitor.note("Newton's method failed, so the blocks were solved one by one.")
    return status


def _newton(
    form: StandardForm, termination: Termination, x: Floats, step: Step, max_step: float
) -> Status | None:
    point, zeros = Point(form, x), np.zeros(len(x))
    if not (point.defined and point.differentiable):
        return None
    lu = form.workspace.keep("lu", lambda: SparseLU(len(x), form.jacobian_pattern))
    solved: tuple[Status, tuple[Floats, Multipliers] | None] | None = None
    extra = 0
    for point, step in _steps(form, lu, point, step, max_step):  # noqa: B020
        gradient, jacobian = point.derivatives
        regular = gradient.any() and lu.factor(jacobian)
        y = -lu.solve_transposed(gradient) if regular else zeros.copy()
        status = termination.check(Iterate(point, Multipliers(y, zeros, zeros)), step)
        if status and status.solved:
            solved = status, termination.latest
            if _is_settled(lu, point, step):
                break
        extra += solved is not None
        if (status and not status.solved) or extra > _MOST_EXTRA_STEPS:
            break
        if (
            solved is not None
            and termination.monitor.iterations + 1 >= termination.monitor.max_iter
        ):
            break
    if solved is None:
        return None
    status, termination.latest = solved
    return status


def _is_settled(lu: SparseLU, point: Point, step: Step) -> bool:
    """Small residuals can hide large errors in trace quantities, which a few more steps remove."""
    if getattr(point.problem, "noise", None) is not None or point.infeasibility <= 1e-30:
        return True
    if step.kind != "n" and not lu.factor(point.derivatives[1]):
        return True
    return bool((np.abs(lu.solve(point.c)) <= 1e-4 * np.maximum(np.abs(point.x), 1e-10)).all())


def _sweep(
    form: StandardForm, termination: Termination, x: Floats, max_step: float
) -> Floats | None:
    """Solve the stages of the block triangular form in turn, so that each starts with the right
    inputs. That counts as one iteration."""
    from pyomo_procopt.methods import triangular  # imports SciPy

    stages = form.workspace.keep("stages", lambda: triangular.stages(len(x), form.jacobian_pattern))
    for rows, columns in stages if len(stages) > 1 else ():
        termination.monitor.check_time()
        stage: Any = triangular.Stage(form, x, rows, columns)
        start, lu = Point(stage, x[columns]), SparseLU(len(rows), stage.jacobian_pattern)
        usable = start.defined and start.differentiable
        for point, _ in _steps(stage, lu, start, Step(), max_step) if usable else ():
            if np.abs(point.c).max() <= termination.options.tol:
                x = stage.whole(point.x)
                break
        else:
            return None
    return x if len(stages) > 1 else None


def _steps(
    problem: Problem, lu: SparseLU, point: Point, step: Step, max_step: float
) -> Iterator[tuple[Point, Step]]:
    """The start and the iterates after it, for as long as there is hope."""
    damped_run = 0
    for _ in range(_MOST_STEPS if max_step > 1 else round(_MOST_STEPS / max_step)):
        yield point, step
        if damped_run > _MOST_DAMPED_STEPS or not lu.factor(point.derivatives[1]):
            return
        if (found := _damped_step(problem, lu, point, max_step)) is None:
            return
        point, step = found
        damped_run = damped_run + 1 if step.trials > 1 else 0


def _damped_step(
    form: Problem, lu: SparseLU, point: Point, max_step: float
) -> tuple[Point, Step] | None:
    """Accepts a smaller residual, or a smaller next step by the same factorisation: that is
    Deuflhard's natural monotonicity test, which no scaling of the equations can mislead."""
    d, bounded = -lu.solve(point.c), (point.x, form.x_lower, form.x_upper)

    def length(vector: Floats) -> float:
        weighted = vector / (1.0 + np.abs(point.x))
        weighted[form.definitions.cols] = 0.0
        return dot(weighted, weighted)

    size, relative, inside = _measure(*bounded, d)
    alpha, trials, halvings = min(inside, max_step / relative), 0, 0
    while halvings < _MOST_HALVINGS and alpha > 1e-20:
        trials += 1
        _move(*bounded, d, alpha, x := np.empty(len(d)))
        trial = Point(form, x)
        decrease = 1.0 - 0.25 * alpha
        if trial.defined and (
            trial.infeasibility < decrease * point.infeasibility
            or length(lu.solve(trial.c)) <= max(decrease**2 * length(d), 1e-30)
        ):
            if trial.differentiable:
                return trial, Step(0.0, size, 0.0, alpha, alpha, "n", trials)
        overshot = not trial.infeasibility < 100 * point.infeasibility
        alpha, halvings = (
            (0.2 * alpha, halvings) if overshot and trials > 2 else (0.5 * alpha, halvings + 1)
        )
    return None


@lean_kernel
def _measure(x: Floats, lower: Floats, upper: Floats, d: Floats) -> tuple[float, float, float]:
    """The largest entry of d, the same beside 1 + |x|, and the share of d that stays in bounds.

    Shortening the step keeps its direction, and with it the way to the nearest root. But bounds
    that are all but touched, or hardly crossed, would make it crawl: they are left to clipping.
    """
    size, relative, share = 0.0, 1e-300, 1.0
    for i in range(len(x)):
        size, relative = max(size, abs(d[i])), max(relative, abs(d[i]) / (1.0 + abs(x[i])))
        room = ((lower[i] if d[i] < 0.0 else upper[i]) - x[i]) / d[i]
        if 1e-3 < room < 0.9:
            share = min(share, 0.99 * room)
    return size, relative, share


@lean_kernel
def _move(x: Floats, lower: Floats, upper: Floats, d: Floats, alpha: float, out: Floats) -> None:
    """A variable that would cross a bound goes 99 % of the way to it instead."""
    for i in range(len(x)):
        moved = x[i] + alpha * d[i]
        clipped = min(max(moved, lower[i]), upper[i])
        out[i] = moved if clipped == moved else clipped + 0.01 * (x[i] - clipped)
