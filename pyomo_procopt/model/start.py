"""A start for variables that have no value."""

import numpy as np

from pyomo_procopt._arrays import Bools, Floats
from pyomo_procopt.model.problem import ModelProblem
from pyomo_procopt.nlp.problem import pushed_inside

_ATTEMPTS = 40


def choose_start(problem: ModelProblem) -> None:
    """They start at 0, moved into their bounds. Those in rows that cannot be evaluated there are
    moved off their bounds, then to 1, then to seeded random values of growing spread."""
    if not problem.unset.any():
        return
    lower, upper, x = problem.x_lower, problem.x_upper, problem.x_start
    anchor, random = x, np.random.default_rng(0)
    for attempt in range(_ATTEMPTS):
        involved = _in_undefined_rows(problem, x)
        movable = involved & problem.unset
        if not movable.any():
            problem.x_start = problem.functions.complete(x)
            return
        guess = anchor if attempt == 0 else np.ones(len(x))
        if attempt > 1:
            offset = 10.0 ** random.uniform(-1, attempt / 8, len(x))
            sign = np.where(attempt % 4 == 3, random.choice([-1.0, 1.0], len(x)), 1.0)
            with np.errstate(invalid="ignore"):
                within = lower + random.uniform(size=len(x)) * (upper - lower)
            guess = anchor + np.where(anchor == upper, -1.0, sign) * offset
            guess = np.where(np.isfinite(within) & (guess > upper), within, guess)
        x = np.where(movable, pushed_inside(guess, lower, upper, 1e-2, 1e-2), x)


def _in_undefined_rows(problem: ModelProblem, x: Floats) -> Bools:
    (f, c), (gradient, jacobian) = problem.values(x), problem.derivatives(x)
    (rows, cols), undefined = problem.jacobian_pattern, ~np.isfinite(c)
    undefined[rows[~np.isfinite(jacobian)]] = True
    involved = ~np.isfinite(gradient)
    involved[problem.structure.gradient_columns] |= not np.isfinite(f)
    involved[cols[undefined[rows]]] = True
    for row, column in zip(*(part[::-1] for part in problem.definitions), strict=True):
        if involved[column]:
            involved[cols[slice(*rows.searchsorted([row, row + 1]))]] = True
    return involved
