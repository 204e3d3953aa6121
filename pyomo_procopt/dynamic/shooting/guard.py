"""Notices edits to a transformed model that the compiled equations cannot follow."""

from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core import value

from pyomo_procopt.dynamic.dae import Dae
from pyomo_procopt.dynamic.errors import DaeError
from pyomo_procopt.dynamic.timeline import Timeline


class Guard:
    """Remembers the equations, the named expressions in them, and the time-indexed Params whose
    formula has become part of them. It is made before the Integrals are replaced."""

    def __init__(self, dae: Dae, timeline: Timeline) -> None:
        found = [
            timeline.constraints[e.key] for e in dae.equations if e.key in timeline.constraints
        ]
        members = [next(reversed(series.members.values())) for series in found]
        self._equations = list({id(c := m.parent_component()): c for m in members}.values())
        nodes = _nodes(
            [member.expr for member in members] + [q.integral.expr for q in dae.integrals]
        )
        named = (node.parent_component() for node in nodes if _is_named(node))
        expressions = [
            one for whole in {id(c): c for c in named}.values() for one in whole.values()
        ]
        self._bodies = [(one, one.expr) for one in members + expressions]
        data = {signal.key for signal in dae.data}
        places = (timeline.place[id(node)][0] for node in nodes if id(node) in timeline.place)
        self._params = [
            (member, value(member, exception=False))
            for series in dict.fromkeys(places)
            if series.key in timeline.params and series.key not in data
            for member in series.members.values()
        ]

    def check(self) -> None:
        for member, number in self._params:
            if value(member, exception=False) != number:
                raise DaeError(
                    f"{member.name} has been set, but shooting integrates the formula of its rule; "
                    "declare the Param with one constant value, and set its members after the "
                    "transformation"
                )
        changed = [one for one, body in self._bodies if one.expr is not body]
        changed += [one for one in self._equations if one.parent_block() is None or not one.active]
        if changed:
            raise DaeError(
                f"{changed[0].name} has been changed or removed since the shooting transformation, "
                "which compiled it; use a mutable Param for what varies, or transform a new model"
            )


def _is_named(node: Any) -> bool:
    return bool(node.is_named_expression_type() and node.is_component_type())


def _nodes(roots: list[Any]) -> list[Any]:
    seen, stack = {}, roots
    while stack:
        node = stack.pop()
        if node.__class__ not in native_types and id(node) not in seen:
            seen[id(node)] = node
            if node.is_expression_type():
                stack += node.args
    return list(seen.values())
