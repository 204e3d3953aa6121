"""Why a trial solve failed: a conflict, the start, or neither."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from pyomo_procopt.methods.result import Result, Status
from pyomo_procopt.nlp.problem import violations
from pyomo_procopt.report.diagnosis.findings import Finding
from pyomo_procopt.report.diagnosis.survey import HOLDS, Survey
from pyomo_procopt.report.diagnosis.values import undefined_rows
from pyomo_procopt.report.explain import explain
from pyomo_procopt.search.diagnosis.conflict import Conflict
from pyomo_procopt.search.diagnosis.starts import bad_start, other_starts
from pyomo_procopt.search.diagnosis.trials import Trials
from pyomo_procopt.search.diagnosis.violation import first_least_violation

_OUT_OF_TIME = Finding(
    "incomplete",
    "The time limit cut trial solves short, so a cause may have been missed.",
    "Raise time_limit.",
    severity="warning",
)
_BRIEF_SOLVE = 100


def investigate(trials: Trials, failed: Result) -> Iterator[Finding]:
    survey = trials.survey
    if failed.status is Status.UNBOUNDED:
        yield _as_the_solver_says(survey, failed)
    elif (found := _cause(trials, failed)) is not None:
        yield found
    elif failed.status not in (Status.UNDEFINED_AT_START, Status.TIME_LIMIT):
        yield _as_the_solver_says(survey, failed)
    if trials.ran_out and trials.solution is None:
        yield _OUT_OF_TIME


def _cause(trials: Trials, failed: Result) -> Finding | None:
    """A conflict is reported only if no other start leads to a solution."""
    survey, reserve = trials.survey, 0.6 * trials.seconds_left
    # A solve that was merely cut short says nothing against its start.
    cut_short = failed.status is Status.TIME_LIMIT and failed.iterations < _BRIEF_SOLVE
    own = (survey.given, survey.problem.x_start)
    starts = list(islice((x for x in own if undefined_rows(survey, x) is None), 1))
    linear = bool(starts) and not survey.problem.nonlinear.any()
    for start in () if cut_short or linear else other_starts(survey):
        if (result := trials.solve(start, 0.15, _BRIEF_SOLVE)).status.solved:
            return bad_start(trials, result.x, True)
        starts.append(start)
        if result.status is Status.TIME_LIMIT or trials.seconds_left <= reserve:
            break
    least = next(filter(None, (first_least_violation(trials, x) for x in starts[:2])), None)
    if least is None or (least.feasible and cut_short):
        return None
    if not least.feasible:
        return Conflict(trials, least).finding()
    if (result := trials.solve(least.x)).status.solved:
        return bad_start(trials, result.x, True)
    infeasible = survey.misfit(failed.x).max(initial=0) > HOLDS
    return bad_start(trials, least.x, False) if infeasible else None


def _as_the_solver_says(survey: Survey, failed: Result) -> Finding:
    problem = survey.problem
    outside = violations(problem.values(failed.x)[1], problem.c_lower, problem.c_upper)
    message = explain(problem, failed, outside)
    if failed.status is not Status.UNBOUNDED:
        worst = np.argsort(-outside, kind="stable")[: np.count_nonzero(outside > HOLDS)]
        return Finding("unsolved", message, "", survey.constraints(worst))
    distance = np.abs(failed.x - problem.x_start)
    far = np.argsort(-distance)[: np.count_nonzero(distance > 1e-6 * distance.max())]
    return Finding("unbounded", message, "", survey.variables(far))
