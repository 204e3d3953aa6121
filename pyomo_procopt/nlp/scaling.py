"""Scaling factors from the size of the derivatives at one point."""

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt._jit import lean_kernel
from pyomo_procopt.linalg.sparse import Pattern
from pyomo_procopt.nlp.problem import Problem, Scaling, pushed_inside

START_PUSH = 1e-2  # slopes are taken this far inside the bounds
_SMALLEST_FACTOR = 1e-8
#: A Jacobian is balanced first if half of its many entries are so many powers of ten from 1, or
#: somewhat fewer if the sizes of the variables bear the factors out.
_HOPELESS_DECADES, _DOUBTFUL_DECADES, _FEWEST_ENTRIES, _SWEEPS = 2.8, 1.5, 100, 20


def unit_scaling(problem: Problem) -> Scaling:
    return Scaling(1.0, np.ones(len(problem.x_lower)), np.ones(len(problem.c_lower)))


def gradient_based(
    problem: Problem, start: Floats, given: Scaling | None, largest: float
) -> Scaling:
    """Scale the objective and each row down until no slope near the start exceeds `largest`.

    That is on top of the `given` factors, or else of those that balance a hopeless Jacobian.
    """
    base = given or unit_scaling(problem)
    lower, upper = problem.x_lower * base.x, problem.x_upper * base.x
    x = pushed_inside(start * base.x, lower, upper, START_PUSH, START_PUSH) / base.x
    (gradient, jacobian), pattern = problem.derivatives(x), problem.jacobian_pattern
    if given is None and (spread := _spread(jacobian)) > _DOUBTFUL_DECADES:
        if balanced := _balancing(problem, start, spread > _HOPELESS_DECADES):
            slope = np.fmax.reduce(np.abs(gradient) / balanced.x, initial=0.0)
            balanced = balanced._replace(objective=1.0 / slope if 1e-10 < slope < 1.0 else 1.0)
            return gradient_based(problem, start, balanced, largest)
    weight = np.where(problem.x_lower == problem.x_upper, 0.0, 1.0 / base.x)
    slopes = np.empty(len(base.c) + 1)
    with np.errstate(invalid="ignore"):
        slopes[0] = np.fmax.reduce(np.abs(gradient * weight), initial=0.0) * base.objective
        slopes[1:] = pattern.row_maxima(jacobian * weight[pattern.cols], len(base.c)) * base.c
    _to_factors(factors := slopes, largest)
    return Scaling(base.objective * float(factors[0]), base.x, base.c * factors[1:])


@lean_kernel
def factor_for(slope: float, largest: float) -> float:
    return max(largest / slope, _SMALLEST_FACTOR) if largest < slope < np.inf else 1.0


@lean_kernel
def _to_factors(slopes: Floats, largest: float) -> None:
    for i in range(len(slopes)):
        slopes[i] = factor_for(slopes[i], largest)


def _spread(jacobian: Floats) -> float:
    """The median distance of its entries from 1, in powers of ten."""
    if len(jacobian) < _FEWEST_ENTRIES:
        return 0.0
    sample = np.abs(jacobian[:: len(jacobian) // 500 + 1])
    decades = np.log10(sample[(sample > 0) & (sample < np.inf)])
    return float(np.median(np.abs(decades))) if len(decades) else 0.0


def _balancing(problem: Problem, start: Floats, hopeless: bool) -> Scaling | None:
    """Newton's method does not depend on scaling, so a square system is left alone if in doubt."""

    def balanced() -> Scaling | None:
        jacobian = problem.derivatives(start)[1]
        return _balanced(problem.jacobian_pattern, jacobian, len(start), len(problem.c_lower))

    if hopeless:
        return balanced()
    if len(start) <= np.count_nonzero(problem.c_lower == problem.c_upper):
        return None
    nonzero = start != 0
    sizes = np.abs(start[nonzero])
    if (scatter := _scatter(sizes)) < 1.0 or (found := balanced()) is None:
        return None
    return found if _scatter(sizes * found.x[nonzero]) < 0.7 * scatter else None


def _scatter(sizes: Floats) -> float:
    """The median distance from their median, in powers of ten."""
    decades = np.log10(sizes)
    return float(np.median(np.abs(decades - np.median(decades)))) if len(sizes) else 0.0


def _balanced(pattern: Pattern, jacobian: Floats, n: int, m: int) -> Scaling | None:
    """The least-squares factors of Curtis and Reid (1972), if they remove most of the spread."""
    usable = np.isfinite(jacobian) & (jacobian != 0)
    rows, cols, decades = (
        pattern.rows[usable],
        pattern.cols[usable],
        np.log10(np.abs(jacobian[usable])),
    )
    of_row, of_col, weights = np.zeros(m), np.zeros(n), np.ones(len(rows))
    for sweep in range(_SWEEPS):
        of_row = np.bincount(rows, weights * (decades - of_col[cols]), m) / (
            np.bincount(rows, weights, m) + 1e-9
        )
        of_col = np.bincount(cols, weights * (decades - of_row[rows]), n) / (
            np.bincount(cols, weights, n) + 1e-9
        )
        left = np.abs(decades - of_row[rows] - of_col[cols])
        if sweep >= _SWEEPS // 2:  # an entry that is all but 0 at the start says nothing
            weights = 1.0 / np.maximum(left, 1.0) ** 2
    if not len(left) or np.median(left) > 0.3 * np.median(np.abs(decades)):
        return None
    return Scaling(1.0, 10.0 ** of_col.clip(-10, 10), 10.0 ** -of_row.clip(-10, 10))
