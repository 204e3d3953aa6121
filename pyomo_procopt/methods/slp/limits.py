"""The trust region: a move limit for each variable."""

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.methods.classical import ROUNDING
from pyomo_procopt.nlp.standard import StandardForm

_NARROWEST = 1e-4  # no limit falls below this share of the longest move


class MoveLimits:
    """A limit grows while its variable keeps pressing one way, and shrinks when it turns back.

    Variables that enter linearly cause no error, so theirs only grow; slacks and defined
    variables have none.
    """

    def __init__(self, problem: StandardForm, x: Floats, first: float) -> None:
        self._curved = problem.nonlinear.copy()
        self._curved[problem.definitions.cols] = False
        self.sizes = np.where(self._curved, first, 1e3 * first) * np.maximum(1.0, np.abs(x))
        self.sizes[problem.definitions.cols] = self.sizes[problem.n_own :] = np.inf
        self._last = np.zeros(len(x))

    @property
    def unit(self) -> float:
        """The size of a typical step, if that is below 1."""
        return min(1.0, float(self.sizes[self._curved].max(initial=0.0)) or 1.0)

    def adapt(self, x: Floats, d: Floats, good: bool) -> None:
        """After the step d was accepted."""
        turn, pressing = np.sign(d) * self._last, np.abs(d) >= 0.99 * self.sizes
        self.sizes[pressing & (turn > 0) & self._curved] *= 1.5 if good else 1.2
        self.sizes[pressing & ~self._curved] *= 10.0
        self.sizes[(turn < 0) & self._curved] *= 0.5
        self._last = np.sign(d)
        scale = np.maximum(1.0, np.abs(x))
        widest = (np.abs(d) / scale)[self._curved].max(initial=0.0)
        self.sizes = np.maximum(self.sizes, max(_NARROWEST * widest, ROUNDING) * scale)

    def shrink(self, x: Floats, d: Floats) -> bool:
        """After the step d was refused. Returns whether there is room left for another."""
        used = (np.abs(d) / self.sizes)[self._curved].max(initial=0.0)
        self.sizes[self._curved] *= 0.5 * (min(used, 1.0) or 1.0)
        return bool(used and (self.sizes > ROUNDING * (1e-6 + np.abs(x)))[self._curved].any())
