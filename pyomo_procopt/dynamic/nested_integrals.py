"""Lets an Integral be declared on a block other than that of its ContinuousSet.

Pyomo looks for the set by its local name on the Integral's own block, and so raises a TypeError
at the declaration, before any transformation can act. ``allow`` mends that one look-up, and
leaves every Integral that Pyomo can build as it is.
"""

from functools import wraps
from types import SimpleNamespace
from typing import Any

from pyomo.dae import Integral


def allow() -> None:
    declare = Integral.__init__
    if hasattr(declare, "__wrapped__"):
        return

    @wraps(declare)
    def declare_anywhere(self: Any, *sets: Any, **keywords: Any) -> None:
        declare(self, *sets, **keywords)
        namespace = getattr(getattr(self._rule, "_fcn", None), "__globals__", {})
        if "wrapping_fcn" in namespace:
            namespace["wrapping_fcn"] = _finding(self._wrt, namespace["wrapping_fcn"])

    Integral.__init__ = declare_anywhere


def _finding(wrt: Any, trapezoid: Any) -> Any:
    def rule_of_integral(rule: Any, block: Any, *index: Any) -> Any:
        if block.find_component(wrt.local_name) is not None:
            return trapezoid(rule, block, *index)
        # By name, because copies of a model share this function.
        time = block.model().find_component(wrt.name)
        finder = SimpleNamespace(find_component=lambda name: wrt if time is None else time)
        return trapezoid(lambda _, *full: rule(block, *full), finder, *index)

    return rule_of_integral
