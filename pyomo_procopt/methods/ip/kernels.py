"""The loops over bounds. A missing bound is infinite and has the multiplier 0."""

import math

from pyomo_procopt._arrays import Floats
from pyomo_procopt._jit import lean_kernel

#: A linear term that keeps a variable with one bound from running away from it (kappa_d).
_DAMPING = 1e-5
_MULTIPLIER_SPREAD = 1e10  # kappa_Sigma
_EPSILON = 2.0**-52


@lean_kernel
def barrier_term(x: Floats, lower: Floats, upper: Floats) -> float:
    """What mu multiplies in eq. 3.7. Distances are multiplied up, to save logarithms."""
    total, product = 0.0, 1.0
    for i in range(len(x)):
        below, above = x[i] - lower[i], upper[i] - x[i]
        if below <= 0.0 or above <= 0.0:
            return math.inf
        nearest = min(below, above)
        if nearest < math.inf:
            if max(below, above) < math.inf:
                product *= below * above
            else:
                product *= nearest
                total += _DAMPING * nearest
            if not 1e-100 < product < 1e100:
                total, product = total - math.log(product), 1.0
    return total - math.log(product)


@lean_kernel
def barrier_derivatives(
    x: Floats,
    lower: Floats,
    upper: Floats,
    z_lower: Floats,
    z_upper: Floats,
    gradient: Floats,
    sigma: Floats,
) -> None:
    """The gradient of `barrier_term`, and the diagonal Sigma of eq. 3.19."""
    for i in range(len(x)):
        below, above = 1.0 / (x[i] - lower[i]), 1.0 / (upper[i] - x[i])
        sides = (1.0 if below > 0.0 else 0.0) - (1.0 if above > 0.0 else 0.0)
        gradient[i] = above - below + _DAMPING * sides
        sigma[i] = z_lower[i] * below + z_upper[i] * above


@lean_kernel
def complete_step(
    x: Floats,
    lower: Floats,
    upper: Floats,
    z_lower: Floats,
    z_upper: Floats,
    dx: Floats,
    mu: float,
    dz_lower: Floats,
    dz_upper: Floats,
) -> tuple[float, float, float]:
    """The steps of eq. 3.20. Returns the largest shares of their distance from zero that the bound
    gaps and the multipliers lose in a full step, and the largest relative change of x."""
    primal = dual = relative = 0.0
    for i in range(len(x)):
        below, above = 1.0 / (x[i] - lower[i]), 1.0 / (upper[i] - x[i])
        dz_lower[i] = (mu - z_lower[i] * dx[i]) * below - z_lower[i]
        dz_upper[i] = (mu + z_upper[i] * dx[i]) * above - z_upper[i]
        primal = max(primal, max(-dx[i] * below, dx[i] * above))
        if -dz_lower[i] > dual * z_lower[i]:
            dual = -dz_lower[i] / z_lower[i]
        if -dz_upper[i] > dual * z_upper[i]:
            dual = -dz_upper[i] / z_upper[i]
        if abs(dx[i]) > relative * (1.0 + abs(x[i])):
            relative = abs(dx[i]) / (1.0 + abs(x[i]))
    return primal, dual, relative


@lean_kernel
def move(x: Floats, lower: Floats, upper: Floats, dx: Floats, alpha: float, out: Floats) -> None:
    """x + alpha dx, kept off a bound that only rounding lets it reach."""
    for i in range(len(x)):
        moved = x[i] + alpha * dx[i]
        gap = min(4 * _EPSILON * abs(moved) + 1e-200, 0.5 * (upper[i] - lower[i]))
        out[i] = min(max(moved, lower[i] + gap), upper[i] - gap)


@lean_kernel
def move_multipliers(
    x: Floats, bound: Floats, z: Floats, dz: Floats, alpha: float, mu: float, out: Floats
) -> None:
    """z + alpha dz, with the safeguard of eq. 3.40 at the new x."""
    for i in range(len(x)):
        gap, moved = abs(x[i] - bound[i]), z[i] + alpha * dz[i]
        if gap > 16 * _EPSILON * abs(x[i]):  # a gap that rounding holds open says nothing of z
            moved = min(moved, mu / gap * _MULTIPLIER_SPREAD)
        out[i] = max(moved, mu / gap / _MULTIPLIER_SPREAD)


@lean_kernel
def complementarity_after(
    x: Floats,
    lower: Floats,
    upper: Floats,
    z_lower: Floats,
    z_upper: Floats,
    dx: Floats,
    dz_lower: Floats,
    dz_upper: Floats,
    primal: float,
    dual: float,
) -> float:
    """The mean square of gap times multiplier after steps of these lengths."""
    total, bounds = 0.0, 0
    for i in range(len(x)):
        if lower[i] > -math.inf:
            product = (x[i] + primal * dx[i] - lower[i]) * (z_lower[i] + dual * dz_lower[i])
            total, bounds = total + product * product, bounds + 1
        if upper[i] < math.inf:
            product = (upper[i] - x[i] - primal * dx[i]) * (z_upper[i] + dual * dz_upper[i])
            total, bounds = total + product * product, bounds + 1
    return total / max(bounds, 1)
