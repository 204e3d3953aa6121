"""Split rows into weighted terms, and sort the nonlinear terms by shape."""

from typing import NamedTuple

import numpy as np

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt._jit import lean_kernel
from pyomo_procopt.tape import ops
from pyomo_procopt.tape.folding import Folded
from pyomo_procopt.tape.graph import Nodes


class Terms(NamedTuple):
    """Row r is the sum of weight * node over the terms that have `rows == r`."""

    rows: Ints
    nodes: Ints
    weights: Floats


class Shapes(NamedTuple):
    """Terms that differ only in their leaves have one shape.

    A shape lists its nodes, arguments first: a leaf as VARIABLE or DATA, and an operation as its
    kind, its number of arguments, and their places in the list.
    """

    of_term: Ints
    leaf_starts: Ints  # per term, into `leaves`
    leaves: Ints
    starts: Ints  # per shape, into `listing`
    listing: Ints

    def key(self, shape: int) -> bytes:
        return self.listing[self.starts[shape] : self.starts[shape + 1]].tobytes()


def split(nodes: Nodes, folded: Folded, rows: Terms, room: int) -> Terms | None:
    """Open sums, and products with data. Returns None if that makes more than `room` terms."""
    terms = Terms(np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room))
    depth = len(nodes.args) + 2
    opened_by = np.full(len(folded.kind), -1)
    count = _split(
        nodes, folded, rows, terms, opened_by, np.empty(depth, np.int64), np.empty(depth)
    )
    return None if count < 0 else Terms(terms[0][:count], terms[1][:count], terms[2][:count])


def sort_by_shape(nodes: Nodes, folded: Folded, tops: Ints, room: int) -> Shapes | None:
    """Returns None if the terms under `tops`, written out in full, exceed `room` numbers."""
    count = len(tops)
    of_term, leaf_starts, starts = (np.zeros(count + 1, np.int64) for _ in range(3))
    shapes = Shapes(
        of_term, leaf_starts, np.empty(room, np.int64), starts, np.empty(room, np.int64)
    )
    table = np.full(1 << (2 * count).bit_length(), -1)
    work = np.empty((4, len(folded.kind) + 1), np.int64)
    work[0] = -1
    found = _sort_by_shape(nodes, folded, tops, shapes, table, work)
    if found < 0:
        return None
    leaves, listing = (
        shapes.leaves[: leaf_starts[-1]].copy(),
        shapes.listing[: starts[found]].copy(),
    )
    return Shapes(of_term[:count], leaf_starts, leaves, starts[: found + 1], listing)


@lean_kernel
def _split(
    graph: Nodes,
    folded: Folded,
    rows: Terms,
    terms: Terms,
    opened_by: Ints,
    pending: Ints,
    pending_weight: Floats,
) -> int:
    _, starts, args = graph
    kind, stand_in, values = folded
    term_rows, term_nodes, term_weights = terms
    root_rows, root_nodes, root_weights = rows
    count = 0
    for root in range(len(root_rows)):
        pending[0], pending_weight[0], depth = root_nodes[root], root_weights[root], 1
        while depth > 0:
            depth -= 1
            node, weight = pending[depth], pending_weight[depth]
            own, before = kind[node], depth
            # Opening a shared node again would take exponential time: it stays whole instead.
            if own > ops.DATA and opened_by[node] != root:
                opened_by[node] = root
                first, stop = starts[node], starts[node + 1]
                left, right = stand_in[args[first]], stand_in[args[stop - 1]]
                if own == ops.SUM or own == ops.NEG:
                    for k in range(stop - first):
                        pending[depth] = stand_in[args[stop - 1 - k]]
                        pending_weight[depth] = weight if own == ops.SUM else -weight
                        depth += 1
                elif own == ops.MUL and kind[left] == ops.DATA:
                    pending[depth], pending_weight[depth] = right, weight * values[left]
                    depth += 1
                elif ops.MUL <= own <= ops.DIV and kind[right] == ops.DATA:
                    pending[depth] = left
                    pending_weight[depth] = ops.apply(own, weight, values[right], 0.0)
                    depth += 1
            if depth == before:
                if count == len(term_rows):
                    return -1
                term_rows[count], term_nodes[count] = root_rows[root], node
                term_weights[count] = weight
                count += 1
    return count


@lean_kernel
def _sort_by_shape(
    graph: Nodes, folded: Folded, tops: Ints, shapes: Shapes, table: Ints, work: Ints
) -> int:
    _, starts, args = graph
    kind, stand_in, _values = folded
    of_term, leaf_starts, leaves, shape_starts, listing = shapes
    seen_by, place, path, next_arg = work[0], work[1], work[2], work[3]
    found = n_leaves = spent = 0
    for term in range(len(tops)):
        begin = end = shape_starts[found]
        listed, depth = 0, 0
        path[0], next_arg[0] = tops[term], 0
        while depth >= 0:
            node = path[depth]
            first = starts[node] if kind[node] > ops.DATA else 0
            arity = starts[node + 1] - first if kind[node] > ops.DATA else 0
            if next_arg[depth] < arity:
                child = stand_in[args[first + next_arg[depth]]]
                next_arg[depth] += 1
                if seen_by[child] != term:
                    depth += 1
                    path[depth], next_arg[depth] = child, 0
                continue
            spent += arity + 2
            if spent > len(listing):
                return -1
            listing[end] = kind[node]
            if arity == 0:
                leaves[n_leaves] = node
                n_leaves, end = n_leaves + 1, end + 1
            else:
                listing[end + 1] = arity
                for k in range(arity):
                    listing[end + 2 + k] = place[stand_in[args[first + k]]]
                end += arity + 2
            seen_by[node], place[node] = term, listed
            listed, depth = listed + 1, depth - 1
        leaf_starts[term + 1] = n_leaves

        digest = 0
        for k in range(begin, end):
            digest = (digest * 1000003 + listing[k]) & 0xFFFFFFFFFF
        slot = (digest >> 8) & (len(table) - 1)
        while table[slot] >= 0:
            other = shape_starts[table[slot]]
            same = shape_starts[table[slot] + 1] - other == end - begin
            for k in range(end - begin if same else 0):
                same &= listing[other + k] == listing[begin + k]
            if same:
                break
            slot = (slot + 1) & (len(table) - 1)
        if table[slot] < 0:
            table[slot], shape_starts[found + 1] = found, end
            found += 1
        of_term[term] = table[slot]
    return found
