"""Estimates of w = Z' W Y p_Y, where W is the Hessian of the Lagrangian (section 1)."""

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.methods.rsqp.subproblem import multipliers
from pyomo_procopt.methods.rsqp.subspaces import Subspaces

_DIFFERENCE_STEP = 1e-4


class NoCrossTerm:
    def estimate(self, spaces: Subspaces, step: Floats, size: float, forces: Floats) -> Floats:
        """For a range step of this relative size. `forces` are those of the last QP."""
        return np.zeros(spaces.z.shape[1])

    def update(self, x: Floats, moved: Floats, change: Floats) -> None:
        """The reduced gradient has changed so much while the variables moved from x."""

    def reset(self) -> None:
        """The basis has changed."""


class Differences(NoCrossTerm):
    """From one more evaluation of the derivatives, a little way along the range step."""

    def estimate(self, spaces: Subspaces, step: Floats, size: float, forces: Floats) -> Floats:
        share = min(1.0, _DIFFERENCE_STEP / size)
        return spaces.gradient_change(share * step, multipliers(spaces, forces)) / share


class Broyden(NoCrossTerm):
    """From a secant approximation of Z' W, which costs no evaluation."""

    _matrix: Floats | None = None

    def estimate(self, spaces: Subspaces, step: Floats, size: float, forces: Floats) -> Floats:
        return np.zeros(spaces.z.shape[1]) if self._matrix is None else self._matrix @ step

    def update(self, x: Floats, moved: Floats, change: Floats) -> None:
        if self._matrix is None:
            self._matrix = np.zeros((len(change), len(x)))
        weighted = moved / (1.0 + np.abs(x)) ** 2
        if (length := weighted @ moved) > 0:
            self._matrix += np.outer(change - self._matrix @ moved, weighted / length)

    def reset(self) -> None:
        self._matrix = None


CROSS_TERMS = {"none": NoCrossTerm, "differences": Differences, "broyden": Broyden}
