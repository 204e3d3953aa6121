"""Which member of a time-indexed Param or fixed Var holds on each stretch of time."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from pyomo.core import value

from pyomo_procopt.dynamic.dae import Dae, Signal
from pyomo_procopt.dynamic.errors import DaeError
from pyomo_procopt.dynamic.grid import merge
from pyomo_procopt.dynamic.timeline import Timeline


def with_switches(dae: Dae, points: Sequence[float]) -> list[float]:
    """A grid with the times at which rules change their formula.

    A Param's rule with ``t < 5`` already has its later value at 5. So if there are data, the grid
    also gets a point before each switch, which has the earlier value.
    """
    grid = merge(points, dae.switches, "times")
    if not dae.data:
        return grid
    before = [bisect_left(grid, t) for t in dae.switches]
    return merge(grid, [(grid[k - 1] + grid[k]) / 2 for k in before], "times")


def data_members(dae: Dae, signal: Signal, timeline: Timeline, grid: Sequence[float]) -> list[Any]:
    """For each interval of the grid the member at its end, unless a rule has just switched."""
    series = timeline.variables.get(signal.key) or timeline.params.get(signal.key)
    members, switches, found = series.members if series else {}, set(dae.switches), []
    for begin, end in pairwise(grid):
        if end not in members:
            raise DaeError(
                f"{signal.name} has no value at {end}; give it a rule that works at any time, or "
                "a default"
            )
        switched = end in switches and begin in members and _follows_rule(members[end])
        found.append(members[begin if switched and _differ(members[begin], members[end]) else end])
    return found


def _follows_rule(member: Any) -> bool:
    if not member.is_parameter_type():
        return False
    param = member.parent_component()
    rule = param._default if param._rule is None else param._rule
    return rule is not None and not rule.constant() and not rule.contains_indices()


def _differ(a: Any, b: Any) -> bool:
    return bool(value(a, exception=False) != value(b, exception=False))
