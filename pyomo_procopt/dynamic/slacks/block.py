"""The block that the relaxation adds: it ranks what stays violated, and takes itself back."""

import math
from typing import Any, NamedTuple

from pyomo.core import Suffix, Var, value
from pyomo.core.base.block import ScalarBlock
from pyomo.core.expr.visitor import replace_expressions

NAME = "slack_relaxation"


class Violation(NamedTuple):
    component: Any  # a constraint, or a variable for one of its bounds
    side: str  # "lower" or "upper"
    amount: float  # in the component's own units; infinite where it is undefined
    weighted: float  # times its scaling factor and its weight

    def __repr__(self) -> str:
        if getattr(self.component, "equality", False):
            return f"{self.component.name} is missed by {self.amount:.6g}"
        where = "below its lower" if self.side == "lower" else "above its upper"
        return f"{self.component.name} is {self.amount:.6g} {where} bound"


class Relaxed(NamedTuple):
    """lower <= body <= upper, as the model had it. A missing side is None."""

    component: Any
    lower: Any
    body: Any
    upper: Any
    scale: float = 1.0
    weight: float = 1.0

    def excess(self) -> float:
        """Positive above the upper side, negative below the lower, and NaN where undefined."""
        body = number(self.body, math.nan)
        above, below = body - number(self.upper, math.inf), number(self.lower, -math.inf) - body
        return math.nan if math.isnan(body) else above if above > 0 else -max(below, 0.0)


def number(expression: Any, otherwise: float) -> float:
    try:
        found = None if expression is None else value(expression, exception=False)
        return otherwise if found is None else float(found)
    except (ArithmeticError, TypeError, ValueError):  # a TypeError is a complex power
        return otherwise


class SlackRelaxation(ScalarBlock):
    """Its records hold components, never their ``id``, so that a copy of the model has its own."""

    def __init__(self, *args: Any, **keywords: Any) -> None:
        super().__init__(*args, **keywords)
        self._relaxed: list[Relaxed] = []
        self._relations: list[tuple[Any, Any, Any]] = []  # constraint, before, after
        self._bounds: list[tuple[Any, Any, Any, Any, Any]] = []  # variable, lb, ub, both domains
        self._objectives: list[Any] = []

    def violations(self, tolerance: float = 1e-6) -> list[Violation]:
        """What the present values violate by more than `tolerance` after scaling, worst first."""
        found = []
        for one in self._relaxed:
            if getattr(one.component, "active", True):
                excess = one.excess()
                amount = math.inf if math.isnan(excess) else abs(excess)
                if amount * one.scale > tolerance:
                    side = "lower" if excess < 0 or one.upper is None else "upper"
                    weighted = amount * one.scale * one.weight
                    found.append(Violation(one.component, side, amount, weighted))
        return sorted(found, key=lambda violation: -violation.weighted)

    def undo(self) -> None:
        """Put back the constraints, bounds and objective, and remove this block.

        Variables keep their values, and whatever was edited in the meantime keeps that edit.
        """
        if (model := self.parent_block()) is None:
            raise ValueError("this relaxation has been undone already")
        zeros = {id(slack): 0.0 for slack in self.component_data_objects(Var)}
        for constraint, before, after in self._relations:
            now = constraint.expr
            constraint.set_value(before if now is after else replace_expressions(now, zeros))
        for variable, lower, upper, domain, widened in self._bounds:
            variable._lb = lower if variable._lb is None else variable._lb
            variable._ub = upper if variable._ub is None else variable._ub
            variable._domain = domain if variable._domain is widened else variable._domain
        for objective in self._objectives:
            objective.activate()
        for suffix in model.model().component_objects(Suffix):
            for key in [key for key in suffix if self._holds(key)]:
                del suffix[key]
        model.del_component(self)

    def _holds(self, key: Any) -> bool:
        return hasattr(key, "parent_block") and key.parent_block() is self
