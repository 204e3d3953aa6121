"""A positive definite matrix B = L L', held as K = inverse(L): Schmid and Biegler (1993), 3.3."""

import math

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt._jit import kernel, lean_vector_kernel
from pyomo_procopt.linalg.sparse import dot

_DAMPING = 0.2  # Powell (1978)


def inverse_factor(hessian: Floats) -> Floats:
    return np.ascontiguousarray(np.tril(np.linalg.inv(np.linalg.cholesky(hessian))))


def transformed(factor: Floats, change: Floats) -> Floats:
    """The factor for the variables `change @ p`, in which the quadratic form stays the same."""
    return np.flip(np.linalg.qr(np.flip(factor @ change.T), mode="r")).copy()


@lean_vector_kernel
def rotate(first: Floats, second: Floats, cos: float, sin: float) -> None:
    for j in range(len(first)):
        first[j], second[j] = cos * first[j] + sin * second[j], cos * second[j] - sin * first[j]


@kernel
def root_times(factor: Floats, step: Floats) -> Floats:
    """L' step, whose squared length is the curvature along the step."""
    root = step.copy()
    for i in range(len(root) - 1, -1, -1):
        root[i] /= factor[i, i]
        for j in range(i):
            root[j] -= factor[i, j] * root[i]
    return root


@kernel
def update_bfgs(factor: Floats, step: Floats, change: Floats) -> None:
    """The damped BFGS update, in place and in O(n^2): eq. 3.3.2.

    With s the step and y the change of the gradient, K becomes K + u s', where
    u = L' s / sqrt(s'y s'Bs) - K y / s'y. Givens rotations make that triangular again.
    """
    n, root = len(step), root_times(factor, step)
    predicted, found = dot(root, root), dot(step, change)
    if not (0.0 < predicted < math.inf and abs(found) < math.inf):
        return
    share = 1.0
    if found < _DAMPING * predicted:
        share, found = (1.0 - _DAMPING) * predicted / (predicted - found), _DAMPING * predicted
    u = np.empty(n)
    for i in range(n):
        damped = share * dot(factor[i], change) + (1.0 - share) * root[i]
        u[i] = root[i] / (math.sqrt(found) * math.sqrt(predicted)) - damped / found
    for i in range(n - 1):  # gather u in its last entry; that fills the superdiagonal
        if u[i] != 0.0:
            length = math.hypot(u[i], u[i + 1])
            rotate(factor[i + 1][: i + 2], factor[i][: i + 2], u[i + 1] / length, u[i] / length)
            u[i + 1] = length
    for j in range(n):
        factor[n - 1, j] += u[n - 1] * step[j]
    for i in range(n - 1, 0, -1):
        above = factor[i - 1, i]
        if above != 0.0:
            length = math.hypot(above, factor[i, i])
            rotate(
                factor[i][: i + 1], factor[i - 1][: i + 1], factor[i, i] / length, above / length
            )
            factor[i - 1, i] = 0.0
