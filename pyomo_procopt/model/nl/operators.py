"""NL opcodes as Pyomo expression nodes.

Nodes are built directly: Pyomo's operator overloading is several times slower, and would
evaluate a constant such as ``log(0)`` even in a branch that is never taken.

A logical value is the number 1 or 0, so every condition becomes an ``Expr_if`` on a single
``<``, ``<=`` or ``==``, which any consumer of Pyomo expressions understands.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import (
    AbsExpression,
    DivisionExpression,
    Expr_ifExpression,
    MaxExpression,
    MinExpression,
    MonomialTermExpression,
    NegationExpression,
    PowExpression,
    ProductExpression,
    SumExpression,
    UnaryFunctionExpression,
)
from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression

from pyomo_procopt.model.nl.tokens import Damaged

#: A float, a variable or a Pyomo expression.
Node = Any
Builder = Callable[[list[Node]], Node]
#: Makes a node fit for use in several places, without copies that a walker would visit again.
Share = Callable[[Node], Node]

#: In place of an operand count: the count follows the opcode in the file.
COUNTED = 0
PIECEWISE_LINEAR = 64

REFUSED = {
    61: "numberof on strings",
    65: "if-then-else on strings",
    74: "alldiff",
    75: "!alldiff",
}

_FUNCTIONS = {
    13: "floor",
    14: "ceil",
    37: "tanh",
    38: "tan",
    39: "sqrt",
    40: "sinh",
    41: "sin",
    42: "log10",
    43: "log",
    44: "exp",
    45: "cosh",
    46: "cos",
    47: "atanh",
    49: "atan",
    50: "asinh",
    51: "asin",
    52: "acosh",
    53: "acos",
}


def operator_table(share: Share) -> dict[int, tuple[int, Builder]]:
    """Each opcode's operand count, and the function from its operands to its node."""
    table: dict[int, tuple[int, Builder]] = {
        0: (2, SumExpression),
        1: (2, lambda a: _minus(*a)),
        2: (2, product),
        3: (2, DivisionExpression),
        4: (2, lambda a: _remainder(a[0], a[1], share)),
        5: (2, PowExpression),
        6: (2, lambda a: MaxExpression((_minus(*a), 0.0))),  # less
        11: (COUNTED, MinExpression),
        12: (COUNTED, MaxExpression),
        15: (1, AbsExpression),
        16: (1, lambda a: _negative(*a)),
        20: (2, lambda a: _choose(a[0], 1.0, _truth(a[1]))),  # or
        21: (2, lambda a: _choose(a[0], _truth(a[1]), 0.0)),  # and
        22: (2, lambda a: _if(_below(*a))),
        23: (2, lambda a: _if(_at_most(*a))),
        24: (2, lambda a: _if(_equal(*a))),
        28: (2, lambda a: _if(_at_most(a[1], a[0]))),
        29: (2, lambda a: _if(_below(a[1], a[0]))),
        30: (2, lambda a: _if(_equal(*a), 0.0, 1.0)),
        34: (1, lambda a: _choose(a[0], 0.0, 1.0)),  # not
        35: (3, lambda a: _choose(*a)),
        48: (2, lambda a: _atan2(a[0], a[1], share)),
        54: (COUNTED, SumExpression),
        55: (2, lambda a: _toward_zero(share(DivisionExpression(a)))),  # div
        56: (2, lambda a: _precision(a[0], a[1], share)),
        57: (2, lambda a: _to_decimals(_nearest, a[0], a[1], share)),  # round
        58: (2, lambda a: _to_decimals(_toward_zero, a[0], a[1], share)),  # trunc
        59: (COUNTED, _count),
        60: (COUNTED, lambda a: _number_of(share(a[0]), a[1:])),
        PIECEWISE_LINEAR: (COUNTED, lambda a: _piecewise_linear(a[:-1], share(a[-1]))),
        67: (2, lambda a: _if(_below(a[1], a[0]))),  # !atleast
        68: (2, lambda a: _if(_below(*a))),  # !atmost
        70: (COUNTED, lambda a: _if(_at_most(float(len(a)), _count(a)))),  # forall
        71: (COUNTED, lambda a: _if(_at_most(1.0, _count(a)))),  # exists
        72: (3, lambda a: _choose(a[0], _truth(a[1]), _truth(a[2]))),  # ==> else
        73: (2, lambda a: _if(_equal(_truth(a[0]), _truth(a[1])))),  # <==>
        77: (1, lambda a: PowExpression((a[0], 2.0))),
    }
    # atleast, atmost, exactly and !exactly compare with a count; 76 and 78 are special powers.
    for opcode, same_as in {62: 23, 63: 28, 66: 24, 69: 30, 76: 5, 78: 5}.items():
        table[opcode] = table[same_as]
    for opcode, name in _FUNCTIONS.items():
        table[opcode] = 1, partial(UnaryFunctionExpression, name=name, fcn=getattr(math, name))
    return table


