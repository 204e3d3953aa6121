"""What the given numbers alone show: contradictions, and functions that cannot be evaluated."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt.methods.result import Status
from pyomo_procopt.nlp.problem import violations
from pyomo_procopt.report.diagnosis.findings import Finding, count, names, shown, valued
from pyomo_procopt.report.diagnosis.specifications import fixed_in
from pyomo_procopt.report.diagnosis.survey import HOLDS, Survey
from pyomo_procopt.report.explain import contradiction
from pyomo_procopt.report.undefined import locate

_STRAY = 30


def contradictions(survey: Survey) -> Iterator[Finding]:
    """What no values of the free variables can mend."""
    problem = survey.problem
    if (found := contradiction(problem, HOLDS)) is None:
        return
    lower, upper = problem.all_lower, problem.all_upper
    outside = violations(problem.constant_bodies, lower, upper)
    broken = (~(lower <= upper) | (problem.is_constant & (outside > HOLDS))).nonzero()[0]
    crossed = survey.variables((problem.x_lower > problem.x_upper).nonzero()[0])
    fixed = _fixed_in(survey, broken)
    yield Finding(
        "contradiction" if found[0] is Status.INFEASIBLE else "evaluation",
        found[1],
        "",
        [*crossed, *(problem.reading.constraints[k] for k in broken), *fixed],
        shown(fixed, valued),
    )


def idle_equations(survey: Survey) -> Iterator[Finding]:
    if len(survey.idle):
        constraints = [survey.problem.reading.constraints[k] for k in survey.idle]
        fixed = _fixed_in(survey, survey.idle)
        yield Finding(
            "overdetermined",
            f"No free variable is left in {count(len(constraints), 'equation')}, which the fixed "
            f"values happen to satisfy: {names(constraints)}.",
            "Unfix a variable in each, or deactivate it.",
            [*fixed, *constraints],
            shown(fixed, valued),
            "warning",
        )


def _fixed_in(survey: Survey, numbers: Ints) -> list[Any]:
    ones = np.ones(len(numbers))
    return [one.variable for one in fixed_in(survey, numbers, survey.given, ones, ones > 0)]


def fixed_outside_bounds(survey: Survey, solves: bool | None) -> Iterator[Finding]:
    """Solvers ignore these bounds, so it is an error only if the solve fails."""

    def is_outside(variable: Any) -> bool:
        (lower, upper), margin = variable.bounds, HOLDS * max(1.0, abs(variable.value))
        below = lower is not None and variable.value < lower - margin
        return below or (upper is not None and variable.value > upper + margin)

    if found := [v for v in survey.problem.reading.variables if v.fixed and is_outside(v)]:
        yield Finding(
            "contradiction",
            "These variables are fixed outside their bounds:",
            "Correct the value or the bounds.",
            found,
            shown(found, lambda v: f"{valued(v)}, with bounds {v.bounds}"),
            "error" if solves is False else "warning",
        )


def start_outside_bounds(survey: Survey) -> Iterator[Finding]:
    moved = np.abs(survey.given - survey.problem.x_start) / np.maximum(1.0, np.abs(survey.given))
    order = np.argsort(-moved, kind="stable")[: np.count_nonzero(moved > HOLDS)]
    if found := survey.variables(order):
        yield Finding(
            "start",
            "These variables start outside their bounds, and a solver moves them inside:",
            "Correct the value or the bounds.",
            found,
            shown(found, lambda v: f"{valued(v)}, with bounds {v.bounds}"),
            "warning",
        )


def outliers(survey: Survey, solution: Floats) -> Iterator[Finding]:
    """Stray values in a start that satisfies most constraints."""
    sizes = np.abs(survey.problem.x_start) / np.maximum(np.abs(solution), 1.0)
    stray = ((sizes > _STRAY) & (survey.blame > 0.5))[: survey.n_variables].nonzero()[0]
    if len(stray) and survey.disturbed.mean() < 0.5:
        stray = stray[np.argsort(-sizes[stray], kind="stable")].tolist()
        yield Finding(
            "start",
            f"These variables start at more than {_STRAY} times their value in the solution:",
            "The trial solve recovered, but another solve may not.",
            survey.variables(stray),
            shown(stray, lambda k: f"{valued(*survey.variables([k]))}; try {solution[k]:.6g}"),
            "warning",
        )


def undefined_rows(survey: Survey, x: Floats) -> Ints | None:
    """None if all values and slopes are finite, those of the objective included."""
    problem = survey.problem
    (f, c), (gradient, jacobian) = problem.values(x), problem.derivatives(x)
    rows, cols = problem.jacobian_pattern
    steep = rows[~np.isfinite(jacobian) & survey.is_free[cols]]
    found = np.union1d((~np.isfinite(c)).nonzero()[0], steep)
    sound = not len(found) and np.isfinite(f) and np.isfinite(gradient[survey.is_free]).all()
    return None if sound else found


def undefined(survey: Survey, solves: bool | None) -> Iterator[Finding]:
    problem = survey.problem
    if (rows := undefined_rows(survey, problem.x_start)) is None:
        return
    constraints = survey.constraints(rows)
    message = locate(problem, problem.x_start)
    used = survey.incidence[rows].indices if len(rows) else problem.structure.gradient_columns
    used = np.unique(used)
    variables = survey.variables(used[np.argsort(-survey.blame[used], kind="stable")])
    owners = constraints or [problem.reading.objective] * (problem.reading.objective is not None)
    yield Finding(
        "evaluation",
        message + ".",
        "The solver moves off this point by itself." if solves else "",
        [*variables, *owners],
        [f"{len(constraints)} constraints fail: {names(constraints)}"] * (len(constraints) > 1),
        "warning" if solves else "error",
    )
