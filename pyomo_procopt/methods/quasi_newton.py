"""Quasi-Newton updates."""

from collections import deque

import numpy as np

from pyomo_procopt._arrays import Floats


class LimitedMemoryBFGS:
    """B = sigma I + V V' - U U' from the last few steps (Nocedal and Wright 2006, 7.2)."""

    def __init__(self, history: int) -> None:
        self._pairs: deque[tuple[Floats, Floats]] = deque(maxlen=history)
        self._skipped = 0
        self.sigma = 1.0

    def update(self, step: Floats, change: Floats) -> None:
        """Take a step and the change in the gradient along it, if they show positive curvature."""
        curvature, length = step @ change, step @ step
        if curvature > 1e-8 * np.sqrt(length * (change @ change)):
            self._pairs.append((step, change))
            self.sigma, self._skipped = min(max(curvature / length, 1e-8), 1e8), 0
        else:
            self._skipped += 1
            if self._skipped > 2:  # what is stored no longer describes this region
                self._pairs.clear()
                self.sigma, self._skipped = 1.0, 0

    def low_rank(self, size: int) -> tuple[Floats, Floats]:
        """Rows w and signs, such that B = sigma I + the sum of sign w w'."""
        rows, signs = np.empty((2 * len(self._pairs), size)), np.tile([1.0, -1.0], len(self._pairs))
        used = 0
        for step, change in self._pairs:
            image = self.sigma * step + (signs[:used] * (rows[:used] @ step)) @ rows[:used]
            if (curvature := step @ image) > 0:
                rows[used] = change / np.sqrt(step @ change)
                rows[used + 1] = image / np.sqrt(curvature)
                used += 2
        return rows[:used], signs[:used]
