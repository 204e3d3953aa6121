"""One pass over Pyomo expressions that lists them as tokens for `tape.graph`."""

import sys
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.numeric_types import check_if_numeric_type, native_numeric_types, value
from pyomo.core.base.var import VarData
from pyomo.core.expr import logical_expr as logic
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr import relational_expr as relational

from pyomo_procopt._arrays import Floats
from pyomo_procopt.model.externals import Externals
from pyomo_procopt.tape import ops
from pyomo_procopt.tape.graph import CircularExpression, Graph, build

# How the walk treats a class of nodes. Positive numbers are the operations of two arguments.
_INPUT, _NUMBER, _MONOMIAL, _SUM, _NEGATION, _NAMED, _OTHER = range(0, -7, -1)

_BY_BASE = (
    (VarData, _INPUT),
    (numeric.MonomialTermExpression, _MONOMIAL),
    (numeric.SumExpression, _SUM),
    (numeric.NegationExpression, _NEGATION),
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
_SCALED_INPUT = bytes([ops.MUL, ops.INPUT, ops.CONSTANT])
_kinds: dict[type, int] = {}


class Unsupported(Exception):
    """`args`: the number of the expression that cannot be read, and why."""


class Walked(NamedTuple):
    graph: Graph
    inputs: list[Any]  # variables and mutable parameters, in the order of `graph.inputs`
    constants: Floats
    named: list[Any]  # the named expressions that were met


class _Operation(NamedTuple):
    op: int
    args: tuple[Any, ...]


def _references_to_unshared_node() -> int:
    parent: list[Any] = [object()]
    node = [parent[0]].pop()
    return sys.getrefcount(node)


#: A node with no more references than this has one parent, and need not be remembered.
_UNSHARED = _references_to_unshared_node()


def walk(expressions: list[Any]) -> Walked:
    """Uses no recursion, and visits a shared node once."""
    tokens, counts = bytearray(), list[int]()
    inputs: list[Any] = []
    numbers: list[float] = []
    named: dict[int, tuple[Any, int]] = {}
    position: dict[int, int] = {}
    externals = Externals()
    stack = expressions[::-1]
    emit, push, pop, kinds, references = (
        tokens.append,
        stack.append,
        stack.pop,
        _kinds,
        sys.getrefcount,
    )
    add_input, add_number = inputs.append, numbers.append
    INPUT, CONSTANT, SUM, unshared = ops.INPUT, ops.CONSTANT, ops.SUM, _UNSHARED
    while stack:
        node = pop()
        try:
            kind = kinds[node.__class__]
        except KeyError:
            kind = kinds[node.__class__] = _classify(node)
        if not kind:
            emit(INPUT)
            add_input(node)
        elif kind == _NUMBER:
            emit(CONSTANT)
            add_number(node)
        elif kind == _MONOMIAL and node._l_arg.__class__ in native_numeric_types:
            tokens += _SCALED_INPUT
            add_input(node._r_arg)
            add_number(node._l_arg)
        elif (
            references(node) > unshared
            and node.__class__ is not _Operation
            and (first := position.setdefault(id(node), len(tokens))) != len(tokens)
        ):
            emit(ops.AGAIN)
            counts.append(first)
        elif kind > 0 or kind == _MONOMIAL:
            emit(kind if kind > 0 else ops.MUL)
            push(node._l_arg)
            push(node._r_arg)
        elif kind == _SUM:
            emit(SUM)
            args, count = node._args, node._nargs
            counts.append(count)
            stack += args if len(args) == count else args[:count]
        elif kind == _NEGATION:
            emit(ops.NEG)
            push(node._arg)
        elif kind == _NAMED:
            if node.arg(0) is None:
                raise ValueError(f"the expression {node.name} is in use but empty; set its value")
            if named.get(id(node)) == (node, len(tokens)):
                raise ValueError(f"{node.name} contains itself; give it another expression")
            named[id(node)] = node, len(tokens)
            push(node.arg(0))
        elif (found := _describe(node, externals)) is None:
            raise Unsupported(
                _root(tokens, counts),
                f"uses {_label(node)}, which has no derivative rule here; reformulate it",
            )
        elif found.op == CONSTANT:
            position.pop(id(node), None)
            push(found.args[0])
        else:
            emit(found.op)
            if found.op <= ops.CALL:
                counts.append(len(found.args))
            stack += found.args

    keys = np.fromiter(map(id, inputs), np.int64, len(inputs))
    try:
        graph = build(
            np.frombuffer(tokens, np.uint8), np.array(counts, np.int64), keys, externals.all
        )
    except CircularExpression as circle:
        node = next(one for one, at in named.values() if at >= circle.args[0])
        raise ValueError(f"{node.name} contains itself; give it another expression") from None
    distinct = [inputs[mention] for mention in graph.mentions.tolist()]
    return Walked(graph, distinct, np.array(numbers, float), [one for one, _ in named.values()])


def _classify(node: Any) -> int:
    if node.__class__ in native_numeric_types or isinstance(node, bool | np.bool_):
        return _NUMBER
    for base, kind in _BY_BASE:
        if isinstance(node, base):
            return kind
    if hasattr(node, "is_named_expression_type"):
        if node.is_named_expression_type():
            return _NAMED
        return _INPUT if node.is_parameter_type() else _OTHER
    return _NUMBER if node is not None and check_if_numeric_type(node) else _OTHER


def _describe(node: Any, externals: Externals) -> _Operation | None:
    """The rarer nodes. Units and wrapped numbers come back as a CONSTANT with their value."""
    if isinstance(node, numeric.UnaryFunctionExpression):
        op = ops.FUNCTIONS.get(node._name)
        return None if op is None else _Operation(op, node.args)
    if isinstance(node, _Operation):
        return node
    if isinstance(node, numeric.ExternalFunctionExpression):
        return _Operation(ops.CALL, externals.arguments_of(node))
    if isinstance(node, relational.InequalityExpression):
        return _comparison(node.strict, *node.args)
    if isinstance(node, relational.RangedExpression):
        (lower, body, upper), strict = node.args, node.strict
        halves = _comparison(strict[0], lower, body), _comparison(strict[1], body, upper)
        return _Operation(ops.ALL, halves)
    if isinstance(node, relational.NotEqualExpression):
        return _Operation(ops.NOT, (_Operation(ops.EQUAL, node.args),))
    for base, op in _PLAIN:
        if isinstance(node, base):
            return _Operation(op, tuple(node.args))
    if hasattr(node, "is_expression_type") and not node.is_expression_type():
        if not node.is_potentially_variable() and isinstance(number := value(node), int | float):
            return _Operation(ops.CONSTANT, (number,))
    return None


def _comparison(strict: bool, left: Any, right: Any) -> _Operation:
    return _Operation(ops.LESS if strict else ops.AT_MOST, (left, right))


def _label(node: Any) -> str:
    name = node.getname() if hasattr(node, "getname") else repr(node)
    return f"{name} ({type(node).__name__})"


def _root(tokens: bytearray, counts: list[int]) -> int:
    """The number of the expression that the next token would belong to."""
    root, missing, lengths = 0, 1, iter(counts)
    for token in tokens:
        listed = next(lengths) if ops.AGAIN <= token <= ops.CALL else 0
        if token > ops.CALL:
            listed = 1 if token < ops.ADD else (2 if token < ops.SELECT else 3)
        missing += (0 if token == ops.AGAIN else listed) - 1
        if not missing:
            root, missing = root + 1, 1
    return root
