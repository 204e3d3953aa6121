"""The scalar components that a user means by a list of components, slices and names."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_procopt._arrays import Ints
from pyomo_procopt.model.problem import ModelProblem


def find(model: Any, name: str) -> Any:
    """None if there is no such component."""
    try:
        return model.find_component(name)
    except (AssertionError, OSError, IndexError, ValueError):  # Pyomo's parser, on a malformed name
        return None


def members(model: Any, given: Any, role: str) -> list[Any]:
    """Names are looked up in `model`, if there is one."""
    if isinstance(given, str) and model is not None:
        if (named := find(model, given)) is None:
            raise ValueError(f"the model has no {role} named {given!r:.80}; check the spelling")
        given = named
    if isinstance(given, ComponentBase):
        return list(given.values()) if given.is_indexed() else [given]
    if isinstance(given, str) or not isinstance(given, Iterable | IndexedComponent_slice):
        raise ValueError(
            f"the {role} {given!s:.80} is not a component; give a Var, or a mutable Param where "
            "one is allowed"
        )
    return [member for entry in given for member in members(model, entry, role)]


def decision_columns(problem: ModelProblem, given: Any) -> Ints:
    """In the order given."""
    decisions = members(problem.model, given, "decision")
    known = {id(one): k for k, one in enumerate(problem.variables)} if decisions else {}
    columns: dict[int, None] = {}
    for variable in decisions:
        column = known.get(id(variable), -1)
        if not variable.is_variable_type():
            fault = "is not a variable"
        elif variable.fixed:
            fault = "is fixed"
        elif column < 0:
            fault = "occurs in no active constraint or objective of this model"
        elif problem.x_lower[column] == problem.x_upper[column]:
            fault = "has equal bounds"
        elif column in columns:
            fault = "is listed twice"
        else:
            columns[column] = None
            continue
        raise ValueError(f"the decision {variable.name} {fault}; list free variables, each once")
    return np.array(list(columns), np.int64)
