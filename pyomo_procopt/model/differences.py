"""Derivatives of black boxes that give none."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from pyomo_procopt._arrays import Floats

_RELATIVE_STEP = 6e-6  # the cube root of the machine precision balances the two errors
_SMALL = 1e-2
_MOST_LENGTHS = 6

#: What user code raises outside its range. Anything else is a fault, and is left to propagate.
OUT_OF_RANGE = (ArithmeticError, ValueError)

_noise = ContextVar("noise", default=0.0)


@contextmanager
def noise_level(level: float) -> Iterator[None]:
    """Within this, steps are chosen for functions with errors of that size."""
    token = _noise.set(level)
    try:
        yield
    finally:
        _noise.reset(token)


def central(function: Callable[[Floats], Floats], point: Floats, along: Sequence[int]) -> Floats:
    """One row of slopes for each coordinate in `along`."""
    if (noise := _noise.get()) > 1e-15:
        centre = function(point)
        return np.array([_through_noise(function, point, k, centre, noise) for k in along])
    slopes = []
    for k in along:
        size = abs(point[k])
        slope, _ = _difference(function, point, k, _RELATIVE_STEP * max(size, _SMALL))
        if 0 < size < 1e-2 * _SMALL:  # a trace fraction, or a large quantity that happens to be 0?
            fine, rounding = _difference(function, point, k, _RELATIVE_STEP * size)
            slope = np.where(np.abs(slope - fine) <= rounding, slope, fine)
        slopes.append(slope)
    return np.array(slopes)


def _through_noise(
    function: Callable[[Floats], Floats], point: Floats, k: int, centre: Floats, noise: float
) -> Floats:
    """The best step is near noise^(1/3) times the length over which the function changes. That
    length is first taken from x, and cut while the function bends much within the step."""
    length = noise ** (1 / 3) * max(abs(point[k]), 1.0)
    for _ in range(_MOST_LENGTHS):
        slope, bend = _parabola(function, point, k, centre, length)
        if (excess := np.max(np.abs(bend)) / noise ** (2 / 3)) <= 4:
            break
        length /= np.sqrt(np.fmin(excess, 1e4))
    return slope


def _parabola(
    function: Callable[[Floats], Floats], point: Floats, k: int, centre: Floats, length: float
) -> tuple[Floats, Floats]:
    """Slopes and second differences from three points, on one side if the other is undefined."""
    step = np.zeros(len(point))
    step[k] = length
    near = {side: function(point + side * step) for side in (1, -1)}
    for side in (1, -1):
        if not np.isfinite(near[-side]).all():
            bend = function(point + 2 * side * step) - 2 * near[side] + centre
            return side * (near[side] - centre - bend / 2) / length, bend
    return (near[1] - near[-1]) / (2 * length), near[1] - 2 * centre + near[-1]


def _difference(
    function: Callable[[Floats], Floats], point: Floats, k: int, length: float
) -> tuple[Floats, Floats]:
    """The slopes, one-sided if a side is undefined, and a bound on their rounding errors."""
    step = np.zeros(len(point))
    step[k] = length
    ahead, behind, width = function(point + step), function(point - step), 2 * length
    if not np.isfinite(behind).all():
        behind, width = function(point), length
    elif not np.isfinite(ahead).all():
        ahead, width = function(point), length
    return (ahead - behind) / width, 1e-14 * np.maximum(np.abs(ahead), 1.0) / width
