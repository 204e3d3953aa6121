"""From the header, names and segments of an NL file to a Pyomo model."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pyomo.core import Binary, Constraint, Expression, Integers, Objective, Suffix, Var, maximize
from pyomo.core.expr.relational_expr import (
    EqualityExpression,
    InequalityExpression,
    RangedExpression,
)

from pyomo_procopt.model.nl.components import Components, Slot
from pyomo_procopt.model.nl.header import Header
from pyomo_procopt.model.nl.names import Names
from pyomo_procopt.model.nl.operators import Node
from pyomo_procopt.model.nl.segments import Contents, SegmentReader
from pyomo_procopt.model.nl.tokens import Source


@dataclass(frozen=True)
class NLProblem:
    """A model, with its variables and constraints in the order of the file ``stub.nl``."""

    stub: str
    header: Header
    model: Any
    variables: list[Any]
    constraints: list[Any]


def build_problem(source: Source, header: Header, names: Names, stub: str) -> NLProblem:
    """Read the segments of ``source`` into a new model."""
    components = Components(Path(stub).name)
    columns, defined, rows, goals = declare(components, header, names)
    variables = [slot.get() for slot in columns]
    contents = SegmentReader(source, header, names, components, variables, defined).read()

    _fill_variables(variables, header, contents)
    constraints = [
        slot.set(_relation(contents.constraints.body(index), *contents.constraint_bounds[index]))
        for index, slot in enumerate(rows)
    ]
    objectives = [slot.set(contents.objectives.body(index)) for index, slot in enumerate(goals)]
    for index in contents.maximised:
        objectives[index].sense = maximize
    for objective in objectives[1:]:
        objective.deactivate()

    owners = {
        "variable": variables,
        "constraint": constraints,
        "objective": objectives,
        "problem": [components.model],
    }
    for segment in contents.suffixes:
        suffix = components.suffix(segment.name)
        if segment.real:
            suffix.datatype = Suffix.FLOAT
        for index, value in segment.values.items():
            suffix[owners[segment.owner][index]] = value
    return NLProblem(stub, header, components.model, variables, constraints)


def declare(components: Components, header: Header, names: Names) -> list[list[Slot]]:
    kinds = [
        (Var, names.variables, "x", header.variables),
        (Expression, names.defined_variables, "defined", header.defined_variables),
        (Constraint, names.constraints, "c", header.constraints),
        (Objective, names.objectives, "objective", header.objectives),
    ]
    # The user's names go first, so that a default name is the one to give way in a clash.
    named = [[components.named(ctype, name) for name in given] for ctype, given, _, _ in kinds]
    return [
        slots or components.numbered(ctype, default, count)
        for slots, (ctype, _, default, count) in zip(named, kinds, strict=True)
    ]


def _fill_variables(variables: list[Any], header: Header, contents: Contents) -> None:
    for variable, (lower, upper) in zip(variables, contents.variable_bounds, strict=True):
        if lower > -math.inf:
            variable.setlb(lower)
        if upper < math.inf:
            variable.setub(upper)
    for index in header.binaries:
        variables[index].domain = Binary
    for indices in header.integers:
        for index in indices:
            variables[index].domain = Integers
    for index, value in contents.start.items():
        variables[index].set_value(value, skip_validation=True)


def _relation(body: Node, lower: float, upper: float) -> Node:
    """A relation that Pyomo normalises to this very body, so its dual has the file's sign."""
    if lower == upper:
        return EqualityExpression((body, upper))
    if math.isinf(lower) == math.isinf(upper):
        return RangedExpression((lower, body, upper), False)
    return InequalityExpression((body, upper) if math.isinf(lower) else (lower, body), False)
