"""Quasi-Newton updates: in low-rank form, and of dense matrices that are stored by rows."""

import math
from collections import deque

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt._jit import lean_kernel, lean_vector_kernel
from pyomo_procopt.linalg.sparse import dot

# Janka (2015), Table 9.2
_TAU_COL, _EPSILON_COL, EPSILON_QN, EPSILON_SR1 = 1e4, 0.1, 1e-14, 1e-8


class LimitedMemoryBFGS:
    """B = sigma I + V V' - U U' from the last few steps (Nocedal and Wright 2006, 7.2)."""

    def __init__(self, history: int) -> None:
        self._pairs: deque[tuple[Floats, Floats]] = deque(maxlen=history)
        self._skipped = 0
        self.sigma = 1.0

    def update(self, step: Floats, change: Floats) -> None:
        """Take a step and the change in the gradient along it, if they show positive curvature."""
        curvature, length = float(step @ change), float(step @ step)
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


@lean_kernel
def update_sr1(matrix: Floats, step: Floats, change: Floats, image: Floats) -> None:
    """Janka (2015), eq. 7.2. `image` comes as the matrix times the step, and is overwritten."""
    for i in range(len(step)):
        image[i] = change[i] - image[i]
    denominator, miss = dot(image, step), dot(image, image)
    large = abs(denominator) > EPSILON_SR1 * math.sqrt(miss * dot(step, step))
    if large and miss > EPSILON_QN**2 * dot(change, change) and abs(denominator) > 1e-100:
        _add_outer(matrix, 1.0 / denominator, image)


@lean_kernel
def update_bfgs(
    matrix: Floats,
    step: Floats,
    change: Floats,
    image: Floats,
    damped: Floats,
    selective: bool,
    previous: float,
) -> float:
    """Janka (2015), eq. 7.9 with Powell's damping, after the `selective` sizing of eq. 7.12.

    `image` comes as the matrix times the step. `previous` is the curvature along the last step,
    or 0, and that along this one is returned.
    """
    ss, sbs, sy = dot(step, step), dot(step, image), dot(step, change)
    if ss <= EPSILON_QN**2 or sbs <= EPSILON_QN * ss:
        return previous
    if selective and previous > 0.0:
        largest = 0.0
        for value in step:
            largest = max(largest, abs(value))
        weight = min(0.5, _TAU_COL * largest)
        past = (1.0 - weight) * previous
        factor = (past + weight * max(sy, 0.2 * sbs) / ss) / (past + weight * sbs / ss)
        if _EPSILON_COL < factor < 1.0:
            for k in range(len(matrix)):
                matrix[k] *= factor
            for i in range(len(step)):
                image[i] *= factor
            sbs *= factor
    theta = 0.8 * sbs / (sbs - sy) if sy < 0.2 * sbs else 1.0
    for i in range(len(step)):
        damped[i] = theta * change[i] + (1.0 - theta) * image[i]
    sy = theta * sy + (1.0 - theta) * sbs
    _add_outer(matrix, -1.0 / sbs, image)
    _add_outer(matrix, 1.0 / sy, damped)
    return sy / ss


@lean_vector_kernel
def multiply(matrix: Floats, vector: Floats, product: Floats) -> None:
    size = np.uint64(len(vector))
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += matrix[i * size + j] * vector[j]
        product[i] = total


@lean_vector_kernel
def _add_outer(matrix: Floats, weight: float, vector: Floats) -> None:
    size = np.uint64(len(vector))
    for i in range(size):
        scaled = weight * vector[i]
        for j in range(size):
            matrix[i * size + j] += scaled * vector[j]
