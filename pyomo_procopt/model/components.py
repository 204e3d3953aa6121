"""Find the active parts of a block, and refuse those that no NLP solver can honour."""

from typing import Any, NamedTuple

from pyomo.core.base import Block, Constraint, Objective, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent

_TRANSFORM = "apply a transformation that replaces it, or deactivate it"
_REMEDIES = {
    "Arc": "apply the transformation network.expand_arcs first",
    "SOSConstraint": "special ordered sets are discrete; deactivate it or use a MINLP solver",
    "Complementarity": "apply the transformation mpec.simple_nonlinear first",
    "Disjunct": "choose a branch, for instance with the transformation gdp.fix_disjuncts",
    "Disjunction": "choose a branch, for instance with the transformation gdp.fix_disjuncts",
}


class Components(NamedTuple):
    constraints: list[Any]
    objectives: list[Any]
    grey_boxes: list[Any]


def collect(model: Any) -> Components:
    if not isinstance(model, BlockData | Block):
        raise TypeError(
            f"a {type(model).__name__} cannot be solved; pass a pyomo.environ model or block"
        )
    if not model.parent_component()._constructed:  # is_constructed() visits every component
        raise ValueError(f"model {model.name} is abstract; solve model.create_instance(data)")
    found, repeats = Components([], [], []), False
    blocks = [model] if isinstance(model, BlockData) else _active_members(model)
    seen = set(map(id, blocks))
    for block in blocks:  # grows as sub-blocks turn up
        if hasattr(type(block), "get_external_model") and block.get_external_model() is not None:
            found.grey_boxes.append(block)
        for component, _ in block._decl_order:  # many times faster than Pyomo's iterators
            if not isinstance(component, ActiveComponent) or not component.active:
                continue
            kind = component.ctype
            if kind is Constraint or kind is Objective:
                members = found.constraints if kind is Constraint else found.objectives
                members += _active_members(component)
                repeats |= component.is_reference()
            elif kind is Block or kind.__name__ == "ExternalGreyBoxBlock":
                fresh = [member for member in _active_members(component) if id(member) not in seen]
                seen.update(map(id, fresh))
                blocks += fresh
            elif kind is not Suffix and (members := _active_members(component)):
                raise ValueError(
                    f"{members[0].name}: a continuous solver cannot take an active "
                    f"{kind.__name__}; {_REMEDIES.get(kind.__name__, _TRANSFORM)}"
                )
    if repeats:
        found = Components(*(list({id(one): one for one in part}.values()) for part in found))
    _require_one_objective(found)
    return found


def containers(members: list[Any]) -> list[Any]:
    """The distinct components that hold these members."""
    handles = [one._component for one in members]  # one weak reference per component
    return [handle() for handle in dict(zip(map(id, handles), handles, strict=True)).values()]


def _active_members(component: Any) -> list[Any]:
    data = getattr(component, "_data", None)
    if data is None:
        return [component]
    return [one for one in (data if type(data) is dict else component).values() if one._active]


def _require_one_objective(found: Components) -> None:
    boxes = [box for box in found.grey_boxes if box.get_external_model().has_objective()]
    if len(found.objectives) + len(boxes) > 1:
        names = ", ".join(one.name for one in [*found.objectives, *boxes][:5])
        raise ValueError(f"several objectives are active ({names}); deactivate all but one")
