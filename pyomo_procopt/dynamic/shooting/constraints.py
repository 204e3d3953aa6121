"""The ties that give a control its shape, and the constraints that shooting takes out."""

from itertools import pairwise
from typing import Any

from pyomo_procopt.dynamic.analysis import Dae
from pyomo_procopt.dynamic.expressions import leaves
from pyomo_procopt.dynamic.shooting.grids import Grids
from pyomo_procopt.dynamic.timeline import Timeline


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


def repeated_path(dae: Dae, timeline: Timeline, grids: Grids, constant: set[int]) -> list[Any]:
    """Members of path constraints that would repeat others, or ask too much of the controls.

    One value of a control can meet an equality at one time only: the end of its interval. And a
    constraint on `constant` controls alone is the same all over an interval.
    """
    varying = {id(dae.time), *(id(state.rate) for state in dae.states)}
    varying.update(id(s.symbol) for s in (*dae.states, *dae.algebraics, *dae.controls, *dae.data))
    special = set(map(id, (*dae.initial, *dae.final, *dae.conditions)))
    found: dict[int, Any] = {}
    for path in dae.path:
        used = varying.intersection(map(id, leaves(path.body, dae.wrt)))
        if path.equality or used <= constant:
            knots = grids.controls[1 if not used or used & constant or not path.equality else 0 :]
            kept, members = {grids.points[k] for k in knots}, timeline.constraints[path.key].members
            found.update((id(c), c) for t, c in members.items() if t not in kept and c.active)
    return [member for key, member in found.items() if key not in special]
