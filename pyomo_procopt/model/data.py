"""The numbers that may change between solves: values, fixings, bounds and parameters."""

from operator import is_
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_numeric_types, value
from pyomo.core.base.global_set import GlobalSetBase

from pyomo_procopt._arrays import Bools, Floats
from pyomo_procopt.model.reading import Reading


def input_values(reading: Reading) -> tuple[Floats, Bools]:
    """The value of each input, NaN where a free variable has none; and which inputs are free."""
    variables, mask = reading.variables, reading.is_variable
    values, free = np.empty(len(mask)), np.zeros(len(mask), bool)
    free[mask] = ~np.array([v._fixed for v in variables], bool)
    values[mask] = _numbers([v._value for v in variables], variables, "value")
    given = [p(exception=False) for p in reading.parameters]
    values[~mask] = _numbers(given, reading.parameters, "value")
    for k in (np.isnan(values) & ~free).nonzero()[0]:
        state = "is fixed but has" if mask[k] else "has"
        raise ValueError(f"{reading.inputs[k].name} {state} no value; give it one")
    for k in (np.isinf(values) & free).nonzero()[0]:
        raise ValueError(f"{reading.inputs[k].name} starts at {values[k]}; give it a finite value")
    return values, free


def bounds(variables: list[Any], memory: list[Any] | None = None) -> tuple[Floats, Floats]:
    """The bounds of free variables, their domains included. Refuses discrete ones.

    While bounds and domains are the same unchangeable objects, they come from `memory`.
    """
    sources = (
        [v._lb for v in variables] + [v._ub for v in variables] + [v._domain for v in variables]
    )
    if memory and all(map(is_, sources, memory[0])):
        return memory[1]  # type: ignore[no-any-return]
    found = _bounds(variables, sources)
    kinds = set(map(type, sources)) - native_numeric_types - {type(None)}
    if memory is not None:
        lasting = all(issubclass(kind, GlobalSetBase) for kind in kinds)
        memory[:] = [sources, found] if lasting else []
    return found


def _bounds(variables: list[Any], sources: list[Any]) -> tuple[Floats, Floats]:
    n = len(variables)
    lower = np.fmax(_numbers(sources[:n], variables, "lower bound"), -np.inf)
    upper = np.fmin(_numbers(sources[n : 2 * n], variables, "upper bound"), np.inf)
    domains = sources[2 * n :]
    keys = np.fromiter(map(id, domains), np.int64, len(domains))
    uniform = (keys == keys[:1]).all()
    for first in range(min(1, len(keys))) if uniform else np.unique(keys, return_index=True)[1]:
        if not variables[first].is_continuous():
            raise ValueError(
                f"{variables[first].name} is discrete ({domains[first]}), and this solver is for "
                "continuous variables; fix it, or relax it with core.relax_integer_vars"
            )
        members, (least, most) = keys == keys[first], domains[first].bounds()
        if least is not None:
            lower[members] = np.maximum(lower[members], value(least))
        if most is not None:
            upper[members] = np.minimum(upper[members], value(most))
    return lower, upper


def _numbers(given: list[Any], owners: list[Any], what: str) -> Floats:
    """None becomes NaN, and a true NaN is refused."""
    if not set(map(type, given)) - {type(None)} <= native_numeric_types:
        given = [_number(one, owner, what) for one, owner in zip(given, owners, strict=True)]
    numbers = np.array(given, float)
    missing = np.isnan(numbers)
    if np.count_nonzero(missing) not in (0, given.count(None) if missing.any() else 0):
        k = next(k for k in missing.nonzero()[0] if given[k] is not None)
        raise ValueError(f"the {what} of {owners[k].name} is NaN; give it a number")
    return numbers


def _number(given: Any, owner: Any, what: str) -> float | None:
    try:
        return None if given is None else float(value(given))
    except (TypeError, ValueError):
        raise ValueError(f"the {what} of {owner.name} is {given}, not a number; give one") from None