def _call(name: str, x: Node) -> Node:
    return UnaryFunctionExpression((x,), name, getattr(math, name))


def _negative(x: Node) -> Node:
    return -x if type(x) is float else NegationExpression((x,))


def _minus(a: Node, b: Node) -> Node:
    return SumExpression([a, _negative(b)])


def product(factors: list[Node]) -> Node:
    """The product of two nodes, as a monomial where it is one."""
    if type(factors[0]) is float and isinstance(factors[1], VarData):
        return MonomialTermExpression(factors)
    return ProductExpression(factors)


def _below(a: Node, b: Node) -> Node:
    return InequalityExpression((a, b), True)


def _at_most(a: Node, b: Node) -> Node:
    return InequalityExpression((a, b), False)


def _equal(a: Node, b: Node) -> Node:
    return EqualityExpression((a, b))


def _if(relation: Node, then: Node = 1.0, otherwise: Node = 0.0) -> Node:
    return Expr_ifExpression((relation, then, otherwise))


def _choose(condition: Node, then: Node, otherwise: Node) -> Node:
    """``then`` where the number ``condition`` is not zero."""
    if type(condition) is Expr_ifExpression:
        relation, yes, no = condition.args
        if type(yes) is float and type(no) is float and bool(yes) != bool(no):
            return _if(relation, then, otherwise) if yes else _if(relation, otherwise, then)
    return _if(_equal(condition, 0.0), otherwise, then)


def _truth(condition: Node) -> Node:
    return _choose(condition, 1.0, 0.0)


def _count(conditions: list[Node]) -> Node:
    return SumExpression([_truth(condition) for condition in conditions])


def _number_of(value: Node, candidates: list[Node]) -> Node:
    return SumExpression([_if(_equal(value, other)) for other in candidates] or [0.0])


def _toward_zero(x: Node) -> Node:
    return _if(_below(x, 0.0), _call("ceil", x), _call("floor", x))


def _nearest(x: Node) -> Node:
    up, down = SumExpression([x, 0.5]), SumExpression([x, -0.5])
    return _if(_below(x, 0.0), _call("ceil", down), _call("floor", up))


def _remainder(a: Node, b: Node, share: Share) -> Node:
    """C's ``fmod``, which has the sign of ``a``."""
    a, b = share(a), share(b)
    return _minus(a, ProductExpression((b, _toward_zero(share(DivisionExpression((a, b)))))))


def _to_decimals(whole: Callable[[Node], Node], x: Node, decimals: Node, share: Share) -> Node:
    scale = share(PowExpression((10.0, decimals)))
    return DivisionExpression((whole(share(ProductExpression((x, scale)))), scale))


def _precision(x: Node, digits: Node, share: Share) -> Node:
    x = share(x)
    exponent = _call("floor", _call("log10", _if(_equal(x, 0.0), 1.0, AbsExpression((x,)))))
    return _to_decimals(_nearest, x, SumExpression([digits, -1.0, _negative(exponent)]), share)


def _atan2(y: Node, x: Node, share: Share) -> Node:
    """A multiple of pi/2 plus the arctangent of a ratio that never exceeds 1 in size.

    The branches choose the ratio's operands, so no branch divides by zero, and the derivatives
    are right on both axes.
    """
    y, x = share(y), share(x)

    def if_steep(then: Node, otherwise: Node) -> Node:
        return _if(_below(AbsExpression((x,)), AbsExpression((y,))), then, otherwise)

    def signed(angle: float) -> Node:
        return _if(_below(y, 0.0), -angle, angle)

    ratio = DivisionExpression(
        (if_steep(_negative(x), y), if_steep(y, _if(_equal(x, 0.0), 1.0, x)))
    )
    axis = if_steep(signed(math.pi / 2), _if(_below(x, 0.0), signed(math.pi), 0.0))
    return SumExpression([_call("atan", ratio), axis])


def _piecewise_linear(numbers: list[Node], x: Node) -> Node:
    """The function through the origin with alternating slopes and breakpoints ``numbers``."""
    if not all(type(number) is float and math.isfinite(number) for number in numbers):
        raise Damaged("the slopes and breakpoints of a piecewise-linear term must be numbers")
    terms = [product([numbers[0], x])]
    for (before, after), point in zip(pairwise(numbers[::2]), numbers[1::2], strict=True):
        hinge = _minus(MaxExpression((x, point)), max(0.0, point))
        terms.append(ProductExpression((after - before, hinge)))
    return SumExpression(terms)
