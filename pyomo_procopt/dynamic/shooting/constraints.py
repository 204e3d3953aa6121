"""The ties that give a control its shape, and the constraints that shooting takes out."""

from itertools import pairwise
from typing import Any

from pyomo_procopt.dynamic.dae import Dae
from pyomo_procopt.dynamic.expressions import leaves, same
from pyomo_procopt.dynamic.shooting.grids import Grids
from pyomo_procopt.dynamic.timeline import Key, Timeline


def ties(grids: Grids, members: list[Any], shape: str) -> dict[int, Any]:
    """For each point at which a control is no decision of its own, what it equals there."""
    points, knots, found = grids.points, grids.controls.tolist(), {}
    for begin, end in pairwise(knots):
        for k in range(begin + (begin > 0 or shape == "linear"), end):
            if shape == "constant":
                found[k] = members[end]
            else:
                share = (points[k] - points[begin]) / (points[end] - points[begin])
                found[k] = (1 - share) * members[begin] + share * members[end]
    return found


def replaced_equations(dae: Dae, timeline: Timeline) -> list[Any]:
    """The DAE after the first time. At that time it stays, beside the initial conditions."""
    first = dae.wrt.first()
    special = set(map(id, (*dae.initial, *dae.final, *dae.conditions)))
    return [
        member
        for equation in dae.equations
        if equation.key in timeline.constraints
        for t, member in timeline.constraints[equation.key].members.items()
        if t != first and member.active and id(member) not in special
    ]


def repeated_path(dae: Dae, timeline: Timeline, grids: Grids, constant: set[Key]) -> list[Any]:
    """Members of path constraints that would repeat others, or ask too much of the controls.

    One value of a control can meet an equality at one time only: the last in its interval. And an
    inequality on `constant` controls alone may be the same all over an interval.
    """

    def identity(leaf: Any) -> Any:
        series, _ = timeline.place.get(id(leaf), (None, None))
        return series if series is not None and series.key in constant else id(leaf)

    special = set(map(id, (*dae.initial, *dae.final, *dae.conditions)))
    intervals = grids.controls.searchsorted(range(len(grids.points))).tolist()
    key_of = {id(control.symbol): control.key for control in dae.controls}
    found = []
    for path in {path.key: path for path in dae.path}.values():
        used = {key_of[id(leaf)] for leaf in leaves(path.body, dae.wrt) if id(leaf) in key_of}
        # Only a linear control has a value of its own at the first time.
        first = 0 if used and used.isdisjoint(constant) else 1
        members, kept = timeline.constraints[path.key].members, dict[int, Any]()
        for t, interval in zip(reversed(grids.points), reversed(intervals), strict=True):
            member = members.get(t)
            if member is not None and member.active and id(member) not in special:
                last = kept.setdefault(max(interval, first), member)
                if last is not member and (path.equality or same(last.expr, member.expr, identity)):
                    found.append(member)
    return found
