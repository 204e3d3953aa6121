"""Derivatives of black boxes that give none."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from pyomo_procopt._arrays import Floats

_RELATIVE_STEP = 6e-6  # the cube root of the machine precision balances the two errors
_SMALL = 1e-2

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
            fine, noise = _difference(function, point, k, _RELATIVE_STEP * size)
            slope = np.where(np.abs(slope - fine) <= noise, slope, fine)
        slopes.append(slope)
    return np.array(slopes)


def _through_noise(
    function: Callable[[Floats], Floats], point: Floats, k: int, centre: Floats, noise: float
) -> Floats:
    """The best step is near noise^(1/3) times the length over which the function changes. That
    length is first taken from x, and cut if the function bends much within the step."""
    step = np.zeros(len(point))
    step[k] = noise ** (1 / 3) * max(abs(point[k]), 1.0)
    ahead, behind = function(point + step), function(point - step)
    excess = np.max(np.abs(ahead - 2 * centre + behind)) / noise ** (2 / 3)
    if excess <= 4:
        return (ahead - behind) / (2 * step[k])
    return _difference(function, point, k, step[k] / np.sqrt(excess if excess < 1e4 else 1e4))[0]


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
