"""Problems that leave nothing to choose."""

import math

import numpy as np

from pyomo_procopt.methods.options import CommonOptions
from pyomo_procopt.methods.result import Result, Status
from pyomo_procopt.nlp.problem import Multipliers, Problem, violations
from pyomo_procopt.nlp.scaling import unit_scaling
from pyomo_procopt.nlp.standard import StandardForm


def tolerance(options: CommonOptions) -> float:
    """How far a row that no variable can move may be outside its bounds."""
    return min(options.constr_viol_tol, max(options.tol, options.acceptable_tol))


def solve(problem: Problem, options: CommonOptions) -> Result | None:
    """None unless every variable is pinned by its bounds."""
    if np.count_nonzero(problem.x_lower != problem.x_upper) > len(problem.definitions.cols):
        return None
    f, c = problem.values(problem.x_start)
    violated = violations(c, problem.c_lower, problem.c_upper) > tolerance(options)
    status = Status.INFEASIBLE if violated.any() else Status.OPTIMAL
    if not (math.isfinite(f) and np.isfinite(c).all()):
        status = Status.UNDEFINED_AT_START
    form = StandardForm(problem, unit_scaling(problem))
    y, zeros = violated * np.where(c > problem.c_upper, 1.0, -1.0), np.zeros(len(form.x_start))
    multipliers = form.multipliers_to_original(
        form.x_start, Multipliers(y.astype(float), zeros, zeros), not y.any()
    )
    return Result(status, problem.x_start, multipliers, 0)
