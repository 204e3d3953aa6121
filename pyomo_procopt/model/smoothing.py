"""Rounded forms of abs, min, max and switches. They are exact beyond `width` from the kink, and
have two continuous derivatives."""

from functools import partial, reduce
from typing import Any

from pyomo_procopt.model.nodes import Operation
from pyomo_procopt.tape import ops


def smoothed(found: Operation, node: Any, width: float) -> Operation:
    """`found` is what `node` means. Whatever does not depend on a free variable stays sharp."""
    if found.op == ops.ABS and _varies(node):
        return _abs(found.args[0], width)
    if found.op in (ops.MIN, ops.MAX) and len(found.args) > 1 and _varies(node):
        return reduce(partial(_extremum, found.op, width), found.args)
    if found.op == ops.SELECT:
        condition, then, otherwise = found.args
        if hasattr(condition, "_strict") and condition.nargs() == 2 and _varies(condition):
            return _switch(_difference(*condition.args[::-1]), then, otherwise, width)
    return found


def _varies(node: Any) -> bool:
    return hasattr(node, "is_fixed") and not node.is_fixed()


def _abs(x: Any, width: float) -> Operation:
    return _near_zero(x, width, _rounded_abs(x, width), Operation(ops.ABS, (x,)))


def _extremum(op: int, width: float, a: Any, b: Any) -> Operation:
    """The mean plus or minus half the gap, which would cancel badly far from the kink."""
    gap, side = _difference(a, b), 0.5 if op == ops.MAX else -0.5
    rounded = _sum(_times(0.5, _sum(a, b)), _times(side, _rounded_abs(gap, width)))
    return _near_zero(gap, width, rounded, Operation(op, (a, b)))


def _rounded_abs(x: Any, width: float) -> Operation:
    return _times(width / 8, _polynomial(Operation(ops.POW, (_times(1 / width, x), 2)), 3, 6, -1))


def _near_zero(x: Any, width: float, near: Operation, far: Operation) -> Operation:
    return Operation(
        ops.SELECT, (Operation(ops.LESS, (Operation(ops.ABS, (x,)), width)), near, far)
    )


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
