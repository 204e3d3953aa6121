"""How large the variables and the terms of each row are at a point."""

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.nlp.problem import Problem

#: A smaller value is taken for a zero, which says nothing about a variable's size.
_NEGLIGIBLE = 1e-7


def variable_sizes(x: Floats) -> Floats:
    return np.where(np.abs(x) > _NEGLIGIBLE, np.abs(x), 1.0)


def slopes(problem: Problem, x: Floats) -> Floats:
    """The entries of the Jacobian, with 0 for those that are undefined."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(problem.derivatives(x)[1], posinf=0.0, neginf=0.0)


def row_sizes(problem: Problem, x: Floats) -> Floats:
    """The most that a row changes, to first order, if one variable changes by its own size."""
    pattern = problem.jacobian_pattern
    terms = slopes(problem, x) * variable_sizes(x)[pattern.cols]
    largest = pattern.row_maxima(terms, len(problem.c_lower))
    return np.where(largest > 1e-30, np.minimum(largest, 1e30), 1.0)
