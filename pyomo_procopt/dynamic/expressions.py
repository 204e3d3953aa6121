"""Reading and rewriting the expressions of a dynamic model."""

from collections.abc import Callable, Iterator
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.dae import Integral

from pyomo_procopt.dynamic.grid import rule_failure
from pyomo_procopt.dynamic.timeline import as_tuple


def leaves(expression: Any, time: Any) -> Iterator[Any]:
    """Each variable, Param and Integral over ``time`` in an expression, once."""
    seen, stack = set(), [expression]
    while stack:
        node = stack.pop()
        if node.__class__ in native_types or id(node) in seen:
            continue
        seen.add(id(node))
        if node.is_expression_type() and not is_integral(node, time):
            stack.extend(reversed(node.args))
        else:
            yield node


def is_integral(node: Any, time: Any) -> bool:
    if not node.is_named_expression_type() or not node.is_component_type():
        return False
    component = node.parent_component()
    return isinstance(component, Integral) and component.get_continuousset() is time


def integrand(integral: Any, index: Any, t: Any) -> Any:
    """The integrand of one member of an Integral, at time ``t``."""
    # Integral keeps the user's rule only in the namespace of the trapezoid sum that wraps it.
    rule = integral._rule._fcn.__globals__["rule"]
    index = as_tuple(index)
    full = (*index[: integral.loc], t, *index[integral.loc :])
    try:
        return rule(integral.parent_block(), *full)
    except Exception as error:
        raise rule_failure(integral, full, error) from error


def same(a: Any, b: Any, identity: Callable[[Any], Any] = id) -> bool:
    """Whether two expressions have one form, and leaves of equal ``identity``."""
    seen, stack = set(), [(a, b)]
    while stack:
        a, b = stack.pop()
        if a is b or (id(a), id(b)) in seen:
            continue
        seen.add((id(a), id(b)))
        if a.__class__ in native_types and b.__class__ in native_types:
            if a != b:
                return False
        elif a.__class__ is not b.__class__:
            return False
        elif not a.is_expression_type():
            if identity(a) != identity(b):
                return False
        elif _operator(a) == _operator(b):
            stack += zip(a.args, b.args, strict=True)
        else:
            return False
    return True


def _operator(node: Any) -> tuple[Any, ...]:
    """What tells two nodes of one class apart, besides their arguments."""
    return node.nargs(), id(getattr(node, "_fcn", None)), getattr(node, "_strict", None)


def substitute(
    expression: Any,
    replace: Callable[[Any], Any],
    done: dict[int, Any],
    prune: Callable[[Any], Any] | None = None,
) -> Any:
    """Rebuild an expression with ``replace(leaf)`` for each leaf, and without named expressions.

    ``done`` holds results by ``id``. Shared between calls, it keeps shared parts shared; the
    caller then keeps the expressions alive. ``prune(node)`` gives the node, or the one of its
    arguments that takes its place.
    """
    if expression.__class__ in native_types:
        return expression
    stack = [expression]
    while stack:
        node = stack[-1]
        if id(node) in done:
            stack.pop()
            continue
        if not node.is_expression_type():
            done[id(node)] = replace(node)
            continue
        kept = node.arg(0) if node.is_named_expression_type() else prune(node) if prune else node
        parts = node.args if kept is node else (kept,)
        if waiting := [a for a in parts if a.__class__ not in native_types and id(a) not in done]:
            stack += waiting
        else:
            args = tuple(a if a.__class__ in native_types else done[id(a)] for a in parts)
            done[id(node)] = node.create_node_with_local_data(args) if kept is node else args[0]
    return done[id(expression)]
