"""The value, slopes and curvatures of each operation, as instructions."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from pyomo_procopt.tape import ops
from pyomo_procopt.tape.algebra import Algebra

_STEPWISE = {
    ops.SIGN,
    ops.FLOOR,
    ops.CEIL,
    ops.NOT,
    ops.LESS,
    ops.AT_MOST,
    ops.EQUAL,
    ops.ALL,
    ops.ANY,
}


class Local(NamedTuple):
    """An operation's value, and its partial derivatives in its own arguments."""

    value: int
    slopes: dict[int, int]
    curvatures: dict[tuple[int, int], int]  # of one triangle


def expand(g: Algebra, kind: int, args: Sequence[int], varying: Sequence[int]) -> Local:
    """`varying` lists the places in `args` that depend on a variable."""
    if kind == ops.SUM:
        total = g.zero
        for arg in args:
            total = g.add(total, arg)
        return Local(total, dict.fromkeys(varying, g.one), {})
    if kind in _STEPWISE:
        value = args[0] if kind in (ops.ALL, ops.ANY) else g.emit(kind, *args)
        for arg in args[1:] if kind in (ops.ALL, ops.ANY) else ():
            value = g.emit(kind, value, arg)
        return Local(value, {}, {})
    if kind in (ops.MIN, ops.MAX):
        return _extremum(g, kind, args)
    if kind == ops.SELECT:
        slopes = {1: g.emit(kind, args[0], g.one, g.zero), 2: g.emit(kind, args[0], g.zero, g.one)}
        return Local(g.emit(kind, *args), slopes, {})
    if kind == ops.CALL:
        return _call(g, args, varying)
    if kind in (ops.MUL, ops.DIV, ops.POW):
        return _binary(g, kind, *args)
    value, slope, curvature = _unary(g, kind, args[0])
    return Local(value, {0: slope}, {(0, 0): curvature})


def _extremum(g: Algebra, kind: int, args: Sequence[int]) -> Local:
    value = args[0]
    for arg in args[1:]:
        value = g.emit(kind, value, arg)
    slopes, undecided = {}, g.one
    for k, arg in enumerate(args):  # the first argument that attains it takes the whole slope
        slopes[k] = g.mul(undecided, g.emit(ops.EQUAL, arg, value))
        undecided = g.add(undecided, g.neg(slopes[k]))
    return Local(value, slopes, {})


def _call(g: Algebra, args: Sequence[int], varying: Sequence[int]) -> Local:
    value = g.emit(ops.CALL, *args)
    pairs = [(i, j) for at, i in enumerate(varying) for j in varying[: at + 1]]
    results = [g.emit(ops.RESULT, value, k + 1) for k in range(len(varying) + len(pairs))]
    slopes = dict(zip(varying, results, strict=False))
    return Local(value, slopes, dict(zip(pairs, results[len(varying) :], strict=True)))


def _binary(g: Algebra, kind: int, a: int, b: int) -> Local:
    if kind == ops.MUL:
        return Local(g.mul(a, b), {0: b, 1: a}, {(1, 0): g.one})
    y = g.emit(kind, a, b)
    if kind == ops.DIV:
        r = g.inverse(b)
        in_b = g.neg(g.mul(y, r))
        curvatures = {(1, 0): g.neg(g.mul(r, r)), (1, 1): g.scale(-2.0, g.mul(in_b, r))}
        return Local(y, {0: r, 1: in_b}, curvatures)
    less_one, log = g.shift(-1.0, b), g.emit(ops.LOG, a)
    lowered, in_b = g.emit(ops.POW, a, less_one), g.mul(y, log, ops.GATE)
    curvatures = {
        (0, 0): g.mul(g.mul(b, less_one), g.emit(ops.POW, a, g.shift(-2.0, b)), ops.GATE),
        (1, 0): g.mul(lowered, g.shift(1.0, g.mul(b, log)), ops.GATE),
        (1, 1): g.mul(in_b, log, ops.GATE),
    }
    return Local(y, {0: g.mul(b, lowered), 1: in_b}, curvatures)


def _unary(g: Algebra, kind: int, x: int) -> tuple[int, int, int]:
    if kind == ops.NEG:
        return g.neg(x), g.minus_one, g.zero
    if abs(k := kind - ops.WHOLE_POWER) <= ops.LARGEST_WHOLE_POWER:
        return g.power(x, k), g.scale(k, g.power(x, k - 1)), g.scale(k * k - k, g.power(x, k - 2))
    y = g.emit(kind, x)
    match kind:
        case ops.EXP:
            return y, y, y
        case ops.ABS:
            return y, g.emit(ops.SIGN, x), g.zero
        case ops.SQRT:
            slope = g.scale(0.5, g.inverse(y))
            return y, slope, g.scale(-2.0, g.power(slope, 3))
        case ops.LOG | ops.LOG10:
            slope = g.scale(1.0 if kind == ops.LOG else 1 / math.log(10), g.inverse(x))
            return y, slope, g.neg(g.mul(slope, g.inverse(x)))
        case ops.SIN:
            return y, g.emit(ops.COS, x), g.neg(y)
        case ops.COS:
            return y, g.neg(g.emit(ops.SIN, x)), g.neg(y)
        case ops.SINH | ops.COSH:
            return y, g.emit(ops.COSH if kind == ops.SINH else ops.SINH, x), y
        case ops.TAN | ops.TANH:
            sign = 1.0 if kind == ops.TAN else -1.0
            slope = g.shift(1.0, g.scale(sign, g.mul(y, y)))
            return y, slope, g.scale(2 * sign, g.mul(y, slope))
        case ops.ATAN | ops.ATANH:
            sign = 1.0 if kind == ops.ATAN else -1.0
            slope = g.inverse(g.shift(1.0, g.scale(sign, g.mul(x, x))))
            return y, slope, g.scale(-2 * sign, g.mul(x, g.mul(slope, slope)))
    # The other inverse functions have the slope outer / sqrt(offset + inner x^2).
    outer, offset, inner = {
        ops.ASIN: (1.0, 1.0, -1.0),
        ops.ACOS: (-1.0, 1.0, -1.0),
        ops.ASINH: (1.0, 1.0, 1.0),
        ops.ACOSH: (1.0, -1.0, 1.0),
    }[kind]
    root = g.emit(ops.SQRT, g.shift(offset, g.scale(inner, g.mul(x, x))))
    slope = g.scale(outer, g.inverse(root))
    return y, slope, g.scale(-inner, g.mul(x, g.power(slope, 3)))
