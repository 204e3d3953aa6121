"""Evaluate what depends on data alone, and find what is left to vary.

Data are constants, parameters and fixed variables. Like Pyomo's own writers, folding drops
whatever is multiplied by a zero, and the branch that a condition on data does not take.
"""

from typing import NamedTuple

import numpy as np

from pyomo_procopt._arrays import Bools, Floats, Ints
from pyomo_procopt._jit import lean_kernel
from pyomo_procopt.tape import ops
from pyomo_procopt.tape.graph import Codes, Graph, Nodes


class Folded(NamedTuple):
    kind: Codes  # DATA, VARIABLE, or the operation that remains
    stand_in: Ints  # the node itself, or an earlier one that it equals
    values: Floats  # of the leaves, and of all that is DATA

    def same_structure(self, other: "Folded") -> bool:
        return bool((self.kind == other.kind).all() and (self.stand_in == other.stand_in).all())


def fold(graph: Graph, constants: Floats, inputs: Floats, free: Bools) -> Folded:
    size = len(graph.nodes.op)
    folded = Folded(np.empty(size, np.uint8), np.empty(size, np.int64), np.empty(size))
    _set_leaves(graph.nodes.op, constants, inputs, free, *folded)
    node = -1
    while (node := _fold(graph.nodes, folded, node + 1)) < size:
        folded.values[node] = _call(graph, folded, node)
    return folded


def evaluate(graph: Graph, folded: Folded, nodes: Ints) -> None:
    """Put the values of these operations, in ascending order, into `folded.values`."""
    at = -1
    while (at := evaluate_up_to_call(graph.nodes, folded, nodes, at + 1)) < len(nodes):
        folded.values[nodes[at]] = _call(graph, folded, nodes[at])


def arguments(graph: Graph, folded: Folded, node: int) -> Ints:
    _, starts, args = graph.nodes
    return folded.stand_in[args[starts[node] : starts[node + 1]]]


def _call(graph: Graph, folded: Folded, node: int) -> float:
    point = folded.values[arguments(graph, folded, node)]
    return float(graph.externals[int(point[0])](point[1:], 0, ())[0])


@lean_kernel
def _set_leaves(
    op: Codes,
    constants: Floats,
    inputs: Floats,
    free: Bools,
    kind: Codes,
    stand_in: Ints,
    values: Floats,
) -> None:
    n_constants = n_inputs = 0
    for node in range(len(op)):
        kind[node], stand_in[node], values[node] = ops.DATA, node, 0.0
        if op[node] == ops.CONSTANT:
            values[node] = constants[n_constants]
            n_constants += 1
        elif op[node] == ops.INPUT:
            kind[node], values[node] = (
                ops.VARIABLE if free[n_inputs] else ops.DATA,
                inputs[n_inputs],
            )
            n_inputs += 1


@lean_kernel
def evaluate_up_to_call(graph: Nodes, folded: Folded, nodes: Ints, begin: int) -> int:
    """Stops at a call, which is Python's to evaluate, and returns its place."""
    op, starts, args = graph
    _, stand_in, values = folded
    for at in range(begin, len(nodes)):
        node = nodes[at]
        first, stop = starts[node], starts[node + 1]
        if op[node] == ops.CALL:
            return at
        value = values[stand_in[args[first]]]
        if op[node] < ops.CALL:
            for k in range(first + 1, stop):
                value = ops.apply(op[node], value, values[stand_in[args[k]]], 0.0)
        else:
            second = values[stand_in[args[min(first + 1, stop - 1)]]]
            value = ops.apply(op[node], value, second, values[stand_in[args[stop - 1]]])
        values[node] = value
    return len(nodes)


@lean_kernel
def _fold(graph: Nodes, folded: Folded, begin: int) -> int:
    """Stops at a call on data, and returns its node."""
    op, starts, args = graph
    kind, stand_in, values = folded
    for node in range(begin, len(op)):
        first, stop, own = starts[node], starts[node + 1], op[node]
        if first == stop:
            continue
        varies = False
        for k in range(first, stop):
            varies |= kind[stand_in[args[k]]] != ops.DATA
        if not varies:
            if evaluate_up_to_call(graph, folded, stand_in[node : node + 1], np.int64(0)) == 0:
                return node
            continue
        kind[node] = own
        left, right = stand_in[args[first]], stand_in[args[stop - 1]]
        if kind[left] == ops.DATA:
            value = values[left]
            if value == 0.0 and (own == ops.MUL or own == ops.DIV):
                kind[node] = ops.DATA
            elif value == 1.0 and own == ops.MUL and op[left] == ops.CONSTANT:
                stand_in[node] = right
            elif own == ops.SELECT and value == value:
                stand_in[node] = stand_in[args[first + 1]] if value != 0.0 else right
        elif kind[right] == ops.DATA:
            value = values[right]
            if value == 0.0 and (own == ops.MUL or own == ops.POW):
                kind[node], values[node] = ops.DATA, 0.0 if own == ops.MUL else 1.0
            elif value == 1.0 and ops.MUL <= own <= ops.POW and op[right] == ops.CONSTANT:
                stand_in[node] = left
            elif own == ops.POW and value == 0.5:
                kind[node] = ops.SQRT
            elif own == ops.POW and abs(value) <= ops.LARGEST_WHOLE_POWER and value == int(value):
                kind[node] = ops.WHOLE_POWER + int(value)
    return len(op)
