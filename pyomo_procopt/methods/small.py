"""The Newton method of `square` for small systems, in one kernel and without tapes.

It takes the same steps, and reports only a clear success. Whatever else happens, the caller starts
again in the general way, which then finds the cause.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt._jit import kernel, lean_kernel
from pyomo_procopt._timing import timed
from pyomo_procopt.linalg import dense as lu
from pyomo_procopt.methods import damping
from pyomo_procopt.methods.divergence import FIRST_PROBE
from pyomo_procopt.methods.iterate import ROUNDED_FROM, ROUNDING, one_norm
from pyomo_procopt.methods.monitor import Row, Step
from pyomo_procopt.methods.options import CommonOptions
from pyomo_procopt.nlp.problem import pushed
from pyomo_procopt.nlp.scaling import START_PUSH, factor_for
from pyomo_procopt.tape import dense
from pyomo_procopt.tape.dense import Dense

_MOST_LOGGED = 1000


class System(NamedTuple):
    """rows = right_side within bounds. `solve` overwrites all but `rows` and `right_side`."""

    rows: Dense
    right_side: Floats
    x: Floats
    lower: Floats
    upper: Floats
    x_scale: Floats
    c_scale: Floats


class _Limits(NamedTuple):
    tol: float
    unscaled_tol: float
    steepest: float  # of gradient-based scaling
    max_step: float
    largest_x: float


@timed("method")
def solve(system: System, options: CommonOptions) -> Floats | None:
    """Leaves the root in `system.x`, and returns the log of its iterates, for `rows_of`."""
    max_step = getattr(options, "max_step", math.inf)
    scales = options.nlp_scaling_method == "gradient-based"
    limits = _Limits(
        options.tol,
        options.constr_viol_tol,
        options.nlp_scaling_max_gradient if scales else math.inf,
        max_step,
        min(options.diverging_iterates_tol, FIRST_PROBE),
    )
    log = np.empty((min(damping.most_points(max_step), options.max_iter + 1, _MOST_LOGGED), 4))
    count = _newton(system, limits, log)
    return log[:count] if count else None


def rows_of(log: Floats, objective: float, x: Floats) -> list[Row]:
    """For the iteration table. Each has the last point as its x."""
    steps = (
        (violation, Step(0.0, size, 0.0, alpha, alpha, "n", int(trials)) if trials else Step())
        for violation, size, alpha, trials in log.tolist()
    )
    return [Row(k, False, objective, error, 0.0, step, x) for k, (error, step) in enumerate(steps)]


@kernel
def _newton(system: System, limits: _Limits, log: Floats) -> int:
    """The number of iterates, the start included; 0 on giving up."""
    x, lower, upper, n = system.x, system.lower, system.upper, len(system.x)
    vectors, matrices = np.empty((7, n)), np.empty((2, n, n))
    c, d, following, row_scale = vectors[0], vectors[1], vectors[2], vectors[3]
    trial, trial_c, unscaled = vectors[4], vectors[5], vectors[6]
    jacobian, factors, pivots = matrices[0], matrices[1], np.empty(n, np.int64)
    work = np.empty(dense.work_size(system.rows))
    _scale(system, limits.steepest, trial, unscaled, c, jacobian, work)
    theta = _evaluate(system, x, unscaled, c)
    if not (math.isfinite(theta) and _differentiate(system, jacobian, work)):
        return 0
    size = alpha = 0.0
    trials = damped_run = extra = 0
    for iteration in range(len(log)):
        error, violation, largest = _errors(x, c, system.c_scale, jacobian)
        log[iteration, 0], log[iteration, 1] = violation, size
        log[iteration, 2], log[iteration, 3] = alpha, trials
        solved = error <= limits.tol and violation <= limits.unscaled_tol
        for i in range(n):
            for j in range(n):
                factors[i, j] = jacobian[i, j]
        regular = lu.factor(factors, row_scale, pivots)
        if regular:
            lu.solve(factors, row_scale, pivots, c, d)
        if solved and (
            theta <= 1e-30
            or (not iteration and not regular)
            or damping.is_negligible(x, following if iteration else d)
        ):
            for j in range(n):
                x[j] /= system.x_scale[j]
            return iteration + 1
        extra += solved or extra > 0
        hopeless = damped_run > damping.MOST_DAMPED_STEPS or extra > damping.MOST_EXTRA_STEPS
        if hopeless or not regular or largest > limits.largest_x:
            return 0
        (alpha, size), trials, halvings = (
            damping.first_length(x, lower, upper, d, limits.max_step),
            0,
            0,
        )
        while alpha:
            trials += 1
            damping.move(x, lower, upper, d, alpha, trial)
            after = _evaluate(system, trial, unscaled, trial_c)
            lu.solve(factors, row_scale, pivots, trial_c, following)
            if (
                math.isfinite(after)
                and (
                    damping.gains(theta, after, alpha) or damping.contracts(x, d, following, alpha)
                )
                and _differentiate(system, jacobian, work)
            ):
                break
            alpha, halvings = damping.next_length(alpha, trials, halvings, theta, after)
        else:
            return 0
        for j in range(n):
            x[j], c[j] = trial[j], trial_c[j]
        theta, damped_run = after, damped_run + 1 if trials > 1 else 0
    return 0


@lean_kernel
def _scale(
    system: System,
    steepest: float,
    point: Floats,
    unscaled: Floats,
    c: Floats,
    jacobian: Floats,
    work: Floats,
) -> None:
    """Scales the start and the bounds, and each steep row as `nlp.scaling.gradient_based` does."""
    _, _, x, lower, upper, x_scale, c_scale = system
    for j in range(len(x)):
        lower[j], upper[j], x[j] = lower[j] * x_scale[j], upper[j] * x_scale[j], x[j] * x_scale[j]
        point[j] = pushed(x[j], lower[j], upper[j], START_PUSH, START_PUSH)
    if steepest < math.inf:
        _evaluate(system, point, unscaled, c)
        _differentiate(system, jacobian, work)
        for i in range(len(x)):
            slope = 0.0
            for j in range(len(x)):
                slope = abs(jacobian[i, j]) if abs(jacobian[i, j]) > slope else slope
            c_scale[i] *= factor_for(slope, steepest)


@lean_kernel
def _evaluate(system: System, x: Floats, unscaled: Floats, c: Floats) -> float:
    """The scaled residuals at the scaled x, and their 1-norm."""
    for j in range(len(x)):
        unscaled[j] = x[j] / system.x_scale[j]
    dense.values(system.rows, unscaled, c)
    for i in range(len(c)):
        c[i] = (c[i] - system.right_side[i]) * system.c_scale[i]
    return one_norm(c)


@lean_kernel
def _differentiate(system: System, jacobian: Floats, work: Floats) -> bool:
    """The scaled Jacobian at the point that was last evaluated, and whether it is finite."""
    dense.jacobian(system.rows, jacobian, work)
    total = 0.0
    for i in range(len(jacobian)):
        for j in range(len(jacobian)):
            jacobian[i, j] *= system.c_scale[i] / system.x_scale[j]
            total += abs(jacobian[i, j])
    return math.isfinite(total)


@lean_kernel
def _errors(x: Floats, c: Floats, c_scale: Floats, jacobian: Floats) -> tuple[float, float, float]:
    """The primal error as `Iterate` has it, the unscaled violation, and the largest |x|."""
    error = violation = largest = 0.0
    for j in range(len(x)):
        largest = max(largest, abs(x[j]))
    for i in range(len(c)):
        terms = 0.0
        for j in range(len(x) if largest > ROUNDED_FROM else 0):
            terms += abs(jacobian[i, j] * x[j])
        error, violation = (
            max(error, abs(c[i]) - ROUNDING * terms),
            max(violation, abs(c[i]) / c_scale[i]),
        )
    return error, violation, largest
