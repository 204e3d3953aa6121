"""From a shape to the tape of its value, its gradient or its Hessian."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt.tape import ops
from pyomo_procopt.tape.algebra import Algebra
from pyomo_procopt.tape.rules import Local, expand

#: (first leaf, second leaf, instruction) of each output; 0 where the order needs no leaf.
Outputs = list[tuple[int, int, int]]


class Call(NamedTuple):
    """What Python needs to run a CALL instruction."""

    arguments: list[int]  # registers; the first holds the number of the function
    varying: list[int]
    order: int
    results: dict[int, int]  # the register for each number that the function returns


class Tape(NamedTuple):
    """Registers 0..n_leaves - 1 hold the leaves, and instruction k writes the k-th after them."""

    n_leaves: int
    code: Ints  # operation and three registers, per instruction
    literals: Floats  # per instruction; CONSTANT reads it
    outputs: Ints  # as `Outputs`, with registers
    calls: dict[int, Call]  # by instruction


class _Node(NamedTuple):
    args: list[int]  # places in the shape's listing
    local: Local
    varies: bool


@lru_cache(maxsize=8192)
def tape_of(shape: bytes, order: int) -> Tape:
    """Order 0 gives the value, 1 the gradient, and 2 one triangle of the Hessian."""
    entries = _parse(shape)
    leaves = [place for place, (kind, _) in enumerate(entries) if kind <= ops.DATA]
    leaf_at = {place: number for number, place in enumerate(leaves)}
    g = Algebra(len(leaves), gated=any(k in (ops.SELECT, ops.MIN, ops.MAX) for k, _ in entries))
    nodes: list[_Node] = []
    call_slopes: dict[int, list[int]] = {}
    for place, (kind, args) in enumerate(entries):
        if kind <= ops.DATA:
            nodes.append(_Node([], Local(leaf_at[place], {}, {}), kind == ops.VARIABLE))
            continue
        varying = [k for k, arg in enumerate(args) if nodes[arg].varies]
        local = expand(g, kind, [nodes[arg].local.value for arg in args], varying)
        nodes.append(_Node(args, local, any(k in local.slopes for k in varying)))
        if kind == ops.CALL:
            call_slopes[local.value] = [k - 1 for k in varying]
    if order == 0:
        outputs = [(0, 0, nodes[-1].local.value)]
    else:
        adjoints = _adjoints(g, nodes)
        if order == 1:
            outputs = [(leaf_at[p], 0, adjoints[p]) for p in leaves if adjoints[p] != g.zero]
        else:
            outputs = [(leaf_at[p], leaf_at[q], w) for p, q, w in _push_edges(g, nodes, adjoints)]
    return _assemble(g, len(leaves), outputs, call_slopes)


def _parse(shape: bytes) -> list[tuple[int, list[int]]]:
    listing, at = np.frombuffer(shape, np.int64).tolist(), 0
    entries: list[tuple[int, list[int]]] = []
    while at < len(listing):
        end = at + 1 if listing[at] <= ops.DATA else at + 2 + listing[at + 1]
        entries.append((listing[at], listing[at + 2 : end]))
        at = end
    return entries


def _slopes(g: Algebra, nodes: list[_Node], node: _Node) -> dict[int, int]:
    """The slope in each distinct argument that varies."""
    slopes: dict[int, int] = {}
    for k, slope in node.local.slopes.items():
        if nodes[arg := node.args[k]].varies:
            slopes[arg] = g.add(slopes.get(arg, g.zero), slope)
    return slopes


def _adjoints(g: Algebra, nodes: list[_Node]) -> list[int]:
    adjoints = [g.zero] * (len(nodes) - 1) + [g.one]
    for place in reversed(range(len(nodes))):
        for arg, slope in _slopes(g, nodes, nodes[place]).items():
            adjoints[arg] = g.add(adjoints[arg], g.chain(adjoints[place], slope))
    return adjoints


def _push_edges(g: Algebra, nodes: list[_Node], adjoints: list[int]) -> Outputs:
    """The Hessian in one reverse sweep: the edge pushing of Gower and Mello (2012).

    An edge is a second derivative in two nodes. It is kept at the end that the sweep reaches first,
    which hands it on to its arguments, until both ends are leaves.
    """
    edges: list[dict[int, int]] = [{} for _ in nodes]
    turn = [place + len(nodes) * bool(node.args) for place, node in enumerate(nodes)]

    def connect(p: int, q: int, weight: int, mirrored: bool) -> None:
        if weight != g.zero:
            weight = g.add(weight, weight) if mirrored and p == q else weight
            p, q = (p, q) if turn[p] >= turn[q] else (q, p)
            edges[p][q] = g.add(edges[p][q], weight) if q in edges[p] else weight

    for place in reversed(range(len(nodes))):
        node = nodes[place]
        if not node.args:
            continue
        slopes = list(_slopes(g, nodes, node).items())
        own, edges[place] = edges[place], {}
        for other, weight in own.items():
            for at, (arg, slope) in enumerate(slopes):
                pushed = g.chain(weight, slope)
                if other != place:
                    connect(arg, other, pushed, True)
                else:
                    for second, second_slope in slopes[: at + 1]:
                        connect(arg, second, g.chain(pushed, second_slope), False)
        for (i, j), curvature in node.local.curvatures.items():
            if nodes[node.args[i]].varies and nodes[node.args[j]].varies:
                connect(node.args[i], node.args[j], g.chain(adjoints[place], curvature), i != j)
    return [(p, q, weight) for p, row in enumerate(edges) for q, weight in row.items()]


def _assemble(g: Algebra, n_leaves: int, outputs: Outputs, slopes: dict[int, list[int]]) -> Tape:
    """Keep the instructions that the outputs need, and number their registers."""

    def reads(number: int) -> tuple[int, ...]:
        op, *args = g.instructions[number]
        return () if op == ops.CONSTANT else tuple(args[:1] if op == ops.RESULT else args)

    needed = {number for _, _, number in outputs}
    for number in reversed(range(n_leaves, len(g.instructions))):
        if number in needed:
            needed.update(reads(number))
    kept = sorted(number for number in needed if number >= n_leaves)
    register = {number: k for k, number in enumerate([*range(n_leaves), *kept])}
    code, literals = [], np.zeros(len(kept))
    calls: dict[int, Call] = {}
    for at, number in enumerate(kept):
        op, *args = g.instructions[number]
        sources = [register[arg] for arg in reads(number)]
        code.append([op, *(sources * 3 or [0, 0, 0])[:3]])
        if op == ops.CONSTANT:
            literals[at] = args[0]
        elif op == ops.CALL:
            calls[at] = Call(sources, slopes[number], 0, {0: register[number]})
        elif op == ops.RESULT:
            call = calls[sources[0] - n_leaves]
            call.results[args[1]] = register[number]
            order = 1 if args[1] <= len(call.varying) else 2
            calls[sources[0] - n_leaves] = call._replace(order=max(order, call.order))
    listed = np.array([(p, q, register[number]) for p, q, number in outputs], np.int64)
    return Tape(
        n_leaves, np.array(code, np.int64).reshape(-1, 4), literals, listed.reshape(-1, 3), calls
    )
