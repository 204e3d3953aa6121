"""Tell an unbounded problem from iterates that merely run away."""

import math

import numpy as np

from pyomo_procopt.methods.iterate import Point
from pyomo_procopt.methods.result import Status
from pyomo_procopt.nlp.standard import StandardForm

FIRST_PROBE = 1e10
_HOPELESS_OBJECTIVE = -1e50


class Divergence:
    """Far out, a violation of 1 is lost in rounding. So a problem is only called unbounded if some
    iterate has been `feasible` outright."""

    def __init__(self, form: StandardForm, start: Point, limit: float) -> None:
        self._form, self._start, self._limit = form, start, limit
        self._verdict = Status.DIVERGED
        self._next_probe = FIRST_PROBE

    def check(self, point: Point, largest_entry: float, feasible: bool) -> Status | None:
        if feasible and largest_entry <= FIRST_PROBE:
            self._verdict = Status.UNBOUNDED
        if largest_entry <= min(self._next_probe, self._limit) and point.f > _HOPELESS_OBJECTIVE:
            return None
        sizes = np.abs(point.x)
        sizes[self._form.definitions.cols] = sizes[self._form.n_own :] = 0.0
        size, falling = sizes.max(), point.f < self._start.f - 1.0
        if size > self._limit or point.f <= _HOPELESS_OBJECTIVE:
            return self._verdict if falling and _nearly_feasible(point) else Status.DIVERGED
        if size > self._next_probe:
            self._next_probe = 10 * size
            if falling and _nearly_feasible(point) and self._ray_is_unbounded(point, size):
                return self._verdict
        return None

    def restart(self) -> None:
        self._next_probe = FIRST_PROBE

    def _ray_is_unbounded(self, point: Point, size: float) -> bool:
        """Regularised steps may never reach the limit. So follow the way that the iterates have
        come, a decade at a time: it must stay feasible, and gain about as much in every decade."""
        form, ray = self._form, point.x - self._start.x
        ray[np.abs(ray) < 1e-7 * size] = 0.0
        origin, gain = point.x, 1e-6 * max(1.0, abs(point.f))
        for decade in range(1, 2 + math.ceil(math.log10(min(self._limit, 1e100) / size))):
            x = origin + (10.0**decade - 1.0) * ray
            if (x < form.x_lower).any() or (x > form.x_upper).any():
                return False
            ahead = Point(form, x)
            if not (ahead.defined and point.f - ahead.f > 0.9 * gain and _nearly_feasible(ahead)):
                return False
            point, gain = ahead, point.f - ahead.f
        return True


def _nearly_feasible(point: Point) -> bool:
    """Relative to the size of each row's terms, which is all that such large numbers allow."""
    return bool((np.abs(point.c) <= 1e-6 * point.row_sizes() + 1e-4).all())
