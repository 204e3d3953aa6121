"""Straight-line Python that reads every expression of one form.

Checking a known form node by node is about three times faster than the general walk, which has to
ask each node what it is. For the form `2.5 * x`, the generated function is:

    def match(items, at, inputs, numbers, named):
        for at in range(at, len(items)):
            n0 = items[at]
            if type(n0) is not C0: return at
            n1 = n0._l_arg; n2 = n0._r_arg
            if type(n2) is not C1: return at
            if type(n1) not in NUMBERS: return at
            inputs += (n2,); numbers += (n1,)
        return len(items)
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.units_container import _PyomoUnit
from pyomo.core.expr.numeric_expr import UnaryFunctionExpression

from pyomo_procopt.model import nodes
from pyomo_procopt.tape import ops

#: Shared nodes are read again wherever they occur, which is cheap only while forms are small.
_LARGEST_FORM = 160


class Replay(NamedTuple):
    #: Lists the leaves of the items from a place on, and returns where another form begins.
    match: Callable[[list[Any], int, list[Any], list[float], list[Any]], int]
    tokens: bytes
    counts: list[int]


def replay_for(item: Any, width: int, tokens: bytes) -> Replay | None:
    """For the form of this node, or tuple of `width` nodes, which the general walk lists as
    `tokens`. None if it is large, or has rare nodes."""
    earlier = _last_written(width, tokens) if len(tokens) <= _LARGEST_FORM else []
    for replay in earlier[:1]:
        if replay.match([item], 0, [], [], []):
            return replay
    if found := _written([item] if width == 1 else list(item)):
        earlier[:] = [found]
    return found


@lru_cache(maxsize=1024)
def _last_written(width: int, tokens: bytes) -> list[Replay]:
    return []


def _written(roots: list[Any]) -> Replay | None:
    names = [f"n{k}" for k in range(len(roots))]
    lines, stack = [f"{', '.join(names)} = items[at]"], list(zip(names, roots, strict=True))[::-1]
    tokens, counts, classes = bytearray(), list[int](), dict[type, str]()
    found: dict[str, list[str]] = {"inputs": [], "numbers": [], "named": []}
    while stack:
        name, node = stack.pop()
        kind, children = nodes.kind_of(node), dict[str, Any]()
        if kind == nodes.NUMBER:
            lines.append(f"if type({name}) not in NUMBERS: return at")
        else:
            expected = classes.setdefault(type(node), f"C{len(classes)}")
            lines.append(f"if type({name}) is not {expected}: return at")
        if kind in (nodes.INPUT, nodes.NUMBER) or isinstance(node, _PyomoUnit):
            tokens.append(ops.INPUT if kind == nodes.INPUT else ops.CONSTANT)
            found["inputs" if kind == nodes.INPUT else "numbers"].append(
                "1.0" if kind == nodes.OTHER else name
            )
        elif kind > 0 or kind == nodes.MONOMIAL:
            tokens.append(kind if kind > 0 else ops.MUL)
            children = {"_l_arg": node._l_arg, "_r_arg": node._r_arg}
        elif kind == nodes.SUM and node._nargs <= _LARGEST_FORM:
            tokens.append(ops.SUM)
            counts.append(node._nargs)
            lines.append(f"if {name}._nargs != {node._nargs}: return at")
            children = {f"_args[{k}]": arg for k, arg in enumerate(node.args)}
        elif kind in (nodes.NEGATION, nodes.NAMED):
            tokens += bytes([ops.NEG] * (kind == nodes.NEGATION))
            found["named"] += [name] * (kind == nodes.NAMED)
            children = {"_arg": node._arg}
        elif isinstance(node, UnaryFunctionExpression) and node._name in ops.FUNCTIONS:
            tokens.append(ops.FUNCTIONS[node._name])
            lines.append(f"if {name}._name != {node._name!r}: return at")
            children = {"_arg": node._arg}
        else:
            return None
        for attribute, child in children.items():
            names.append(f"n{len(names)}")
            lines.append(f"{names[-1]} = {name}.{attribute}")
            stack.append((names[-1], child))
        if len(names) > _LARGEST_FORM:
            return None
    lines += [f"{target} += ({', '.join(own)},)" for target, own in found.items() if own]
    return Replay(_compiled(tuple(lines), tuple(classes)), bytes(tokens), counts)


@lru_cache(maxsize=1024)
def _compiled(lines: tuple[str, ...], classes: tuple[type, ...]) -> Any:
    source = [
        "def match(items, at, inputs, numbers, named):",
        "    for at in range(at, len(items)):",
        *(f"        {line}" for line in lines),
        "    return len(items)",
    ]
    namespace: dict[str, Any] = {f"C{k}": one for k, one in enumerate(classes)}
    namespace["NUMBERS"] = native_numeric_types
    exec("\n".join(source), namespace)
    return namespace["match"]
