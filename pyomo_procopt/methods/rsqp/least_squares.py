"""Levenberg-Marquardt steps towards feasibility, for where the linear programs crawl.

The damping holds back the nearly singular directions, such as the position of a front in a long
column, on which Newton's method and the linear programs spend their whole step.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.linalg.kkt import KKTSystem
from pyomo_procopt.linalg.sparse import Pattern, dot
from pyomo_procopt.methods.classical import clipped
from pyomo_procopt.methods.iterate import Point
from pyomo_procopt.methods.monitor import Monitor, Step
from pyomo_procopt.methods.rsqp.subspaces import linear_rows

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING, _FACTOR = 1e-2, 1e-16, 1e16, 5.0
_REPULSION = 1e-2  # weight of the affine scaling of Coleman and Li (1996)
_TO_BOUNDARY = 0.9
_MEMORY = 10  # a step has to beat the worst of so many iterates
_WINDOW, _LEAST_GAIN = 30, 1e-3


def steps(point: Point, monitor: Monitor) -> Iterator[tuple[Point, Step, Floats]]:
    """Iterates with the multipliers of their rows, until |c| no longer falls."""
    problem, c = point.problem, linear_rows(point)
    pattern, n = problem.jacobian_pattern, len(point.x)
    kkt = problem.workspace.keep("lm", lambda: KKTSystem(n, len(c), Pattern.empty(), pattern))
    relaxed, metric = np.ones(len(c)), np.ones(n)
    relaxed[problem.definitions.rows] = metric[problem.definitions.cols] = 0.0
    kkt.reset()
    history, recent = [dot(c, c)], deque([dot(c, c)], _MEMORY)
    damping, trials = _FIRST_DAMPING, 0
    while damping < _MOST_DAMPING:
        monitor.check_time()
        x, jacobian, trials = point.x, point.derivatives[1], trials + 1
        slopes = pattern.transposed().times(jacobian, c, n)
        room = np.maximum(np.where(slopes > 0, x - problem.x_lower, problem.x_upper - x), 1e-14)
        diagonal = damping * metric / (1.0 + np.abs(x)) ** 2 + _REPULSION * np.abs(slopes) / room
        kkt.factor(0.0, jacobian, diagonal, relaxed)
        if (solution := kkt.solve(np.concatenate((np.zeros(n), -c)))) is None:
            damping *= _FACTOR
            continue
        trial = Point(problem, _inside(point, x + solution[:n]))
        linear = c + pattern.times(jacobian, trial.x - x, len(c))
        rows = linear_rows(trial) if trial.defined else trial.c
        predicted, squares = history[-1] - dot(linear, linear), dot(rows, rows)
        if not (
            squares < max(recent) - 1e-4 * abs(predicted) and trial.defined and trial.differentiable
        ):
            damping *= _FACTOR
            continue
        ratio = (history[-1] - squares) / predicted if predicted > 0 else 0.0
        step = Step(0.0, float(np.abs(trial.x - x).max()), damping, 1.0, 1.0, "m", trials)
        damping *= 1.0 / _FACTOR if ratio > 0.5 else 2.0 if ratio < 0.1 else 1.0
        point, c, trials, damping = trial, rows, 0, max(damping, _LEAST_DAMPING)
        yield point, step, np.where(relaxed, c, solution[n:]) / (np.abs(c).max() or 1.0)
        history.append(squares)
        recent.append(squares)
        if len(history) > _WINDOW and squares > (1.0 - _LEAST_GAIN) * history[-_WINDOW]:
            if len(recent) == 1 and len(history) > 2 * _WINDOW:
                return
            if len(recent) > 1:  # end monotonically
                history, recent = [squares], deque([squares], 1)


def _inside(point: Point, x: Floats) -> Floats:
    """A variable that would cross a bound goes most of the way to it."""
    within = clipped(point.problem, x)
    short = within + (1.0 - _TO_BOUNDARY) * (point.x - within)
    return np.where((within == x) | (np.abs(short - within) < 1e-12), within, short)
