"""One pass over Pyomo expressions that lists them as tokens for `tape.graph`."""

import sys
from typing import Any, NamedTuple

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.model import nodes
from pyomo_procopt.model.externals import Externals
from pyomo_procopt.model.replay import Replay, replay_for
from pyomo_procopt.model.smoothing import smoothed
from pyomo_procopt.tape import ops
from pyomo_procopt.tape.graph import CircularExpression, Graph, build

_LONG_RUN = 48  # fewer expressions than this do not repay looking for repeats
_SIGHTINGS = 3  # of a form, before it gets a replay
_GUESSES = 3
_DEEPEST_RUN = 20


class Unsupported(Exception):
    """`args`: the number of the expression that cannot be read, and why."""


class Walked(NamedTuple):
    graph: Graph
    inputs: list[Any]  # variables and mutable parameters, in the order of `graph.inputs`
    constants: Floats
    named: list[Any]  # the named expressions that were met


def _references_to_unshared_node() -> int:
    parent: list[Any] = [object()]
    node = [parent[0]].pop()
    return sys.getrefcount(node)


#: A node with no more references than this has one parent, and need not be remembered.
_UNSHARED = _references_to_unshared_node()


def walk(expressions: list[Any], paired: int = 0, smoothing: float = 0.0) -> Walked:
    """The first `paired` expressions come in twos, as the sides of constraints do."""
    stream, sides = _Stream(smoothing), iter(expressions[:paired])
    stream.visit_run(list(zip(sides, sides, strict=True)), 2, 0)
    stream.visit_run(expressions[paired:], 1, 0)
    return stream.finish()


class _Form:
    """Expressions that give the same tokens, and the forms that have lately come after them."""

    def __init__(self) -> None:
        self.sightings = 0
        self.replay: Replay | None = None
        self.followers: list[_Form] = []


class _Stream:
    def __init__(self, smoothing: float) -> None:
        self._smoothing = smoothing
        self._made: list[Any] = []  # kept alive, so that their ids stay their own
        self.tokens, self.counts = bytearray(), list[int]()
        self.inputs: list[Any] = []
        self.numbers: list[float] = []
        self.named: list[Any] = []
        self._opened: dict[int, Any] = {}
        self._position: dict[int, int] = {}
        self._forms: dict[tuple[int, bytes], _Form] = {}
        self._externals = Externals()

    def visit_run(self, items: list[Any], width: int, depth: int) -> None:
        """Items are nodes, or tuples of `width` nodes. Most repeat an earlier one's form."""
        tokens, at, last = self.tokens, 0, _Form()
        while len(items) - at >= _LONG_RUN:
            for form in last.followers:
                assert form.replay is not None
                match, own_tokens, own_counts = form.replay
                if count := match(items, at, self.inputs, self.numbers, self.named) - at:
                    tokens += own_tokens * count
                    self.counts += own_counts * count
                    break
            else:
                begin, count = len(tokens), 1
                roots = [items[at]] if width == 1 else list(items[at])
                self.visit(roots[::-1], depth)
                key = width, bytes(tokens[begin:])
                form = self._forms.get(key) or self._forms.setdefault(key, _Form())
                form.sightings += 1
                if form.sightings == _SIGHTINGS and not self._smoothing:
                    form.replay = replay_for(items[at], width, key[1])
                if form.replay is not None and form not in last.followers:
                    last.followers = [form, *last.followers[: _GUESSES - 1]]
            at, last = at + count, form
        rest = items[at:] if width == 1 else [node for item in items[at:] for node in item]
        self.visit(rest[::-1], depth)

    def visit(self, stack: list[Any], depth: int) -> None:
        """Empties the stack. Takes any depth of nesting, and visits a shared node once."""
        tokens, counts, position, kinds = self.tokens, self.counts, self._position, nodes.KINDS
        emit, push, pop, references = tokens.append, stack.append, stack.pop, sys.getrefcount
        while stack:
            node = pop()
            try:
                kind = kinds[node.__class__]
            except KeyError:
                kind = nodes.kind_of(node)
            if kind == nodes.INPUT:
                emit(ops.INPUT)
                self.inputs.append(node)
            elif kind == nodes.NUMBER:
                emit(ops.CONSTANT)
                self.numbers.append(node)
            elif references(node) > _UNSHARED and (
                first := position.setdefault(id(node), len(tokens))
            ) != len(tokens):
                emit(ops.AGAIN)
                counts.append(first)
            elif kind > 0 or kind == nodes.MONOMIAL:
                emit(kind if kind > 0 else ops.MUL)
                push(node._l_arg)
                push(node._r_arg)
            elif kind == nodes.SUM:
                emit(ops.SUM)
                counts.append(count := node._nargs)
                if count > _LONG_RUN and depth < _DEEPEST_RUN:
                    self.visit_run(node._args[count - 1 :: -1], 1, depth + 1)
                else:
                    stack += node._args[:count]
            elif kind == nodes.NEGATION:
                emit(ops.NEG)
                push(node._arg)
            elif kind == nodes.NAMED:
                push(self._body(node))
            else:
                stack += self._visit_other(node)

    def finish(self) -> Walked:
        objects = np.fromiter(self.inputs, object, len(self.inputs))
        keys = np.frombuffer(objects.tobytes(), np.intp).astype(np.int64)  # their ids
        tokens, counts = np.frombuffer(self.tokens, np.uint8), np.array(self.counts, np.int64)
        try:
            graph = build(tokens, counts, keys, self._externals.all)
        except CircularExpression as circle:
            inside = (key for key in self._opened if self._position[key] >= circle.args[0])
            raise _circular(self._opened[next(inside)]) from None
        distinct = objects[graph.mentions].tolist()
        named = list(dict(zip(map(id, self.named), self.named, strict=True)).values())
        return Walked(graph, distinct, np.fromiter(self.numbers, float, len(self.numbers)), named)

    def _body(self, named: Any) -> Any:
        if named._arg is None:
            raise ValueError(f"the expression {named.name} is in use but empty; set its value")
        if id(named) in self._opened:  # names that only name each other
            raise _circular(named)
        self._opened[id(named)] = named
        self.named.append(named)
        return named._arg

    def _visit_other(self, node: Any) -> tuple[Any, ...]:
        found = nodes.describe(node, self._externals)
        if found is None:
            why = f"uses {nodes.label(node)}, which has no derivative rule here; reformulate it"
            raise Unsupported(_root(self.tokens, self.counts), why)
        if self._smoothing and found is not node:
            found = smoothed(found, node, self._smoothing)
        self._made.append(found)
        if found.op == ops.CONSTANT:
            self._position.pop(id(node), None)
        else:
            self.tokens.append(found.op)
            if found.op <= ops.CALL:
                self.counts.append(len(found.args))
        return found.args


def _circular(named: Any) -> ValueError:
    return ValueError(f"{named.name} contains itself; give it another expression")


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
