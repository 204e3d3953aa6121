"""Splits the variables into small dense blocks that cover the Hessian of the Lagrangian."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csgraph, csr_matrix

from pyomo_procopt._arrays import Bools, Ints
from pyomo_procopt.linalg.sparse import Pattern, run_starts

_SMALL = 24  # variables; a group up to this size stays whole
_LARGEST = 120  # a group beyond this size is cut into overlapping pieces
_MOST_HUBS = 30
_PIECE = 8


class Blocks:
    """Lists of variables. A variable has one slot in each block that it belongs to.

    Block b has the slots `starts[b]:starts[b + 1]`, and slot s holds the variable `members[s]`.
    The square matrix of block b is stored by rows from `squares[b]` on.
    """

    def __init__(self, n: int, block_of: Ints, members: Ints) -> None:
        _, block_of = np.unique(block_of, return_inverse=True)
        self.n = n
        self._keys = np.unique(block_of * n + members)
        self.block_of, self.members = np.divmod(self._keys, max(n, 1))
        self.starts = run_starts(self.block_of, int(block_of.max(initial=-1)) + 1)
        self.sizes = np.diff(self.starts)
        self.squares = np.concatenate(([0], np.cumsum(self.sizes**2)))
        self.memberships = np.bincount(self.members, minlength=n)

    def __len__(self) -> int:
        return len(self.sizes)

    def slots(self, blocks: Ints, variables: Ints) -> Ints:
        """The slot of each variable in the block beside it, or -1 if it has none."""
        keys = blocks * self.n + variables
        found = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        return np.where(self._keys[found] == keys, found, -1)

    @cached_property
    def triangles(self) -> tuple[Pattern, Ints]:
        """The lower triangles as one sparse pattern, and where its entries are in the squares."""
        block = np.repeat(np.arange(len(self)), self.sizes**2)
        row, col = np.divmod(np.arange(len(block)) - self.squares[block], self.sizes[block])
        kept = np.flatnonzero(col <= row)
        first = self.starts[block[kept]]
        return Pattern(self.members[first + row[kept]], self.members[first + col[kept]]), kept


def find_blocks(n: int, hessian: Pattern, dense: Sequence[Ints] = ()) -> Blocks:
    """Blocks for the entries of `hessian` and for groups that are known to be `dense`.

    The blocks are the connected parts of the Hessian's graph. Hubs, the few variables that would
    tie many parts together, are left out of the graph and then join every block they touch.
    Variables that enter only linearly belong to no block.
    """
    rows, cols = np.concatenate(hessian), np.concatenate(hessian[::-1])
    graph = csr_matrix((np.ones(len(rows)), (rows, cols)), shape=(n, n))
    hubs = _hubs(graph)
    label, rank = _pieces(graph, hubs)
    owner = np.where(rank[rows] <= rank[cols], rows, cols)  # an entry goes to one of its ends
    block_of, members = label[owner], rows
    if not len(dense):
        return Blocks(n, block_of, members)
    sizes = [len(group) for group in dense]
    given = Blocks(n, np.repeat(np.arange(len(dense)), sizes), np.concatenate(dense))
    needed = ~_absorbed(given, block_of, members)
    return Blocks(
        n,
        np.concatenate((given.block_of, len(given) + block_of[needed])),
        np.concatenate((given.members, members[needed])),
    )


def _hubs(graph: csr_matrix) -> Bools:
    """In each large part, the fewest variables of highest degree without which it falls apart.

    Where it stays large, all that touch more variables than a block should have.
    """
    degree = np.diff(graph.indptr)
    hubs = np.zeros(len(degree), bool)
    _, part = csgraph.connected_components(graph, directed=False)
    size = np.bincount(part)
    order = np.lexsort((-degree, part))
    place = np.empty_like(order)
    place[order] = np.arange(len(order)) - run_starts(part[order], len(size))[part[order]]
    typical = np.bincount(part, degree) / size
    candidates = (degree > 2 * typical[part]) & (size[part] > _SMALL)
    best = size.astype(float)
    for count in range(1, _MOST_HUBS + 1):
        if not (candidates & (place == count - 1)).any():
            break
        trial = candidates & (place < count)
        _, piece = csgraph.connected_components(_without(graph, trial), directed=False)
        largest = np.zeros(len(size))
        np.maximum.at(largest, part, np.bincount(piece)[piece] + count)
        better = largest < 0.5 * best
        best[better] = largest[better]
        hubs[better[part]] = trial[better[part]]
    return hubs | (candidates & (degree > _LARGEST) & (best[part] > _LARGEST))


def _pieces(graph: csr_matrix, hubs: Bools) -> tuple[Ints, Ints]:
    """A label for each variable, and an order in which the hubs come last.

    A part that is still large is cut along an order of small bandwidth. The pieces then overlap,
    because each takes in its later neighbours.
    """
    n, rest = len(hubs), _without(graph, hubs)
    count, label = csgraph.connected_components(rest, directed=False)
    label, rank = label.astype(np.int64), np.arange(n)
    size = np.bincount(label, minlength=count)
    entries = np.bincount(label, np.diff(rest.indptr), count)
    large = ((size > _LARGEST) & (entries < 0.1 * size**2))[label]
    if large.any():
        rank[csgraph.reverse_cuthill_mckee(rest, symmetric_mode=True)] = np.arange(n)
        chosen = np.flatnonzero(large)
        chosen = chosen[np.lexsort((rank[chosen], label[chosen]))]
        label[chosen] = count + np.arange(len(chosen)) // _PIECE
    label[hubs], rank[hubs] = count + n + np.arange(hubs.sum()), n + np.arange(hubs.sum())
    return label, rank


def _without(graph: csr_matrix, removed: Bools) -> csr_matrix:
    entries = graph.tocoo()
    kept = ~(removed[entries.row] | removed[entries.col])
    return csr_matrix((entries.data[kept], (entries.row[kept], entries.col[kept])), graph.shape)


def _absorbed(given: Blocks, block_of: Ints, members: Ints) -> Bools:
    """For each slot, whether its whole block lies inside one of the given blocks."""
    home = np.full(given.n, -1)
    home[given.members] = given.block_of
    host = np.full(block_of.max(initial=0) + 1, -1)
    order = np.argsort(-given.memberships[members], kind="stable")
    host[block_of[order]] = home[members[order]]
    outside = given.slots(host[block_of], members) < 0
    return np.bincount(block_of, outside)[block_of] == 0
