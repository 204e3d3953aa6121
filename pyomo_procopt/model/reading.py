"""A block's expressions as one graph, kept with the block for as long as they stay the same."""

from functools import cached_property
from itertools import compress, repeat
from operator import is_
from typing import Any

import numpy as np
from pyomo.core.base.var import VarData
from pyomo.core.expr.relational_expr import EqualityExpression, RangedExpression

from pyomo_procopt._arrays import Floats
from pyomo_procopt.model.components import Components, collect, containers
from pyomo_procopt.model.walk import Unsupported, walk
from pyomo_procopt.nlp.problem import Workspace

#: Kept on the block, not in a table of ours, so that it can never keep a discarded model alive.
_ATTRIBUTE = "_procopt_reading"


def read(model: Any, smoothing: float = 0.0) -> "Reading":
    found = collect(model)
    sources = _sources(found)
    if smoothing:  # what is smoothed depends on what is fixed, so this reading is not kept
        return Reading(found, sources, smoothing)
    reading = model.__dict__.get(_ATTRIBUTE)
    if reading is None or not reading.is_of(sources):
        reading = model.__dict__[_ATTRIBUTE] = Reading(found, sources)
    return reading


def _sources(found: Components) -> list[Any]:
    """Expressions are immutable, so while these objects stay the same, so does the graph."""
    sources = [one.expr for one in found.constraints]
    sources += found.constraints
    for objective in found.objectives:
        sources += objective, objective.arg(0)
    for box in found.grey_boxes:
        sources += box, box.get_external_model(), *box.inputs.values(), *box.outputs.values()
    return sources


class Reading:
    """Constraint k reads lower[k] <= plus[k] - minus[k] <= upper[k], with Pyomo's own choice of
    body. These are nodes of the graph; a missing one is a constant, 0 or infinite."""

    def __init__(self, found: Components, sources: list[Any], smoothing: float = 0.0) -> None:
        self.constraints, self._sources = found.constraints, sources
        self.objective: Any = found.objectives[0] if found.objectives else None
        self.boxes: list[Any] = []
        if found.grey_boxes:
            from pyomo_procopt.model.grey_box import GreyBox  # imports SciPy

            self.boxes = [GreyBox(block) for block in found.grey_boxes]
        self.workspace = Workspace()
        relations = sources[: len(self.constraints)]
        sides, ranged = self._sides(relations)
        box_variables = [v for box in self.boxes for v in (*box.inputs, *box.outputs)]
        objective = 0.0 if self.objective is None else self.objective
        uppers = [relations[k].arg(2) for k in ranged]
        uppers = [np.inf if upper is None else upper for upper in uppers]
        try:
            walked = walk(
                [*sides, objective, 0.0, -np.inf, np.inf, *uppers, *box_variables],
                len(sides),
                smoothing,
            )
        except Unsupported as error:
            root, why = error.args
            owners = [c for c in self.constraints for _ in "lr"] + [self.objective] * 4
            owner = (owners + [self.constraints[k] for k in ranged])[root]
            raise ValueError(f"{owner.name} {why}") from None
        self.graph, self.inputs = walked.graph, walked.inputs
        self.constants: Floats = walked.constants
        self._named, self._named_bodies = walked.named, [one._arg for one in walked.named]
        is_variable = list(map(isinstance, self.inputs, repeat(VarData)))
        self.is_variable = np.array(is_variable, bool)
        self.variables = list(compress(self.inputs, is_variable))
        self.parameters = [self.inputs[k] for k in (~self.is_variable).nonzero()[0]]
        self._sort_roots(relations, sides, ranged)

    @cached_property
    def homes(self) -> list[Any]:
        """The blocks that hold the objective, the constraints and the variables."""
        members = [*self.constraints, *self.variables] + [self.objective] * (
            self.objective is not None
        )
        blocks = [container.parent_block() for container in containers(members)]
        return list(dict(zip(map(id, blocks), blocks, strict=True)).values())

    def is_of(self, sources: list[Any]) -> bool:
        return (
            len(sources) == len(self._sources)
            and all(map(is_, sources, self._sources))
            and all(map(is_, [one._arg for one in self._named], self._named_bodies))
        )

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A clone or a pickle of the model gets None in place of this."""
        return type(None), ()

    def _sides(self, relations: list[Any]) -> tuple[list[Any], list[int]]:
        """The two sides of each relation; of a range, the lower bound and the body."""
        sides: list[Any] = []
        ranged = []
        for k, relation in enumerate(relations):
            if relation.__class__ is RangedExpression:
                lower, body, _ = relation.args
                sides += -np.inf if lower is None else lower, body
                ranged.append(k)
            elif relation is None:
                raise ValueError(f"{self.constraints[k].name} is empty; set or deactivate it")
            else:
                left, right = relation._l_arg, relation._r_arg
                sides += -np.inf if left is None else left, np.inf if right is None else right
        return sides, ranged

    def _sort_roots(self, relations: list[Any], sides: list[Any], ranged: list[int]) -> None:
        roots, end = self.graph.roots, len(sides)
        left, right = roots[0:end:2], roots[1:end:2]
        self.objective_node, zero, bottom, top = roots[end : end + 4]
        self.box_nodes = roots[end + 4 + len(ranged) :]
        classes = list(map(type, sides))
        varies = {
            cls: hasattr(one, "is_potentially_variable") and one.is_potentially_variable()
            for cls, one in dict(zip(classes, sides, strict=True)).items()
        }
        variable = np.fromiter(map(varies.__getitem__, classes), bool, end)
        equal = np.array([one.__class__ is EqualityExpression for one in relations], bool)
        flipped = variable[1::2] & ~variable[0::2]  # bound <= body
        flipped[ranged] = True
        both = variable[1::2] & ~flipped
        bound = np.where(flipped, left, np.where(both, zero, right))
        self.plus, self.minus = np.where(flipped, right, left), np.where(both, right, zero)
        self.has_minus = both
        self.lower = np.where(equal | flipped, bound, bottom)
        self.upper = np.where(equal | ~flipped, bound, top)
        self.upper[ranged] = roots[end + 4 : end + 4 + len(ranged)]
