"""Which variables a global search samples, and where."""

from typing import Any

import numpy as np
from pyomo.core.base.var import VarData

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt.model.problem import ModelProblem
from pyomo_procopt.search import naming
from pyomo_procopt.search.options import MultistartOptions

_MOST_STARTS, _MOST_NUMBERS, _MOST_SOBOL_DIMENSIONS = 100_000, 50_000_000, 21_201


def search_columns(problem: ModelProblem, chosen: Any) -> Ints:
    variables = problem.variables
    lower, upper = problem.x_lower[: len(variables)], problem.x_upper[: len(variables)]
    bounded, wanted = np.isfinite(lower) & np.isfinite(upper), np.ones(len(variables), bool)
    if not isinstance(chosen, str):
        wanted = _named(problem, chosen)
    elif chosen == "bounded":
        wanted = bounded
    if len(unbounded := (wanted & ~bounded).nonzero()[0]):
        names = ", ".join(variables[k].name for k in unbounded[:6])
        raise ValueError(
            f"no start can be sampled for {names}{' and more' * (len(unbounded) > 6)}, for lack "
            "of a lower or an upper bound; give both, or choose the variables to sample with the "
            "option variables=[...] or variables='bounded'"
        )
    return (wanted & (lower < upper)).nonzero()[0]


def _named(problem: ModelProblem, chosen: tuple[Any, ...]) -> Any:
    """An indexed variable stands for those of its members that the solve can move."""
    column = {id(variable): k for k, variable in enumerate(problem.variables)}
    wanted = np.zeros(len(column), bool)
    if not chosen:
        raise ValueError("the option variables is empty; name a variable, or leave it out")
    for given in chosen:
        members = naming.members(problem.model, given)
        found = [column[id(member)] for member in members if id(member) in column]
        if not found:
            name = members[0].name if members else str(given)
            is_variable = all(isinstance(member, VarData) for member in members)
            cause = "is fixed, or unused in the model" if is_variable else "is not a variable"
            raise ValueError(f"{name} {cause}; take it out of the option variables")
        wanted[found] = True
    return wanted


def unit_points(dimension: int, options: MultistartOptions) -> Floats:
    """The starts, one in each row, as shares of the variables' ranges."""
    count = options.starts
    if not (dimension and count):
        return np.empty((0, dimension))
    if count > (most := min(_MOST_STARTS, _MOST_NUMBERS // dimension)):
        raise ValueError(
            f"starts={count} is too many for {dimension} variables; give {most} at most"
        )
    return (
        _grid(dimension, count)
        if options.sampling == "grid"
        else _sobol(dimension, count, options.seed)
    )


def _sobol(dimension: int, count: int, seed: int) -> Floats:
    from scipy.stats import qmc

    if dimension > _MOST_SOBOL_DIMENSIONS:
        raise ValueError(
            f"{dimension} variables are too many to sample; choose at most "
            f"{_MOST_SOBOL_DIMENSIONS} with the option variables"
        )
    points = qmc.Sobol(dimension, seed=seed).random_base2((count - 1).bit_length())
    return np.array(points[:count])


def _grid(dimension: int, count: int) -> Floats:
    """The finest grid of at most `count` cells with equally many along each axis."""
    side = int(count ** (1 / dimension) + 1e-9)
    if side < 2 and count > 1:
        raise ValueError(
            f"a grid in {dimension} variables needs 2**{dimension} starts, not {count}; raise "
            "starts, choose fewer variables, or use sampling='sobol'"
        )
    cells = np.arange(side**dimension)[:, None] // side ** np.arange(dimension)[::-1] % side
    return np.asarray((cells + 0.5) / side, float)
