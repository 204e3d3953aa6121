"""Rounded forms of abs, min, max and switches. They are exact beyond `width` from the kink, and
have two continuous derivatives."""

from functools import reduce
from typing import Any

from pyomo_procopt.model.nodes import Operation
from pyomo_procopt.tape import ops


def smoothed(found: Operation, node: Any, width: float) -> Operation:
    """`found` is what `node` means. Whatever does not depend on a free variable stays sharp."""
    if found.op == ops.ABS and _varies(node):
        return _abs(found.args[0], width)
    if found.op in (ops.MIN, ops.MAX) and len(found.args) > 1 and _varies(node):
        side = 0.5 if found.op == ops.MAX else -0.5

        def extremum(a: Any, b: Any) -> Operation:
            return _sum(_times(0.5, _sum(a, b)), _times(side, _abs(_difference(a, b), width)))

        return reduce(extremum, found.args)  # type: ignore[no-any-return]
    if found.op == ops.SELECT:
        condition, then, otherwise = found.args
        if hasattr(condition, "_strict") and condition.nargs() == 2 and _varies(condition):
            return _switch(_difference(*condition.args[::-1]), then, otherwise, width)
    return found


def _varies(node: Any) -> bool:
    return hasattr(node, "is_fixed") and not node.is_fixed()


def _abs(x: Any, width: float) -> Operation:
    sharp, square = Operation(ops.ABS, (x,)), Operation(ops.POW, (_times(1 / width, x), 2))
    rounded = _times(width / 8, _polynomial(square, 3, 6, -1))
    return Operation(ops.SELECT, (Operation(ops.LESS, (sharp, width)), rounded, sharp))


def _switch(margin: Any, then: Any, otherwise: Any, width: float) -> Operation:
    """`then` for a positive margin."""
    t = _times(1 / width, margin)
    share = _sum(0.5, _times(t, _polynomial(_times(t, t), 15 / 16, -10 / 16, 3 / 16)))
    blend = _sum(otherwise, _times(share, _difference(then, otherwise)))
    below = Operation(ops.SELECT, (Operation(ops.LESS, (t, -1)), otherwise, blend))
    return Operation(ops.SELECT, (Operation(ops.LESS, (1, t)), then, below))


def _polynomial(x: Any, constant: float, linear: float, quadratic: float) -> Operation:
    return _sum(constant, _times(x, _sum(linear, _times(quadratic, x))))


def _sum(a: Any, b: Any) -> Operation:
    return Operation(ops.SUM, (a, b))


def _times(a: Any, b: Any) -> Operation:
    return Operation(ops.MUL, (a, b))


def _difference(a: Any, b: Any) -> Operation:
    return _sum(a, Operation(ops.NEG, (b,)))
