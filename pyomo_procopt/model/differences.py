"""Derivatives of black boxes that give none."""

from collections.abc import Callable, Sequence

import numpy as np

from pyomo_procopt._arrays import Floats

_RELATIVE_STEP = 6e-6  # the cube root of the machine precision balances the two errors

#: What user code raises outside its range. Anything else is a fault, and is left to propagate.
OUT_OF_RANGE = (ArithmeticError, ValueError)


def central(function: Callable[[Floats], Floats], point: Floats, along: Sequence[int]) -> Floats:
    """One row of slopes for each coordinate in `along`; one-sided where a side is undefined."""
    slopes = []
    for k in along:
        step = np.zeros(len(point))
        size = abs(point[k])
        step[k] = _RELATIVE_STEP * (size if size > 1e-2 else 1e-2)
        ahead, behind, width = function(point + step), function(point - step), 2 * step[k]
        if not np.isfinite(behind).all():
            behind, width = function(point), step[k]
        elif not np.isfinite(ahead).all():
            ahead, width = function(point), step[k]
        slopes.append((ahead - behind) / width)
    return np.array(slopes)
