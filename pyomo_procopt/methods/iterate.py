"""Points of a problem in standard form, and their errors in the optimality conditions."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt._jit import lean_kernel, lean_vector_kernel
from pyomo_procopt.linalg.sparse import add_product, back_substitute
from pyomo_procopt.nlp.problem import Multipliers, Problem

_MULTIPLIER_SCALE = 100.0  # s_max of Waechter and Biegler (2006), eq. 6
#: Dependent rows let multipliers grow without limit, and that must not excuse any residual.
_LARGEST_DUAL_SCALE = 1e4
ROUNDING = 16 * 2.0**-52
#: Beside a larger variable, the rounding of a row's terms is not held against it.
ROUNDED_FROM = 1e-10 / ROUNDING


class Point:
    """x with its function values; derivatives are evaluated when first asked for."""

    def __init__(self, problem: Problem, x: Floats) -> None:
        self.problem, self.x = problem, x
        self._derivatives: tuple[Floats, Floats] | None = None
        self.f, self.c = problem.values(x)
        #: theta, Hokenmaier (2013), eq. 3.28
        self.infeasibility = one_norm(self.c)
        if (noise := getattr(problem, "noise", None)) is not None:  # see `StandardForm.noise`
            self.infeasibility = one_norm(np.maximum(np.abs(self.c) - noise, 0.0))
        self.defined = math.isfinite(self.f) and math.isfinite(self.infeasibility)

    @property
    def derivatives(self) -> tuple[Floats, Floats]:
        if self._derivatives is None:
            self._derivatives = self.problem.derivatives(self.x)
        return self._derivatives

    @property
    def differentiable(self) -> bool:
        gradient, jacobian = self.derivatives
        return math.isfinite(one_norm(gradient) + one_norm(jacobian))

    def row_sizes(self) -> Floats:
        """|J| |x|: about how large the terms are that cancel in each row."""
        slopes = np.abs(self.derivatives[1])
        return self.problem.jacobian_pattern.times(slopes, np.abs(self.x), len(self.c))

    def lagrangian_gradient(self, y: Floats) -> Floats:
        """grad f + J' y"""
        gradient, jacobian = self.derivatives
        rows, cols = self.problem.jacobian_pattern
        total = gradient.copy()
        add_product(cols, rows, jacobian, y, total)
        return total


class Errors(NamedTuple):
    """Hokenmaier (2013), eq. 3.14."""

    primal: float
    dual: float
    dual_effect: float  # the largest |dual residual * x|: what a relative change of x would gain
    largest_product: float  # of a bound's multiplier and the distance from it
    smallest_product: float
    mean_product: float
    dual_scale: float
    product_scale: float
    largest_x: float

    def total(self, mu: float = 0.0) -> float:
        """E_mu, eq. 3.15."""
        complementarity = max(self.largest_product - mu, mu - self.smallest_product, 0.0)
        return max(self.primal, self.dual / self.dual_scale, complementarity / self.product_scale)


class Iterate:
    """A point with multipliers. Those of defining rows are set to their exact values."""

    def __init__(self, point: Point, multipliers: Multipliers) -> None:
        self.point, self.x, self.multipliers = point, point.x, multipliers
        self.y, self.z_lower, self.z_upper = multipliers
        self.lagrangian_gradient = point.lagrangian_gradient(self.y)
        problem = point.problem
        if len(problem.definitions.rows):
            pattern, m = problem.jacobian_pattern, len(self.y)
            entries = problem.workspace.keep(
                "definitions", lambda: pattern.in_reverse(problem.definitions, m)
            )
            back_substitute(*entries, point.derivatives[1], self.y, self.lagrangian_gradient)
        self.errors = Errors(
            *_measure(
                self.x,
                problem.x_lower,
                problem.x_upper,
                point.c,
                self.lagrangian_gradient,
                *multipliers,
            )
        )
        noise = getattr(problem, "noise", None)
        if noise is not None or (self.errors.largest_x > ROUNDED_FROM and self.errors.primal):
            unavoidable = ROUNDING * point.row_sizes() + (0.0 if noise is None else noise)
            primal = float((np.abs(point.c) - unavoidable).max(initial=0.0))
            self.errors = self.errors._replace(primal=primal)
        if noise is not None and self.errors.dual < math.inf:
            # A large x is differenced with long steps, so its slopes are less noisy.
            size, slopes = np.abs(self.x), getattr(problem, "slope_noise", 0.0)
            slopes = slopes * np.abs(self.y).max(initial=1.0) / np.maximum(1.0, size)
            beyond = np.maximum(np.abs(self.dual_residual) - slopes, 0.0)
            self.errors = self.errors._replace(dual=beyond.max(), dual_effect=(beyond * size).max())

    @property
    def dual_residual(self) -> Floats:
        return self.lagrangian_gradient - self.z_lower + self.z_upper


@lean_vector_kernel
def one_norm(vector: Floats) -> float:
    total = 0.0
    for i in range(len(vector)):
        total += abs(vector[i])
    return total


@lean_kernel
def _measure(
    x: Floats,
    lower: Floats,
    upper: Floats,
    c: Floats,
    gradient: Floats,
    y: Floats,
    z_lower: Floats,
    z_upper: Floats,
) -> tuple[float, ...]:
    primal = dual = effect = largest = total = largest_x = sum_y = sum_z = 0.0
    smallest, bounds = math.inf, 0
    for j in range(len(c)):
        primal, sum_y = max(primal, abs(c[j])), sum_y + abs(y[j])
    for i in range(len(x)):
        residual = abs(gradient[i] - z_lower[i] + z_upper[i])
        residual = residual if residual == residual else math.inf
        dual, effect = max(dual, residual), max(effect, residual * abs(x[i]))
        largest_x, sum_z = max(largest_x, abs(x[i])), sum_z + abs(z_lower[i]) + abs(z_upper[i])
        for side in range(2):
            gap = upper[i] - x[i] if side else x[i] - lower[i]
            if gap < math.inf:
                gap = gap if abs(gap) > ROUNDING * abs(x[i]) else 0.0
                product = abs(gap * (z_upper[i] if side else z_lower[i]))
                largest, smallest = max(largest, product), min(smallest, product)
                total, bounds = total + product, bounds + 1
    dual_scale = max(1.0, (sum_y + sum_z) / max(1, len(c) + bounds) / _MULTIPLIER_SCALE)
    dual_scale = min(dual_scale, _LARGEST_DUAL_SCALE)
    product_scale = max(1.0, sum_z / max(1, bounds) / _MULTIPLIER_SCALE)
    mean = total / max(1, bounds)
    return primal, dual, effect, largest, smallest, mean, dual_scale, product_scale, largest_x
