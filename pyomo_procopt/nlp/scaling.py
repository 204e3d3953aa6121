"""Scaling factors from the size of the derivatives at one point."""

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.nlp.problem import Problem, Scaling

_SMALLEST_FACTOR = 1e-8


def unit_scaling(problem: Problem) -> Scaling:
    return Scaling(1.0, np.ones(len(problem.x_lower)), np.ones(len(problem.c_lower)))


def gradient_based(problem: Problem, x: Floats, given: Scaling, largest: float) -> Scaling:
    """`given`, with the objective and each row scaled down until no slope exceeds `largest`."""
    gradient, jacobian = problem.derivatives(x)
    pattern = problem.jacobian_pattern
    weight = np.where(problem.x_lower == problem.x_upper, 0.0, 1.0 / given.x)
    slopes = np.empty(len(given.c) + 1)
    with np.errstate(invalid="ignore"):
        slopes[0] = np.fmax.reduce(np.abs(gradient * weight), initial=0.0) * given.objective
        slopes[1:] = pattern.row_maxima(jacobian * weight[pattern.cols], len(given.c)) * given.c
    slopes[np.isinf(slopes)] = largest
    factors = np.maximum(largest / np.maximum(slopes, largest), _SMALLEST_FACTOR)
    return Scaling(given.objective * float(factors[0]), given.x, given.c * factors[1:])
