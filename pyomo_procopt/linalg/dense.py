"""LU of small dense matrices, as kernels that other kernels can call. It skips zeros."""

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt._jit import lean_kernel


@lean_kernel
def factor(matrix: Floats, row_scale: Floats, pivots: Ints) -> bool:
    """In place, with equilibrated rows and partial pivoting. Returns False if it is singular."""
    size = len(pivots)
    for i in range(size):
        largest = 0.0
        for j in range(size):
            largest = max(largest, abs(matrix[i, j]))
        if largest == 0.0:
            return False
        row_scale[i] = 1.0 / largest
        for j in range(size):
            matrix[i, j] *= row_scale[i]
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            best = i if abs(matrix[i, k]) > abs(matrix[best, k]) else best
        if matrix[best, k] == 0.0:
            return False
        pivots[k] = best
        for j in range(size):
            matrix[k, j], matrix[best, j] = matrix[best, j], matrix[k, j]
        for i in range(k + 1, size):
            if matrix[i, k] != 0.0:
                multiple = matrix[i, k] = matrix[i, k] / matrix[k, k]
                for j in range(k + 1, size):
                    matrix[i, j] -= multiple * matrix[k, j]
    return True


@lean_kernel
def solve(factors: Floats, row_scale: Floats, pivots: Ints, rhs: Floats, x: Floats) -> None:
    size = len(pivots)
    for i in range(size):
        x[i] = rhs[i] * row_scale[i]
    for i in range(size):
        total, x[pivots[i]] = x[pivots[i]], x[i]
        for j in range(i):
            total -= factors[i, j] * x[j]
        x[i] = total
    for i in range(size - 1, -1, -1):
        total = x[i]
        for j in range(i + 1, size):
            total -= factors[i, j] * x[j]
        x[i] = total / factors[i, i]
