"""From what a user names, by component, slice or text, to the members of a model."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from pyomo.core import Any as AnyValue
from pyomo.core import Reals, value
from pyomo.core.base.param import ParamData
from pyomo.core.base.units_container import UnitsError, units
from pyomo.core.base.var import VarData

from pyomo_procopt.model.members import find


def component(model: Any, given: Any) -> Any:
    found = find(model, given) if isinstance(given, str) else given
    if found is None:
        raise ValueError(f"{model.name} has no component {given!r}; check the spelling")
    return found


def members(model: Any, given: Any) -> list[Any]:
    """The scalar parts of a component, of a slice, or of the one with this name."""
    found = component(model, given)
    if hasattr(found, "wildcard_keys"):
        return [member for part in found for member in members(model, part)]
    if not hasattr(found, "parent_component"):
        raise ValueError(
            f"{given} is not a component; give a variable or a mutable parameter, or its name"
        )
    if found.model() is not model.model():
        raise ValueError(f"{found.name} belongs to another model; give one of {model.name}")
    return list(found.values()) if found.is_indexed() else [found]


def settings(model: Any, given: Any, what: str) -> list[tuple[Any, Any]]:
    """Pairs of a parameter or fixed variable and what the user gave for it.

    An indexed component takes one thing for all its members, or a mapping by index.
    """
    items = given.items() if isinstance(given, Mapping) else given
    pairs = list(items) if isinstance(items, Iterable) else [items]
    if not pairs or not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise ValueError(f"{what} must hold pairs, as in [(model.feed, ...)] or {{'feed': ...}}")
    found: dict[int, tuple[Any, Any]] = {}
    for key, wish in pairs:
        owner = component(model, key)
        if not getattr(owner, "mutable", True):
            raise ValueError(f"{owner.name} cannot change; declare it with mutable=True")
        parts = [(owner, wish)]
        if isinstance(wish, Mapping):
            parts = [(_member(owner, index), one) for index, one in wish.items()]
        for part, one in parts:
            for member in members(model, part):
                if id(member) in found:
                    raise ValueError(f"{member.name} is in {what} twice; give it once")
                found[id(member)] = _adjustable(member), one
    return list(found.values())


def admissible(member: Any, given: Any) -> float:
    """The value as a number in the member's own units."""
    try:
        if (
            hasattr(given, "is_expression_type")
            and member.parent_component().get_units() is not None
        ):
            given = units.convert(given, member.parent_component().get_units())
        number = float(value(given))
    except (TypeError, ValueError, UnitsError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{member.name} cannot be {given!r}; give a finite number in its units")
    lower, upper = getattr(member, "bounds", (None, None))
    if (lower is not None and number < lower) or (upper is not None and number > upper):
        raise ValueError(
            f"{member.name} cannot be {number:g}, outside its bounds {member.bounds}; widen them"
        )
    if number not in _domain(member):
        raise ValueError(f"{member.name} cannot be {number:g}; give one of {_domain(member)}")
    return number


def is_discrete(member: Any) -> bool:
    return bool(_domain(member).isdiscrete())


def _domain(member: Any) -> Any:
    if isinstance(member, VarData):
        return member.domain
    domain = member.parent_component().domain
    return Reals if domain == AnyValue else domain


def _member(owner: Any, index: Any) -> Any:
    if not (hasattr(owner, "index_set") and owner.is_indexed() and index in owner):
        raise ValueError(f"{getattr(owner, 'name', owner)} has no index {index!r}; check it")
    return owner[index]


def _adjustable(member: Any) -> Any:
    if not (isinstance(member, ParamData) or (isinstance(member, VarData) and member.fixed)):
        raise ValueError(
            f"{member.name} is neither a mutable parameter nor a fixed variable; fix it, or name "
            "another"
        )
    if member(exception=False) is None:
        raise ValueError(f"{member.name} has no value; give it one")
    return member
