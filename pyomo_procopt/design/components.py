"""The components that options name: parameters, and the settings of an experiment."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from pyomo.core import Constraint, Param, Var, value
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.dae import DerivativeVar

from pyomo_procopt.design.errors import DesignError
from pyomo_procopt.design.measurement import name_of
from pyomo_procopt.dynamic.grid import merge
from pyomo_procopt.dynamic.timeline import Timeline, as_list
from pyomo_procopt.model.members import find

#: By name, a number for a single variable or Param; for a series, a number or {time: value}.
Settings = dict[str, Any]

_KINDS = {Var: "a Var", Param: "a mutable Param", Constraint: "a Constraint"}


class Interpolated(dict[float, float]):
    """A profile that has each value at its time, and not from then on."""


def members_of(given: Any, model: Any, option: str, *kinds: type) -> list[Any]:
    """The single members of a component, a slice or a name."""
    one = find(model, given) if isinstance(given, str) else given
    if isinstance(one, IndexedComponent_slice):
        members = list(one)
    else:
        members = list(one.values()) if hasattr(one, "ctype") and one.is_indexed() else [one]
    for member in members or [None]:
        kind = getattr(member, "ctype", None)
        if (Var if kind is DerivativeVar else kind) not in kinds or (
            kind is Param and member.is_constant()
        ):
            raise DesignError(
                f"{option}: {name_of(given)} is not {' or '.join(_KINDS[k] for k in kinds)} of "
                f"this model{'; a Param needs mutable=True' * (Param in kinds)}"
            )
        if not _is_inside(member, model):
            raise DesignError(f"{option}: {name_of(given)} is outside the model; give its own")
    return members


def local_name(member: Any, model: Any) -> str:
    return str(member.getname(fully_qualified=True, relative_to=model))


def parameters_of(given: Any, model: Any, timeline: Timeline | None) -> list[Any]:
    found = {
        id(member): member
        for one in as_list(given)
        for member in members_of(one, model, "parameters", Var, Param)
    }
    if not found:
        raise DesignError("there are no parameters; list them, as in parameters=[m.p]")
    for member in found.values():
        number = value(member, exception=False)
        if number is None or not math.isfinite(number):
            raise DesignError(f"the parameter {member.name} has no finite value; give it a guess")
        if timeline and timeline.place.get(id(member), (0, None))[1] not in (
            None,
            timeline.time.first(),
        ):
            raise DesignError(
                f"the parameter {member.name} belongs to a later time; use an initial value, or a "
                "Var or Param without a time index"
            )
    return list(found.values())


def settings_of(given: Any, model: Any, timeline: Timeline | None, option: str) -> Settings:
    """From a mapping or pairs, whose keys are components, slices or names."""
    series = {s.name: s for s in _series(timeline)}
    place = timeline.place if timeline else {}
    found: Settings = {}
    for key, entry in _pairs(given, option):
        is_series = hasattr(entry, "to_frame")
        if isinstance(key, str) and (name := key if key in series else f"{key}[:]") in series:
            members = list(series[name].members.values())
        else:
            members = members_of(key, model, option, Var, Param)
        if timeline and len(members) > 1 and all(id(member) in place for member in members):
            for name in dict.fromkeys(place[id(member)][0].name for member in members):
                profile = dict(entry.items()) if is_series else entry
                found[name] = _profile(f"{option}: {name}", profile, timeline.time)
            continue
        if isinstance(entry, Mapping):
            by_index = {member.index(): member for member in members}
            for index in entry.keys() - by_index.keys():
                raise DesignError(f"{option}: {name_of(key)} has no index {index!r}")
            members, entry = [by_index[index] for index in entry], list(entry.values())
        numbers = _numbers(f"{option}: {name_of(key)}", entry, len(members))
        found.update(zip((local_name(member, model) for member in members), numbers, strict=True))
    return found


def apply(settings: Settings, model: Any, timeline: Timeline | None, linear: bool = False) -> None:
    """A profile has each value from its time on, so a member takes that of the interval before
    it. A `linear` one is interpolated."""
    series = {s.name: s for s in _series(timeline)}
    for name, entry in settings.items():
        if name not in series:
            assign(model.find_component(name), entry)
            continue
        members, knots = series[name].members, np.array(list(entry))
        times, levels = np.array(list(members), float), np.array(list(entry.values()))
        before = knots.searchsorted(times - 1e-12 * np.ptp(times)) - 1
        numbers = levels[before.clip(0)]
        if linear or isinstance(entry, Interpolated):
            numbers = np.interp(times, knots, levels)
        for member, number in zip(members.values(), numbers.tolist(), strict=True):
            assign(member, number)


def assign(member: Any, number: float) -> None:
    if member.is_variable_type():
        member.set_value(number, skip_validation=True)
    else:
        member.set_value(number)


def _is_inside(member: Any, model: Any) -> bool:
    while member is not None and member is not model:
        member = member.parent_block()
    return member is model


def _series(timeline: Timeline | None) -> list[Any]:
    return [*timeline.variables.values(), *timeline.params.values()] if timeline else []


def _pairs(given: Any, option: str) -> Iterator[tuple[Any, Any]]:
    pairs = given.items() if isinstance(given, Mapping) else as_list(given)
    for pair in pairs:
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise DesignError(
                f"{option}: {name_of(pair)} assigns nothing; give a dict such as {{'T': 300}}"
            )
        yield pair


def _numbers(label: str, given: Any, count: int) -> list[float]:
    try:
        numbers = np.broadcast_to(np.array(given, float), count)
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if not np.isfinite(numbers).all():
        several = f", or {count} of them" * (count > 1)
        raise DesignError(f"{label} is set to {given!r}; give a finite number{several}")
    return [float(number) for number in numbers]


def _profile(label: str, given: Any, time: Any) -> dict[float, float]:
    if not isinstance(given, Mapping):
        return {time.first(): _numbers(label, given, 1)[0]}
    merge([time.first(), time.last()], given, label)
    numbers = _numbers(label, list(given.values()), len(given))
    profile = dict(sorted(zip(map(float, given), numbers, strict=True)))
    if next(iter(profile), math.inf) > time.first():
        raise DesignError(f"{label} has no value at {time.first()}; start the profile there")
    return Interpolated(profile) if isinstance(given, Interpolated) else profile
