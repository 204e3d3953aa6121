"""What each class of Pyomo expression node means."""

from typing import Any, NamedTuple

import numpy as np
from pyomo.common.numeric_types import check_if_numeric_type, native_numeric_types, value
from pyomo.core.base.var import VarData
from pyomo.core.expr import logical_expr as logic
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr import relational_expr as relational

from pyomo_procopt.model.externals import Externals
from pyomo_procopt.tape import ops

# The kinds of node. A positive kind is an operation of two arguments; `describe` takes OTHER.
INPUT, NUMBER, MONOMIAL, SUM, NEGATION, NAMED, OTHER = range(0, -7, -1)

_BY_BASE = (
    (VarData, INPUT),
    (numeric.MonomialTermExpression, MONOMIAL),
    (numeric.SumExpression, SUM),
    (numeric.NegationExpression, NEGATION),
    (numeric.ProductExpression, ops.MUL),
    (numeric.DivisionExpression, ops.DIV),
    (numeric.PowExpression, ops.POW),
)
_PLAIN = (
    (numeric.Expr_ifExpression, ops.SELECT),
    (numeric.MinExpression, ops.MIN),
    (numeric.MaxExpression, ops.MAX),
    (relational.EqualityExpression, ops.EQUAL),
    (logic.AndExpression, ops.ALL),
    (logic.OrExpression, ops.ANY),
    (logic.NotExpression, ops.NOT),
)

#: The kind of each class that has been met.
KINDS: dict[type, int] = {}


class Operation(NamedTuple):
    op: int
    args: tuple[Any, ...]


def kind_of(node: Any) -> int:
    if node.__class__ not in KINDS:
        KINDS[node.__class__] = _classify(node)
    return KINDS[node.__class__]


def _classify(node: Any) -> int:
    if node.__class__ in native_numeric_types or isinstance(node, bool | np.bool_):
        return NUMBER
    for base, kind in _BY_BASE:
        if isinstance(node, base):
            return kind
    if hasattr(node, "is_named_expression_type"):
        if node.is_named_expression_type():
            return NAMED
        return INPUT if node.is_parameter_type() else OTHER
    return NUMBER if node is not None and check_if_numeric_type(node) else OTHER


def describe(node: Any, externals: Externals) -> Operation | None:
    """The rarer nodes. Units and wrapped numbers come back as a CONSTANT with their value."""
    if isinstance(node, numeric.UnaryFunctionExpression):
        op = ops.FUNCTIONS.get(node._name)
        return None if op is None else Operation(op, node.args)
    if isinstance(node, Operation):
        return node
    if isinstance(node, numeric.ExternalFunctionExpression):
        if node._fcn._function == "cbrt" and node.nargs() == 1:  # built in: IDAES needs no library
            size = Operation(ops.POW, (Operation(ops.ABS, node.args), 1 / 3))
            return Operation(ops.MUL, (Operation(ops.SIGN, node.args), size))
        return Operation(ops.CALL, externals.arguments_of(node))
    if isinstance(node, relational.InequalityExpression):
        return _comparison(node.strict, *node.args)
    if isinstance(node, relational.RangedExpression):
        (lower, body, upper), strict = node.args, node.strict
        halves = _comparison(strict[0], lower, body), _comparison(strict[1], body, upper)
        return Operation(ops.ALL, halves)
    if isinstance(node, relational.NotEqualExpression):
        return Operation(ops.NOT, (Operation(ops.EQUAL, node.args),))
    for base, op in _PLAIN:
        if isinstance(node, base):
            return Operation(op, tuple(node.args))
    if hasattr(node, "is_expression_type") and not node.is_expression_type():
        if not node.is_potentially_variable() and isinstance(number := value(node), int | float):
            return Operation(ops.CONSTANT, (number,))
    return None


def _comparison(strict: bool, left: Any, right: Any) -> Operation:
    return Operation(ops.LESS if strict else ops.AT_MOST, (left, right))


def label(node: Any) -> str:
    name = node.getname() if hasattr(node, "getname") else repr(node)
    return f"{name} ({type(node).__name__})"
