"""Why a trial solve failed: a conflict, the start, or neither."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.methods.result import Result, Status
from pyomo_procopt.nlp.problem import violations
from pyomo_procopt.report.diagnosis.findings import Finding, shown, valued
from pyomo_procopt.report.diagnosis.specifications import edited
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
        yield _unbounded(survey, failed)
    elif (found := _cause(trials, failed)) is not None:
        yield found
    elif failed.status is not Status.UNDEFINED_AT_START and not _cut_short(failed):
        yield _unsolved(trials, failed)
    if trials.ran_out and trials.solution is None:
        yield _OUT_OF_TIME


def _cut_short(failed: Result) -> bool:
    """A solve that had time for only a few steps says nothing against the model or its start."""
    return failed.status is Status.TIME_LIMIT and failed.iterations < _BRIEF_SOLVE


def _cause(trials: Trials, failed: Result) -> Finding | None:
    """A conflict is reported only if no other start leads to a solution."""
    survey, reserve = trials.survey, 0.6 * trials.seconds_left
    cut_short = _cut_short(failed)
    own = (survey.given, survey.problem.x_start)
    starts = list(islice((x for x in own if undefined_rows(survey, x) is None), 1))
    linear = bool(starts) and not survey.problem.nonlinear.any()
    for start in () if cut_short or linear else other_starts(survey):
        if (result := trials.solve(start, 0.15, _BRIEF_SOLVE)).status.solved:
            return bad_start(trials, result.x)
        starts.append(start)
        if result.status is Status.TIME_LIMIT or trials.seconds_left <= reserve:
            break
    least = next(filter(None, (first_least_violation(trials, x) for x in starts[:2])), None)
    if least is None or (least.feasible and cut_short):
        return None
    if not least.feasible:
        return Conflict(trials, least).finding()
    if (result := trials.solve(least.x)).status.solved:
        return bad_start(trials, result.x)
    trials.feasible = True
    return None


def _unbounded(survey: Survey, failed: Result) -> Finding:
    distance = np.abs(failed.x - survey.problem.x_start)
    far = np.argsort(-distance)[: np.count_nonzero(distance > 1e-6 * distance.max())]
    message = explain(survey.problem, failed, _outside(survey, failed.x))
    return Finding("unbounded", message, "", survey.variables(far))


def _unsolved(trials: Trials, failed: Result) -> Finding:
    """The solver's message, and what else points to a cause."""
    survey, outside = trials.survey, _outside(trials.survey, failed.x)
    worst = np.argsort(-outside, kind="stable")[: np.count_nonzero(outside > HOLDS)]
    summary, remedy = explain(survey.problem, failed, outside), ""
    suspects = edited(survey) if len(worst) and not trials.feasible else []
    details = shown(suspects, lambda one: valued(one) if hasattr(one, "fixed") else one.name)
    if suspects:
        summary += " The start fits the model but for these, so they may have been edited:"
        remedy = "Check them, or move to their values in small steps."
    if trials.feasible:
        details.append("The model has a feasible point, but did not solve from there either.")
    if survey.problem.opaque_blocks and not trials.noise_level:
        remedy += " If a black box is noisy, give noise_level to the solver and to diagnose."
    if trials.feasible or not len(worst):
        remedy += " If the model has abs, min or max, give smoothing to the solver and to diagnose."
    others = [one for one in survey.constraints(worst) if all(one is not s for s in suspects)]
    return Finding("unsolved", summary, remedy.strip(), [*suspects, *others], details)


def _outside(survey: Survey, x: Floats) -> Floats:
    problem = survey.problem
    return violations(problem.values(x)[1], problem.c_lower, problem.c_upper)
