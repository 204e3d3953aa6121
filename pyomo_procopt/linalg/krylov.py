"""Flexible GMRES (Saad 1993) on the true matrix, preconditioned by its shifted factorisation."""

import math

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt._jit import lean_kernel, lean_vector_kernel
from pyomo_procopt.linalg.ldl import substitute
from pyomo_procopt.linalg.sparse import dot
from pyomo_procopt.linalg.symbolic import Factor, Matrix

#: A residual this small beside the solution is rounding error, and no iteration removes it.
_ROUNDING = 1e-15


@lean_kernel
def multiply(matrix: Matrix, values: Floats, x: Floats, out: Floats) -> None:
    starts, rows = matrix
    for j in range(len(x)):
        out[j] = 0.0
    for j in range(len(x)):
        own = x[j]
        total = out[j] + values[starts[j]] * own
        for k in range(np.uint64(starts[j] + 1), np.uint64(starts[j + 1])):
            total += values[k] * x[rows[k]]
            out[rows[k]] += values[k] * own
        out[j] = total


@lean_vector_kernel
def _update(target: Floats, keep: float, weight: float, source: Floats) -> None:
    for i in range(len(target)):
        target[i] = keep * target[i] + weight * source[i]


@lean_kernel
def solve(
    matrix: Matrix,
    factor: Factor,
    values: Floats,
    lower: Floats,
    pivots: Floats,
    rhs: Floats,
    tolerance: float,
    x: Floats,
    basis: Floats,
    small: Floats,
) -> tuple[float, int, bool]:
    """Solve A x = rhs. Returns the true relative residual, the number of extra solves, and
    whether a negative Ritz value turned up: a sign that A and its factors differ in inertia.

    With room for k steps, `basis` has 2 k + 1 rows: the Arnoldi vectors, each followed by its
    preconditioned image. `small` has k + 3 rows of k + 1: the Hessenberg columns, then the
    rotations and the rotated right-hand side.
    """
    most = len(basis) // 2
    cosines, sines, reduced = small[most], small[most + 1], small[most + 2]
    for i in range(len(x)):
        x[i] = rhs[i]
    size = math.sqrt(dot(rhs, rhs))
    if size == 0.0:
        return 0.0, 0, False
    substitute(factor, lower, pivots, x)
    used, reflected = 0, False
    while True:
        multiply(matrix, values, x, basis[0])
        _update(basis[0], -1.0, 1.0, rhs)
        residual = math.sqrt(dot(basis[0], basis[0]))
        goal = max(tolerance * size, _ROUNDING * math.sqrt(dot(x, x)))
        if not residual > goal or used >= most:
            return residual / size, used, reflected
        _update(basis[0], 1.0 / residual, 0.0, rhs)
        reduced[0], steps = residual, 0
        while used < most and abs(reduced[steps]) > 0.5 * goal:
            vector, image, fresh = basis[2 * steps], basis[2 * steps + 1], basis[2 * steps + 2]
            for i in range(len(x)):
                image[i] = vector[i]
            substitute(factor, lower, pivots, image)
            multiply(matrix, values, image, fresh)
            column = small[steps]
            for k in range(steps + 1):
                column[k] = dot(fresh, basis[2 * k])
                _update(fresh, 1.0, -column[k], basis[2 * k])
            length = math.sqrt(dot(fresh, fresh))
            _update(fresh, 1.0 / max(length, 1e-300), 0.0, rhs)
            for k in range(steps):
                above = cosines[k] * column[k] + sines[k] * column[k + 1]
                column[k + 1] = cosines[k] * column[k + 1] - sines[k] * column[k]
                column[k] = above
            reflected |= column[steps] < 0.0  # the sign of the Hessenberg determinant
            radius = math.sqrt(column[steps] * column[steps] + length * length)
            cosines[steps], sines[steps] = column[steps] / radius, length / radius
            column[steps] = radius
            reduced[steps + 1] = -sines[steps] * reduced[steps]
            reduced[steps] *= cosines[steps]
            steps += 1
            used += 1
        for back in range(steps):
            k = steps - 1 - back
            weight = reduced[k] / small[k, k]
            for above_k in range(k):
                reduced[above_k] -= weight * small[k, above_k]
            _update(x, 1.0, weight, basis[2 * k + 1])
