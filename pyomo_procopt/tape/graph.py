"""The expression graph of a whole model, in flat arrays."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt._jit import lean_kernel
from pyomo_procopt.tape import ops

Codes = NDArray[np.uint8]


class External(Protocol):
    """A scalar function that Python evaluates. Where it is undefined, it gives NaN."""

    name: str
    has_hessian: bool
    failure: str  # its own words for why it was last undefined

    def __call__(self, point: Floats, order: int, varying: Sequence[int]) -> Floats:
        """The value; from order 1, the slopes in the `varying` arguments after it; at order 2,
        the lower triangle of their Hessian by rows after those."""


class Nodes(NamedTuple):
    """Node i applies `op[i]` to the earlier nodes `args[starts[i]:starts[i + 1]]`."""

    op: Codes
    starts: Ints
    args: Ints


class Graph(NamedTuple):
    nodes: Nodes
    roots: Ints  # the node of each expression
    inputs: Ints  # the node of each distinct input
    mentions: Ints  # where in the stream's inputs each is first mentioned
    constants: Ints  # the node of each of the stream's constants
    externals: Sequence[External]


class CircularExpression(ValueError):
    """An expression contains itself. `args[0]` is its position in the stream."""


def build(tokens: Codes, counts: Ints, keys: Ints, externals: Sequence[External]) -> Graph:
    """The graph of expressions listed in prefix order, each node's last argument first.

    `counts` has, in stream order, the length of each operation that takes any number of
    arguments, and the stream position that each AGAIN refers to. Inputs with equal `keys` are one.
    """
    size = len(tokens)
    nodes = Nodes(np.empty(size, np.uint8), np.zeros(size + 1, np.int64), np.empty(size, np.int64))
    table = np.full(1 << (2 * len(keys)).bit_length(), -1)
    stacks = np.empty((6, size + 1), np.int64)
    n_nodes, n_roots = _build(tokens, counts, keys, nodes, table, stacks)
    if n_nodes < 0:
        raise CircularExpression(n_roots)
    op, starts = nodes.op[:n_nodes], nodes.starts[: n_nodes + 1]
    inputs = (op == ops.INPUT).nonzero()[0]
    return Graph(
        Nodes(op, starts, nodes.args[: starts[-1]]),
        stacks[0, :n_roots].copy(),
        inputs,
        stacks[1, inputs],
        (op == ops.CONSTANT).nonzero()[0],
        externals,
    )


@lean_kernel
def _build(
    tokens: Codes, counts: Ints, keys: Ints, nodes: Nodes, table: Ints, stacks: Ints
) -> tuple[int, int]:
    op, starts, args = nodes
    done, mention, node_at = stacks[0], stacks[1], stacks[2]
    open_at, open_base, open_full = stacks[3], stacks[4], stacks[5]
    n_nodes = n_done = n_open = next_count = next_key = 0
    for position in range(len(tokens)):
        token = tokens[position]
        node_at[position] = -1
        if token > ops.AGAIN:
            if token <= ops.CALL:
                arity = counts[next_count]
                next_count += 1
            else:
                arity = 1 if token < ops.ADD else (2 if token < ops.SELECT else 3)
            open_at[n_open], open_base[n_open], open_full[n_open] = position, n_done, n_done + arity
            n_open += 1
        else:
            node = n_nodes
            if token == ops.AGAIN:
                node = node_at[counts[next_count]]
                if node < 0:
                    return -1, counts[next_count]
                next_count += 1
            elif token == ops.INPUT:
                key = keys[next_key]
                slot = ((key * 2654435761) >> 20) & (len(table) - 1)
                while table[slot] >= 0 and keys[mention[table[slot]]] != key:
                    slot = (slot + 1) & (len(table) - 1)
                if table[slot] < 0:
                    table[slot], mention[node] = node, next_key
                node = table[slot]
                next_key += 1
            if node == n_nodes:
                op[node], starts[node + 1] = token, starts[node]
                n_nodes += 1
            done[n_done] = node_at[position] = node
            n_done += 1
        while n_open > 0 and open_full[n_open - 1] == n_done:
            n_open -= 1
            base, first = open_base[n_open], starts[n_nodes]
            for k in range(n_done - base):
                args[first + k] = done[n_done - 1 - k]
            op[n_nodes], starts[n_nodes + 1] = tokens[open_at[n_open]], first + n_done - base
            done[base] = node_at[open_at[n_open]] = n_nodes
            n_done, n_nodes = base + 1, n_nodes + 1
    return n_nodes, n_done
