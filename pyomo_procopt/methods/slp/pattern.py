"""Pattern moves (Hooke and Jeeves 1961), against the zigzag of linear steps in a narrow valley."""

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.methods import classical
from pyomo_procopt.methods.iterate import Point

_FIRST, _PERIOD = 50, 10  # in accepted steps


class PatternMoves:
    """Every few steps, go on as far again as they have come. If the next few steps do not end
    lower than before that move, go back."""

    def __init__(self) -> None:
        self._base: Point | None = None
        self._steps, self._on_trial = 0, False

    def after(self, point: Point, weights: Floats) -> Point:
        """Where to go on from, after a step to this point. `weights` are those of the penalty."""
        self._steps += 1
        if self._steps < _FIRST or self._steps % _PERIOD:
            return point
        base, on_trial, self._base, self._on_trial = self._base, self._on_trial, point, False
        if base is None:
            return point
        gain = base.f - point.f + weights @ (np.abs(base.c) - np.abs(point.c))
        if gain < 0 and on_trial:
            self._base = base
            return base
        if gain > 100 * classical.noise(point, weights):
            ahead = Point(point.problem, classical.clipped(point.problem, 2 * point.x - base.x))
            if ahead.defined and ahead.differentiable:
                self._on_trial = True
                return ahead
        return point

    def retreat(self) -> Point | None:
        """At a dead end: the point before the last move, if that has not been judged yet."""
        on_trial, self._on_trial = self._on_trial, False
        return self._base if on_trial else None
