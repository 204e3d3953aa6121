"""Symbolic gradients of Pyomo expressions.

Pyomo's own ``differentiate`` has no rule for Expr_if, min, max and the hyperbolic functions, and
works through a shared part once for each expression that holds it.
"""

import math
from collections.abc import Callable
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core import cos, cosh, log, sin, sinh, sqrt
from pyomo.core.expr import numeric_expr as numeric

from pyomo_procopt.design.errors import DesignError

#: For the ``id`` of each leaf that matters: the leaf, and the slope in it.
Gradient = dict[int, tuple[Any, Any]]

_TINY = 1e-300  # x**p * log(x + _TINY) has its limit, 0, at x = 0

#: The slope of y = f(x).
_SLOPES: dict[str, Callable[[Any, Any], Any]] = {
    "exp": lambda x, y: y,
    "log": lambda x, y: 1 / x,
    "log10": lambda x, y: (1 / math.log(10)) / x,
    "sqrt": lambda x, y: 0.5 / y,
    "sin": lambda x, y: cos(x),
    "cos": lambda x, y: -sin(x),
    "tan": lambda x, y: 1 + y**2,
    "sinh": lambda x, y: cosh(x),
    "cosh": lambda x, y: sinh(x),
    "tanh": lambda x, y: 1 - y**2,
    "asin": lambda x, y: 1 / sqrt(1 - x**2),
    "acos": lambda x, y: -1 / sqrt(1 - x**2),
    "atan": lambda x, y: 1 / (1 + x**2),
    "asinh": lambda x, y: 1 / sqrt(x**2 + 1),
    "acosh": lambda x, y: 1 / sqrt(x**2 - 1),
    "atanh": lambda x, y: 1 / (1 - x**2),
    "abs": lambda x, y: numeric.Expr_if(x >= 0, 1, -1),
    "floor": lambda x, y: 0,
    "ceil": lambda x, y: 0,
}


class Differentiator:
    """Forward mode with sparse gradients. A shared node is differentiated once."""

    def __init__(self, matters: Callable[[Any], bool]) -> None:
        self._matters = matters
        self._done: dict[int, Gradient] = {}
        self._alive: list[Any] = []

    def gradient(self, expression: Any, owner: str) -> Gradient:
        if expression.__class__ in native_types:
            return {}
        self._alive.append(expression)
        done, stack = self._done, [expression]
        while stack:
            node = stack[-1]
            if id(node) in done:
                stack.pop()
            elif not node.is_expression_type():
                done[id(node)] = {id(node): (node, 1)} if self._matters(node) else {}
            elif waiting := [
                a for a in node.args if a.__class__ not in native_types and id(a) not in done
            ]:
                stack += waiting
            else:
                parts = [{} if a.__class__ in native_types else done[id(a)] for a in node.args]
                done[id(node)] = _chain(node, parts, owner) if any(parts) else {}
        return done[id(expression)]


def _chain(node: Any, parts: list[Gradient], owner: str) -> Gradient:
    if node.is_named_expression_type():
        return parts[0]
    if not node.is_numeric_type():
        return {}
    if isinstance(node, numeric.Expr_ifExpression):
        return _choice(node.arg(0), parts[1], parts[2])
    if isinstance(node, numeric.MinExpression | numeric.MaxExpression):
        found, sign = parts[-1], 1 if isinstance(node, numeric.MaxExpression) else -1
        for arg, part in zip(node.args[-2::-1], parts[-2::-1], strict=True):
            found = _choice(sign * arg >= sign * node, part, found)
        return found
    total: Gradient = {}
    for k, part in enumerate(parts):
        outer = _slope(node, k, owner) if part else 0
        for key, (leaf, inner) in part.items():
            term = outer * inner
            total[key] = leaf, total[key][1] + term if key in total else term
    return total


def _choice(condition: Any, then: Gradient, otherwise: Gradient) -> Gradient:
    def slope(part: Gradient, key: int) -> Any:
        return part[key][1] if key in part else 0

    return {
        key: (leaf, numeric.Expr_if(condition, slope(then, key), slope(otherwise, key)))
        for key, (leaf, _) in (then | otherwise).items()
    }


def _slope(node: Any, k: int, owner: str) -> Any:
    """Of an operation in its argument number k."""
    if isinstance(node, numeric.SumExpression):
        return 1
    if isinstance(node, numeric.NegationExpression):
        return -1
    if isinstance(node, numeric.ProductExpression | numeric.MonomialTermExpression):
        return node.arg(1 - k)
    if isinstance(node, numeric.DivisionExpression):
        return (-node if k else 1) / node.arg(1)
    if isinstance(node, numeric.PowExpression):
        base, exponent = node.args
        return node * log(base + _TINY) if k else exponent * base ** (exponent - 1)
    if isinstance(node, numeric.UnaryFunctionExpression) and node.getname() in _SLOPES:
        return _SLOPES[node.getname()](node.arg(0), node)
    raise DesignError(
        f"{owner} passes a quantity that depends on the parameters to {node.getname()}, whose "
        "derivative cannot be written as a Pyomo expression; write that function as one"
    )
