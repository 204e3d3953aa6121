"""Derivatives of black boxes that give none."""

from collections.abc import Callable, Sequence

import numpy as np

from pyomo_procopt._arrays import Floats

_RELATIVE_STEP = 6e-6  # the cube root of the machine precision balances the two errors
_SMALL = 1e-2

#: What user code raises outside its range. Anything else is a fault, and is left to propagate.
OUT_OF_RANGE = (ArithmeticError, ValueError)


def central(function: Callable[[Floats], Floats], point: Floats, along: Sequence[int]) -> Floats:
    """One row of slopes for each coordinate in `along`."""
    slopes = []
    for k in along:
        size = abs(point[k])
        slope, _ = _difference(function, point, k, _RELATIVE_STEP * max(size, _SMALL))
        if 0 < size < 1e-2 * _SMALL:  # a trace fraction, or a large quantity that happens to be 0?
            fine, noise = _difference(function, point, k, _RELATIVE_STEP * size)
            slope = np.where(np.abs(slope - fine) <= noise, slope, fine)
        slopes.append(slope)
    return np.array(slopes)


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
