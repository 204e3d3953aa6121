"""A block's expressions as one graph, kept with the block for as long as they stay the same."""

from functools import cached_property
from itertools import compress, repeat
from operator import is_, not_
from typing import Any

import numpy as np
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr.relational_expr import EqualityExpression, RangedExpression

from pyomo_procopt._arrays import Bools, Floats, Ints
from pyomo_procopt._jit import lean_kernel
from pyomo_procopt._timing import timed
from pyomo_procopt.model.components import Components, collect, containers
from pyomo_procopt.model.walk import Unsupported, walk
from pyomo_procopt.nlp.problem import Workspace

#: Kept on the block, not in a table of ours, so that it can never keep a discarded model alive.
_ATTRIBUTE = "_procopt_reading"

_INEQUALITY, _EQUALITY, _RANGE = range(3)
_FORMS = {EqualityExpression: _EQUALITY, RangedExpression: _RANGE}
#: For each class that has been met as the side of a relation, whether it may hold a variable.
_VARIES: dict[type, bool] = {}


@timed("reading")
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
    sources = [one._expr if type(one) is ConstraintData else one.expr for one in found.constraints]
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
        self.is_variable = np.frombuffer(bytes(is_variable), bool)
        self.variables = list(compress(self.inputs, is_variable))
        self.parameters = list(compress(self.inputs, map(not_, is_variable)))
        self._sort_roots(relations, sides)

    @cached_property
    def homes(self) -> list[Any]:
        """The blocks that hold the objective, the constraints and the variables."""
        members = [*self.constraints, *self.variables] + [self.objective] * (
            self.objective is not None
        )
        blocks = [container.parent_block() for container in containers(members)]
        return list(dict(zip(map(id, blocks), blocks, strict=True)).values())

    def sense(self, reverse: bool = False) -> float:
        """1 to minimise, -1 to maximise."""
        own = 1.0 if self.objective is None else float(int(self.objective.sense))
        return -own if reverse else own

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

    def _sort_roots(self, relations: list[Any], sides: list[Any]) -> None:
        roots, end = self.graph.roots, len(sides)
        classes = list(map(type, sides))
        for cls in set(classes) - _VARIES.keys():
            one = sides[classes.index(cls)]
            _VARIES[cls] = hasattr(one, "is_potentially_variable") and one.is_potentially_variable()
        marks = bytes(map(_VARIES.__getitem__, classes))
        forms = bytes(map(_FORMS.get, map(type, relations), repeat(_INEQUALITY)))
        self.sides = np.empty((4, len(relations)), np.int64)
        self.has_minus = np.empty(len(relations), bool)
        used = _choose_bodies(roots, marks, forms, self.sides, self.has_minus)
        self.plus, self.minus, self.lower, self.upper = self.sides
        self.objective_node, self.box_nodes = roots[end], roots[used:]


@lean_kernel
def _choose_bodies(roots: Ints, varies: bytes, forms: bytes, sides: Ints, has_minus: Bools) -> int:
    """Fills the rows of `sides` with plus, minus, lower and upper. Counts the roots used."""
    end = len(varies)
    zero, bottom, top, used = roots[end + 1], roots[end + 2], roots[end + 3], end + 4
    for k in range(len(forms)):
        left, right, form = roots[2 * k], roots[2 * k + 1], forms[k]
        flipped = form == _RANGE or (varies[2 * k + 1] != 0 and varies[2 * k] == 0)  # bound <= body
        has_minus[k] = varies[2 * k + 1] != 0 and not flipped
        bound = left if flipped else (zero if has_minus[k] else right)
        sides[0, k], sides[1, k] = right if flipped else left, right if has_minus[k] else zero
        sides[2, k] = bound if form == _EQUALITY or flipped else bottom
        sides[3, k] = bound if form == _EQUALITY or not flipped else top
        if form == _RANGE:
            sides[3, k], used = roots[used], used + 1
    return used
