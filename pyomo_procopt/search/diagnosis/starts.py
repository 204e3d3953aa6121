"""Other starts, and the starting values that are to blame when one of them succeeds."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt.model.start import choose_start
from pyomo_procopt.nlp.problem import pushed_inside
from pyomo_procopt.report.diagnosis.findings import Finding, count, shown, valued
from pyomo_procopt.report.diagnosis.survey import HOLDS, Survey
from pyomo_procopt.report.diagnosis.values import undefined_rows
from pyomo_procopt.search.diagnosis.trials import Trials, Variant

_RANDOM_STARTS = 3
_MOST_RANKED = 40


def other_starts(survey: Survey) -> Iterator[Floats]:
    """They change the variables that the start's violated rows have in common, then all of those
    rows' variables. Each start can be evaluated."""
    problem, seen = survey.problem, [survey.problem.x_start]
    for guess in _guesses(survey):
        x = pushed_inside(guess, problem.x_lower, problem.x_upper, 1e-2, 1e-2)
        x = np.where(guess == problem.x_start, guess, x)
        moved: Any = Variant(problem, x_start=x, unset=_blame(survey) > 0)
        choose_start(moved)
        x = moved.x_start
        if not any((x == old).all() for old in seen) and undefined_rows(survey, x) is None:
            seen.append(x)
            yield x


def _guesses(survey: Survey) -> Iterator[Floats]:
    problem, random = survey.problem, np.random.default_rng(0)
    x, lower, upper = problem.x_start, problem.x_lower, problem.x_upper
    blame = _blame(survey)
    central = np.where(upper - lower < 1e4, 0.5 * (lower + upper), 1.0)
    peers = _peer_values(survey, blame < blame.max(initial=0))
    yield x
    for chosen in (blame == blame.max(initial=0), blame > 0):
        yield np.where(chosen & ~np.isnan(peers), peers, x)
        yield np.where(chosen, central, x)
    for _ in range(_RANDOM_STARTS):
        spread = x + random.normal(size=len(x)) * 3 * np.maximum(np.abs(x), 1.0)
        within = lower + random.uniform(size=len(x)) * (upper - lower)
        yield np.where(blame > 0, np.where(upper - lower < 1e4, within, spread), x)


def _blame(survey: Survey) -> Floats:
    """Where the start violates nothing, or only the objective uses a variable, any may be wrong."""
    share = survey.blame.copy()
    share[survey.problem.structure.gradient_columns] += 1e-9
    return share if survey.disturbed.any() else np.ones(len(share))


def _peer_values(survey: Survey, trusted: Any) -> Floats:
    """The median start of the variables of the same name, such as the other temperatures."""
    x, order = survey.problem.x_start, survey.peers.argsort()
    medians = np.full(len(x), np.nan)
    for columns in np.split(order, np.diff(survey.peers[order]).nonzero()[0] + 1):
        if len(columns) > 1:
            known = x[columns][trusted[columns]]
            medians[columns] = np.median(known if len(known) else x[columns])
    return medians


def bad_start(trials: Trials, solution: Floats) -> Finding:
    """Tries the solution's values for the 1, 2, 4, ... likeliest variables alone."""
    survey, x = trials.survey, trials.survey.problem.x_start
    ranked, size, enough = _culprits(survey, solution), 1, False
    while size <= min(2 * len(ranked) - 1, 8) and trials.seconds_left and not enough:
        mended = x.copy()
        mended[ranked[:size]] = solution[ranked[:size]]
        enough = trials.solve(mended).status.solved
        ranked, size = ranked[:size] if enough else ranked, 2 * size
    return Finding(
        "start",
        "The start is at fault: the model solves from another. "
        + (f"Changing {count(len(ranked), 'value')} is enough:" if enough else "The worst values:"),
        "Start from the better values, or initialise the model part by part.",
        survey.variables(ranked),
        shown(
            ranked.tolist(), lambda k: f"{valued(*survey.variables([k]))}; try {solution[k]:.6g}"
        ),
    )


def _culprits(survey: Survey, solution: Floats) -> Ints:
    """The variables that differ, by how much each one's better value alone improves the start."""
    x, n = survey.problem.x_start, survey.n_variables
    distance = (np.abs(x - solution) / (np.abs(x) + np.abs(solution) + HOLDS))[:n]
    order = np.lexsort((-distance, -distance * _blame(survey)[:n]))
    order = order[distance[order] > HOLDS]

    def misfit_without(column: int) -> float:
        mended = np.where(np.arange(len(x)) == column, solution, x)
        return float(np.log1p(np.minimum(survey.misfit(mended), 1e30) / 1e-3).sum())

    order[:_MOST_RANKED] = sorted(order[:_MOST_RANKED], key=misfit_without)
    return order
