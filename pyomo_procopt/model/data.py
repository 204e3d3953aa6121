"""The numbers that may change between solves: values, fixings, bounds and parameters."""

import math
from operator import is_
from typing import Any

import numpy as np
from pyomo.common.numeric_types import value
from pyomo.core.base.global_set import GlobalSetBase

from pyomo_procopt._arrays import Bools, Floats
from pyomo_procopt._jit import lean_kernel
from pyomo_procopt.model.reading import Reading

_UNBOUNDED = 1e19  # Ipopt's convention: a bound this large is no bound
_PLAIN = {float, int, bool, np.float64, np.int64, type(None)}


def input_values(reading: Reading) -> tuple[Floats, Bools]:
    """The value of each input, NaN where a free variable has none; and which inputs are free."""
    variables, parameters, mask = reading.variables, reading.parameters, reading.is_variable
    given = [v._value for v in variables] + [p(exception=False) for p in parameters]
    numbers, fixed = (
        _numbers(given, variables + parameters, "value"),
        bytes([v._fixed for v in variables]),
    )
    values, free = np.empty(len(mask)), np.empty(len(mask), bool)
    if (k := _interleave(numbers, fixed, mask, values, free)) >= 0:
        name = reading.inputs[k].name
        if free[k]:
            raise ValueError(f"{name} starts at {values[k]}; give it a finite value")
        raise ValueError(f"{name} {'is fixed but has' if mask[k] else 'has'} no value; give it one")
    return values, free


@lean_kernel
def _interleave(
    numbers: Floats, fixed: bytes, is_variable: Bools, values: Floats, free: Bools
) -> int:
    """`numbers` has the variables first. Returns an input whose value will not do, or -1."""
    variable, parameter = 0, len(fixed)
    for k in range(len(values)):
        if is_variable[k]:
            values[k], free[k], variable = numbers[variable], fixed[variable] == 0, variable + 1
        else:
            values[k], free[k], parameter = numbers[parameter], False, parameter + 1
        if math.isinf(values[k]) if free[k] else math.isnan(values[k]):
            return k
    return -1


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
    if memory is not None:
        kinds = set(map(type, sources)) - _PLAIN
        lasting = all(issubclass(kind, GlobalSetBase) for kind in kinds)
        memory[:] = [sources, found] if lasting else []
    return found


@lean_kernel
def widened(lower: float, upper: float) -> tuple[float, float]:
    """Huge bounds become infinite, and those that cross by a rounding error become equal."""
    if lower == upper or 0.0 < lower - upper < 1e-14 * abs(lower):
        return upper, upper
    return -math.inf if lower <= -_UNBOUNDED else lower, math.inf if upper >= _UNBOUNDED else upper


@lean_kernel
def start_within(given: float, lower: float, upper: float) -> float:
    """A variable without a value starts from 0."""
    return min(max(given if given == given else 0.0, lower), upper)


def _bounds(variables: list[Any], sources: list[Any]) -> tuple[Floats, Floats]:
    n, domains = len(variables), sources[2 * len(variables) :]
    keys, least, most = list(map(id, domains)), {}, {}
    for key, variable in dict(zip(keys[::-1], variables[::-1], strict=True)).items():
        if not variable.is_continuous():
            raise ValueError(
                f"{variable.name} is discrete ({variable.domain}), and this solver is for "
                "continuous variables; fix it, relax it with core.relax_integer_vars, or solve "
                "with procopt_oa, which takes binaries and ranges of integers"
            )
        lower, upper = variable.domain.bounds()
        least[key] = -math.inf if lower is None else float(value(lower))
        most[key] = math.inf if upper is None else float(value(upper))
    floor, ceiling = (
        side[keys[0]] if len(side) == 1 else np.array([side[key] for key in keys], float)
        for side in (least, most)
    )
    return (
        np.fmax(_numbers(sources[:n], variables, "lower bound"), floor),
        np.fmin(_numbers(sources[n : 2 * n], variables, "upper bound"), ceiling),
    )


def _numbers(given: list[Any], owners: list[Any], what: str) -> Floats:
    """None becomes NaN, and a true NaN is refused."""
    if not _PLAIN.issuperset(map(type, given)):
        given = [_number(one, owner, what) for one, owner in zip(given, owners, strict=True)]
    numbers = np.array(given, float)
    if (missing := _count_nans(numbers)) and missing != given.count(None):
        k = next(k for k in np.isnan(numbers).nonzero()[0] if given[k] is not None)
        raise ValueError(f"the {what} of {owners[k].name} is NaN; give it a number")
    return numbers


@lean_kernel
def _count_nans(numbers: Floats) -> int:
    count = 0
    for number in numbers:
        count += number != number
    return count


def _number(given: Any, owner: Any, what: str) -> float | None:
    try:
        return None if given is None else float(value(given))
    except (TypeError, ValueError):
        raise ValueError(f"the {what} of {owner.name} is {given}, not a number; give one") from None
