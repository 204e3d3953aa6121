"""Variables and constraints that are far from size 1, and the factors that bring them there."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.nlp.magnitudes import row_sizes, slopes, variable_sizes
from pyomo_procopt.nlp.scaling import unit_scaling
from pyomo_procopt.report.diagnosis.findings import Finding, shown
from pyomo_procopt.report.diagnosis.survey import Survey

_TOLERATED_DECADES = 4


def badly_scaled(survey: Survey, x: Floats, factors: Any) -> Iterator[Finding]:
    """Also fills `factors`. The model's own count, and stay where they are within a decade."""
    problem = survey.problem
    given, constraints = problem.scaling or unit_scaling(problem), problem.constraints
    n, m = survey.n_variables, len(constraints)
    wanted_x = _powers_of_ten(_telling_sizes(survey, x, given.x), given.x)
    entries = slopes(problem, x) * survey.is_free[problem.jacobian_pattern.cols]

    def steepest(x_factors: Floats) -> Floats:
        scaled = entries / x_factors[problem.jacobian_pattern.cols]
        largest = problem.jacobian_pattern.row_maxima(scaled, survey.shape[0])
        return np.where(largest > 1e-30, largest, 1.0 / given.c)

    wanted_x[n:] = 1.0 / variable_sizes(x[n:])
    wanted = np.append(wanted_x[:n], _powers_of_ten(steepest(wanted_x), given.c)[:m])
    present, components = np.append(given.x[:n], given.c[:m]), [*problem.variables, *constraints]
    factors.update((components[k], float(wanted[k])) for k in (wanted != present).nonzero()[0])
    decades = np.abs(np.log10(wanted / present))
    bad = (decades > _TOLERATED_DECADES).nonzero()[0]
    bad = bad[np.argsort(-decades[bad], kind="stable")].tolist()
    if bad:
        yield Finding(
            "scaling",
            f"Variables or constraints more than {_TOLERATED_DECADES} decades from size 1: "
            f"{len(bad)}. Factors for the worst:",
            "If solves are slow or fail, put the report's scaling_factors into a Suffix named "
            "scaling_factor.",
            [components[k] for k in bad],
            shown(bad, lambda k: f"{components[k].name}: {wanted[k]:.0e}"),
            "warning",
        )


def _telling_sizes(survey: Survey, x: Floats, given: Floats) -> Floats:
    """A small value may be a zero with some noise. It tells a variable's size only if it is clear
    of the bounds, and gives a leading term in a row."""
    problem, size = survey.problem, np.abs(x)
    rows, cols = problem.jacobian_pattern
    terms = np.abs(slopes(problem, x)) * size[cols]
    leading = (terms > 1e-2 * row_sizes(problem, x)[rows]) & (terms > 1e-6)
    matters = np.bincount(cols[leading], minlength=len(x)) > 0
    room = np.minimum(x - problem.x_lower, problem.x_upper - x)
    known = (size * given >= 1) | (matters & (room > 1e-2 * size))
    return np.where(known & survey.is_free, size, 1.0 / given)


def _powers_of_ten(sizes: Floats, given: Floats) -> Floats:
    wanted = 10.0 ** -np.round(np.log10(sizes))
    return np.where(np.abs(np.log10(sizes * given)) > 1, wanted, given)
