"""`diagnose`: what is wrong with a model, in one call."""

from collections.abc import Generator, Iterator
from numbers import Real
from typing import Any

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.methods.ip.options import InteriorPointOptions
from pyomo_procopt.model import differences
from pyomo_procopt.report.diagnosis import dependence, determinacy, scaling, values
from pyomo_procopt.report.diagnosis.findings import KINDS, Diagnosis, Finding
from pyomo_procopt.report.diagnosis.survey import Survey
from pyomo_procopt.search.diagnosis.failure import investigate
from pyomo_procopt.search.diagnosis.trials import Trials

_INTERRUPTED = Finding("incomplete", "The diagnosis was interrupted.", severity="warning")
_TOO_DENSE = Finding(
    "incomplete",
    "The Jacobian's factors would be too large, so dependent equations were not looked for.",
    "Diagnose a coarser grid, or one block at a time.",
    severity="warning",
)


def diagnose(
    model: Any,
    *,
    solve: bool = True,
    time_limit: float = 20.0,
    noise_level: float = 0.0,
    smoothing: float = 0.0,
) -> Diagnosis:
    """Examine a model or block without changing it. Print the result, or read its `findings`.

    With `solve`, trial solves of about `time_limit` seconds in all look for conflicting
    specifications and a bad start. `noise_level` and `smoothing` are the solvers' options.
    docs/diagnosis.md describes the report.
    """
    if isinstance(time_limit, bool) or not isinstance(time_limit, Real) or not time_limit > 0:
        raise ValueError(f"time_limit is {time_limit!r}; give a number of seconds above 0")
    if solve not in (True, False):
        raise ValueError(f"solve is {solve!r}; give True or False")
    for name, level in (("noise_level", noise_level), ("smoothing", smoothing)):
        if isinstance(level, bool) or not isinstance(level, Real) or not 0 <= level < np.inf:
            raise ValueError(f"{name} is {level!r}; give a finite number, 0 or more")
    options = InteriorPointOptions(noise_level=float(noise_level), smoothing=float(smoothing))
    report = Diagnosis(str(getattr(model, "name", "")))
    try:
        with np.errstate(all="ignore"), differences.noise_level(options.noise_level):
            for finding in _findings(model, report, time_limit if solve else None, options):
                report.findings.append(finding)
    except KeyboardInterrupt:
        report.findings += [_INTERRUPTED] * all(f is not _INTERRUPTED for f in report.findings)
    report.findings.sort(key=lambda one: (one.severity != "error", KINDS.index(one.kind)))
    return report


def _findings(
    model: Any, report: Diagnosis, time_limit: float | None, options: InteriorPointOptions
) -> Iterator[Finding]:
    try:
        survey = Survey(model, options.smoothing)
    except ValueError as refusal:
        yield Finding("refused", f"The solvers refuse this model: {refusal}.")
        return
    _count(survey, report)
    partition = determinacy.Partition(survey)
    yield from determinacy.underdetermined(survey, partition)
    if impossible := list(values.contradictions(survey)):
        yield from impossible
        yield from values.fixed_outside_bounds(survey, None)
        yield from determinacy.overdetermined(survey, partition, [])
        return
    yield from values.start_outside_bounds(survey)
    yield from values.idle_equations(survey)

    solution = None
    if time_limit is not None:
        solution = yield from _solve(survey, report, time_limit, options.noise_level)
    yield from values.fixed_outside_bounds(survey, report.solves)
    x, where = (
        (survey.problem.x_start, "the start") if solution is None else (solution, "a solution")
    )
    yield from values.undefined(survey, report.solves)
    if report.solves:
        yield from values.outliers(survey, x)
    sets = []
    try:
        if values.undefined_rows(survey, x) is None:
            sets = dependence.dependent_sets(survey, x)
    except MemoryError:
        yield _TOO_DENSE
    yield from determinacy.overdetermined(survey, partition, sets)
    yield from dependence.dependent(survey, partition.others(sets), x, where)
    yield from scaling.badly_scaled(survey, x, report.scaling_factors)


def _solve(
    survey: Survey, report: Diagnosis, time_limit: float, noise_level: float
) -> Generator[Finding, None, Floats | None]:
    """Returns a solution, if any start led to one. After Ctrl-C, the other checks still run."""
    try:
        trials = Trials(survey, time_limit, noise_level)
        result = trials.solve(survey.problem.x_start, max_iter=1000)
        report.solves = result.status.solved
        if not report.solves:
            yield from investigate(trials, result)
    except KeyboardInterrupt:
        yield _INTERRUPTED
        return None
    return trials.solution


def _count(survey: Survey, report: Diagnosis) -> None:
    equations = int(np.count_nonzero(survey.is_equation[: survey.n_rows]))
    report.variables = int(np.count_nonzero(survey.is_free[: survey.n_variables]))
    report.equations, report.inequalities = equations + len(survey.idle), survey.n_rows - equations
