"""Damped Newton steps for as many equations as variables."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.linalg.lu import SparseLU
from pyomo_procopt.methods import damping
from pyomo_procopt.methods.iterate import Iterate, Point
from pyomo_procopt.methods.monitor import Step
from pyomo_procopt.methods.result import Status
from pyomo_procopt.methods.termination import Termination
from pyomo_procopt.nlp.problem import Multipliers, Problem
from pyomo_procopt.nlp.standard import StandardForm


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
        if (status and not status.solved) or extra > damping.MOST_EXTRA_STEPS:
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
    if getattr(point.problem, "noise", None) is not None or point.infeasibility <= 1e-30:
        return True
    if step.kind != "n" and not lu.factor(point.derivatives[1]):
        return True
    return damping.is_negligible(point.x, lu.solve(point.c))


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
    for _ in range(damping.most_points(max_step)):
        yield point, step
        if damped_run > damping.MOST_DAMPED_STEPS or not lu.factor(point.derivatives[1]):
            return
        if (found := _damped_step(problem, lu, point, max_step)) is None:
            return
        point, step = found
        damped_run = damped_run + 1 if step.trials > 1 else 0


def _damped_step(
    form: Problem, lu: SparseLU, point: Point, max_step: float
) -> tuple[Point, Step] | None:
    """Accepts a smaller residual, or a smaller next step."""

    def own(step: Floats) -> Floats:
        step[form.definitions.cols] = 0.0
        return step

    d, bounded = lu.solve(point.c), (point.x, form.x_lower, form.x_upper)
    (alpha, size), trials, halvings = damping.first_length(*bounded, d, max_step), 0, 0
    while alpha:
        trials += 1
        damping.move(*bounded, d, alpha, x := np.empty(len(d)))
        trial = Point(form, x)
        thetas = point.infeasibility, trial.infeasibility
        if trial.defined and (
            damping.gains(*thetas, alpha)
            or damping.contracts(point.x, own(d.copy()), own(lu.solve(trial.c)), alpha)
        ):
            if trial.differentiable:
                return trial, Step(0.0, size, 0.0, alpha, alpha, "n", trials)
        alpha, halvings = damping.next_length(alpha, trials, halvings, *thetas)
    return None
