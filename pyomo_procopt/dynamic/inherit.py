"""What members at new times take over from the members that a model already had.

Pyomo makes a new member from its declaration alone, and so forgets ``fix``, ``setlb``,
``deactivate`` and assignments. An edit made alike at every old time is carried over here.
"""

import logging
from bisect import bisect_left
from collections.abc import Sequence
from typing import Any

from pyomo.core import Param, Suffix, value
from pyomo.dae import DerivativeVar

from pyomo_procopt._wording import listed
from pyomo_procopt.dynamic.errors import DaeError
from pyomo_procopt.dynamic.timeline import Series, Timeline, as_tuple

logger = logging.getLogger(__name__)


def inherit(
    timeline: Timeline,
    old: list[float],
    new: list[float],
    controls: Sequence[Any],
    announce: bool,
) -> None:
    """Carry over fixed values, bounds, starting values, deactivation and scaling factors."""
    may_vary = {series for control in controls for series in timeline.series_of(control)}
    may_vary |= _differentiated(timeline)
    suffixes = [
        suffix
        for suffix in timeline.model.component_objects(Suffix, descend_into=True)
        if suffix.local_name == "scaling_factor" and len(suffix)
    ]
    kept = []
    for table in (timeline.variables, timeline.constraints, timeline.blocks):
        for series in table.values():
            before = {t: series.members[t] for t in old if t in series.members}
            after = {t: series.members[t] for t in new if t in series.members}
            if not before or not after:
                continue
            _inherit_scaling(suffixes, list(before.values()), list(after.values()))
            if table is not timeline.variables:
                if len(before) > 1 and not any(member.active for member in before.values()):
                    for member in after.values():
                        member.deactivate()
                continue
            _inherit_limits(list(before.values()), list(after.values()))
            if series not in may_vary and len(before) > 1 and _stay_fixed(before, after):
                kept.append(series)
            else:
                _inherit_start(before, after)
    if kept and announce:
        logger.warning(
            "%s: fixed to one value at every time in %s, and so fixed at the new times too",
            listed((series.name for series in kept), most=50),
            timeline.time.name,
        )


def _differentiated(timeline: Timeline) -> set[Series]:
    """The variables that have, or are, a derivative with respect to time."""
    found: set[Series] = set()
    first = timeline.time.first()
    for derivative in timeline.derivatives:
        if any(s is timeline.time for s in derivative.get_continuousset_list()):
            for index, member in derivative._data.items():
                series, t = timeline.place[id(member)]
                if t == first:
                    state = timeline.place.get(id(derivative.get_state_var()[index]))
                    found.update((series, state[0]) if state else (series,))
    return found


def _stay_fixed(before: dict[float, Any], after: dict[float, Any]) -> bool:
    levels = {member.value for member in before.values()}
    if len(levels) > 1 or not all(member.fixed for member in before.values()):
        return False
    level = levels.pop()
    unfixed = [member for member in after.values() if not member.fixed]
    for member in unfixed:
        member.fix(level, skip_validation=True)
    return bool(unfixed)


def _alike(a: Any, b: Any) -> bool:
    return a is b or (isinstance(a, int | float) and isinstance(b, int | float) and a == b)


def _declared(member: Any, attribute: str) -> Any:
    """The bound, domain or value that its declaration gives a variable."""
    component = member.parent_component()
    block, index = component.parent_block(), member.index()
    if attribute == "_domain":
        return component._rule_domain(block, index, component)
    if attribute == "_value":
        rule = component._rule_init
        return None if rule is None else value(rule(block, index), exception=False)
    rule = component._rule_bounds
    return None if rule is None else rule(block, index)[attribute == "_ub"]


def _inherit_limits(before: list[Any], after: list[Any]) -> None:
    for attribute in ("_lb", "_ub", "_domain"):
        common = getattr(before[0], attribute)
        if (
            not _alike(getattr(after[0], attribute), common)
            and all(_alike(getattr(member, attribute), common) for member in before)
            and not _alike(_declared(before[0], attribute), common)
        ):
            for member in after:
                if _alike(getattr(member, attribute), _declared(member, attribute)):
                    setattr(member, attribute, common)


def _inherit_start(before: dict[float, Any], after: dict[float, Any]) -> None:
    """Interpolate the old values if they were assigned, or if the new members have none."""
    known = {t: member._value for t, member in before.items() if member._value is not None}
    if not known:
        return
    free = [member for member in before.values() if not member.fixed]
    assigned = bool(free) and all(
        member._value is not None and member._value != _declared(member, "_value")
        for member in free
    )
    if not assigned and isinstance(next(iter(before.values())).parent_component(), DerivativeVar):
        return
    times = list(known)
    for t, member in after.items():
        if not member.fixed and (assigned or member._value is None):
            k = bisect_left(times, t)
            a, b = times[max(k - 1, 0)], times[min(k, len(times) - 1)]
            share = (t - a) / (b - a) if b > a else 0.0
            member.set_value(known[a] + share * (known[b] - known[a]), skip_validation=True)


def _inherit_scaling(suffixes: list[Any], before: list[Any], after: list[Any]) -> None:
    for suffix in suffixes:
        factor = suffix.get(before[0])
        if factor is not None and all(suffix.get(member) == factor for member in before):
            for member in after:
                suffix.setdefault(member, factor)


def inherit_param(param: Any, at: int, old: list[float], new: set[float]) -> None:
    """Extend a Param that has one value at all old times, unless its declaration gave it."""
    block = param.parent_block()
    is_table = param._rule is not None and param._rule.contains_indices()
    source = param._default if param._rule is None or is_table else param._rule
    if source is not None and (is_table or not param.mutable):
        return
    for index in [as_tuple(i) for i in param._data if as_tuple(i)[at] == old[0]]:

        def key(t: float, index: tuple[Any, ...] = index) -> Any:
            return t if len(index) == 1 else (*index[:at], t, *index[at + 1 :])

        levels = [value(param._data.get(key(t)), exception=False) for t in old]
        level = levels[0]
        if level is None or any(other != level for other in levels):
            continue
        if source is None or any(value(source(block, key(t))) != level for t in old):
            for t in sorted(new):
                if param.mutable:
                    param[key(t)] = level
                else:
                    param._data[key(t)] = level


def require_param_values(timeline: Timeline, new: set[float]) -> None:
    """Refuse a mutable Param that a rule read at a new time, where its table has no entry."""
    for series in timeline.params.values():
        missing = [t for t, member in series.members.items() if member._value is Param.NoValue]
        if len(missing) < len(series.members) and new.intersection(missing):
            raise no_value(series.name, min(new.intersection(missing)))


def no_value(name: str, t: float) -> DaeError:
    return DaeError(
        f"{name} has no value at the new time {t}; "
        "give the Param a rule that works at any time, or a default"
    )
