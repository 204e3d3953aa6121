"""Points of least violation: Hokenmaier (2013), eq. 3.42, with a choice of what may give way.

An equation of the model gives way last. Some have such leverage that a tiny error in them would
hide any conflict, and the point would no longer describe the plant.
"""

from typing import Any, NamedTuple

import numpy as np

from pyomo_procopt._arrays import Bools, Floats
from pyomo_procopt.linalg.sparse import Pattern
from pyomo_procopt.methods.optimality import NOISE_SPREAD
from pyomo_procopt.nlp.bound_rows import BoundRows
from pyomo_procopt.nlp.elastic import Elastic
from pyomo_procopt.nlp.magnitudes import row_sizes, slopes, variable_sizes
from pyomo_procopt.nlp.problem import Multipliers, Scaling, violations
from pyomo_procopt.nlp.standard import StandardForm
from pyomo_procopt.report.diagnosis.survey import HOLDS, Survey
from pyomo_procopt.search.diagnosis.trials import Trials, Variant

_PENALTY = 100.0
_EQUATION_WEIGHT = 30.0
_SIGN_BOUND = 1e-4
_OPTIONS = {
    "nlp_scaling_method": "none",
    "square_newton": False,
    "second_try": False,
    "bound_relax_factor": 0.0,
    "bound_push": 1e-4,
    "bound_frac": 1e-4,
    "tol": 1e-7,
    "max_iter": 200,
}


class Soft(NamedTuple):
    """Which rows, lower bounds and upper bounds may be violated."""

    c: Bools
    x_lower: Bools
    x_upper: Bools


class LeastViolation(NamedTuple):
    """The multipliers are those of `total`, in the problem's own units."""

    x: Floats
    soft: Soft
    multipliers: Multipliers
    scaling: Scaling
    outside: Floats  # each row's violation
    beyond: Floats  # each variable's
    total: float  # their weighted sum
    stationary: bool

    @property
    def feasible(self) -> bool:
        return not self.total


def first_least_violation(trials: Trials, x: Floats) -> LeastViolation | None:
    """By the first of `_choices` for which the solve ends well."""
    for soft in _choices(trials.survey):
        found = least_violation(trials, x, soft)
        if found.feasible or found.stationary:
            return found
        if not trials.seconds_left:
            break
    return None


def _choices(survey: Survey) -> list[Soft]:
    """The specifications and bounds, but for those near 0 that keep flows physical; then those
    too; then the equations in place of the bounds."""
    bounds = survey.problem.x_lower, survey.problem.x_upper
    finite = [np.isfinite(bound) & survey.is_free for bound in bounds]
    chosen = [
        own & (np.abs(bound) > _SIGN_BOUND) for own, bound in zip(finite, bounds, strict=True)
    ]
    none, rows = np.zeros(survey.shape[1], bool), np.arange(survey.shape[0]) < survey.n_rows
    stated = survey.is_specification
    choices = [Soft(stated, *chosen), Soft(stated, *finite), Soft(rows, none, none)]
    distinct = {
        np.concatenate(soft).tobytes(): soft for soft in choices if np.concatenate(soft).any()
    }
    return list(distinct.values())


def least_violation(trials: Trials, x: Floats, soft: Soft, **bounds: Floats) -> LeastViolation:
    """From x. `bounds` replace the problem's."""
    survey, m = trials.survey, trials.survey.shape[0]
    problem: Any = Variant(survey.problem, x_start=x, **bounds)
    view: Any = BoundRows(problem, soft.x_lower, soft.x_upper)
    scaling = _scaling(survey, x)
    factors = np.append(scaling.c, 1.0 / variable_sizes(x)[view.columns])
    form = StandardForm(view, scaling._replace(c=factors))
    elastic = _elastic(form, (~soft.c).nonzero()[0])
    result = trials.run(Variant(elastic, scaling=None), "the least violation", 0.5, **_OPTIONS)

    own, (y, z_lower, z_upper) = slice(elastic.n_own), result.multipliers
    scaled = Multipliers(y / _PENALTY, z_lower[own] / _PENALTY, z_upper[own] / _PENALTY)
    y, z_lower, z_upper = form.multipliers_to_original(result.x[own], scaled, 0.0)
    z_lower[view.columns] += np.maximum(-y[m:], 0.0)
    z_upper[view.columns] += np.maximum(y[m:], 0.0)
    x = problem.functions.complete(form.to_original(result.x[own]))
    outside = violations(view.values(x)[1], view.c_lower, view.c_upper)
    outside[outside <= HOLDS * np.minimum(row_sizes(view, x), 100.0)] = 0.0
    outside[:m][outside[:m] <= NOISE_SPREAD * trials.noise_level] = 0.0
    beyond = np.zeros(len(x))
    beyond[view.columns] = outside[m:]
    multipliers, total = Multipliers(y[:m], z_lower, z_upper), float(outside @ factors)
    return LeastViolation(
        x, soft, multipliers, scaling, outside[:m], beyond, total, result.status.solved
    )


def _elastic(form: StandardForm, hard: Any) -> Elastic:
    """`Elastic` leaves out the rows of definitions, and the hard rows go with those."""
    start = np.clip(form.with_slacks(form.x_start), form.x_lower, form.x_upper)
    exempt: Any = Variant(form, definitions=Pattern(hard, form.definitions.cols))
    elastic = Elastic(exempt, start, _PENALTY)
    elastic.definitions = form.definitions
    elastic.x_start = elastic.centred(start, np.nan_to_num(form.values(start)[1]), 0.1)
    return elastic


def _scaling(survey: Survey, x: Floats) -> Scaling:
    """A variable that is too small to move any row is scaled to the size at which it would."""
    problem = survey.problem
    pattern, rows = problem.jacobian_pattern, 1.0 / row_sizes(problem, x)
    steepest = pattern.transposed().row_maxima(slopes(problem, x) * rows[pattern.rows], len(x))
    sizes = variable_sizes(x)
    sizes = np.where(steepest > 0, np.clip(1.0 / steepest, sizes, 1e8 * sizes), sizes)
    return Scaling(
        1.0, 1.0 / sizes, rows * np.where(survey.is_specification, 1.0, _EQUATION_WEIGHT)
    )
