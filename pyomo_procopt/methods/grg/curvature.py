"""The reduced Hessian Z'HZ, and the direction that it gives."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import coo_matrix

from pyomo_procopt._arrays import Floats
from pyomo_procopt.methods.ip.curvature import ExactHessian, LimitedMemory
from pyomo_procopt.methods.iterate import Iterate
from pyomo_procopt.nlp.problem import Problem

#: From an iterate and Z to Z'HZ.
ReducedHessian = Callable[[Iterate, Floats], Floats]

_HISTORY = 20


def reduced_hessian(problem: Problem, approximation: str) -> ReducedHessian:
    exact = approximation == "exact" and not problem.opaque_blocks
    source = ExactHessian(problem) if exact else LimitedMemory(problem, _HISTORY)
    rows, cols = source.pattern
    share, shape = np.where(rows == cols, 0.5, 1.0), (len(problem.x_lower),) * 2

    def project(iterate: Iterate, z: Floats) -> Floats:
        entries, low_rank = source.at(iterate)
        half = z.T @ (coo_matrix((share * entries, (rows, cols)), shape=shape) @ z)
        if low_rank is None:
            return half + half.T
        images = low_rank[0] @ z
        return half + half.T + (images.T * low_rank[1]) @ images

    return project


def newton_direction(hessian: Floats, gradient: Floats, radius: float) -> Floats:
    """Curvature counts by its size, and as at least what keeps the step within about `radius`."""
    curvatures, axes = np.linalg.eigh(np.nan_to_num(hessian, posinf=0.0, neginf=0.0))
    slopes = gradient @ axes
    least = (np.abs(slopes) + 1e-2 * np.abs(slopes).max()) / radius + 1e-300
    return axes @ (-slopes / np.maximum(np.abs(curvatures), least))
