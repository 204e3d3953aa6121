"""The BFGS approximation of Z' W Z, held as its inverse Cholesky factor (section 3.3)."""

import math

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.linalg.sparse import dot
from pyomo_procopt.methods.rsqp.subspaces import Subspaces
from pyomo_procopt.qp.dual_factor import root_times, transformed, update_bfgs

_MOST_SHRINKING, _SHORT = 0.1, 0.25
_FIRST_STEP = 0.5  # of the steepest decision, relative to its size


class ReducedHessian:
    def __init__(self, factor: Floats, updates: int = 0) -> None:
        self.factor, self.updates = factor, updates

    def times(self, weight: float) -> "ReducedHessian":
        return ReducedHessian(self.factor / math.sqrt(weight), self.updates)

    @staticmethod
    def first(spaces: Subspaces) -> "ReducedHessian":
        """A multiple of the identity in relative changes of the decisions."""
        point = spaces.point
        sizes = np.maximum(1.0, np.abs(point.x[spaces.basis.decisions]))
        slope = np.abs(point.derivatives[0] @ spaces.z * sizes).max(initial=0.0)
        return ReducedHessian(
            np.diag(
                sizes * math.sqrt(_FIRST_STEP / max(slope, 1e-2 * spaces.form.automatic_factor))
            )
        )

    def update(self, step: Floats, change: Floats, alpha: float) -> None:
        """The first pair sets the scale, and later ones shrink a matrix that is too large, which
        BFGS is slow to correct (Al-Baali 1998). In a plane, two updates renew it anyway."""
        root = root_times(self.factor, step)
        ratio = dot(step, change) / (dot(root, root) or math.inf)
        if alpha < _SHORT and ratio < 1.0:  # damping would lengthen a step that was too long
            self.factor = self.factor * math.sqrt(max(alpha / _SHORT, _MOST_SHRINKING))
            self.updates += 1
            return
        if not self.updates and 1e-8 < ratio < 1e12:
            self.factor = self.factor / math.sqrt(ratio)
        elif 0.0 < ratio < 1.0 and len(step) > 2:
            self.factor = self.factor / math.sqrt(max(ratio, _MOST_SHRINKING))
        self.updates += 1
        update_bfgs(self.factor, step, change)

    def carried(self, change: Floats) -> "ReducedHessian | None":
        """For new decisions that move by `change @ p`; None if they do not span the old ones."""
        factor = transformed(self.factor, change)
        regular = np.abs(factor.diagonal()) > 1e-12 * np.abs(factor).max(axis=0, initial=0.0)
        return ReducedHessian(factor, self.updates) if regular.all() else None
