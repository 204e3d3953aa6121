"""Find the block triangular form of a square pattern, with block tridiagonal diagonal blocks."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from pyomo_procopt._arrays import Ints
from pyomo_procopt._jit import lean_kernel
from pyomo_procopt._timing import timed
from pyomo_procopt.linalg.matching import match_rows
from pyomo_procopt.linalg.sparse import Pattern, run_starts


class BlockForm(NamedTuple):
    """An order in which no row uses a column of a later block.

    Within a block, the columns follow the levels of a breadth-first search from one end of the
    block's graph. A level touches only its neighbours, as a tray does, so the block is block
    tridiagonal. The rows are sorted by their first column, which makes that a staircase.
    """

    row_rank: Ints
    col_rank: Ints
    starts: Ints  # of the blocks


@timed("ordering")
def block_form(size: int, pattern: Pattern) -> BlockForm | None:
    """None if every matrix on this pattern is singular."""
    (rows, cols), _ = pattern.merged(size)
    if (row_of := match_rows(starts := run_starts(rows, size), cols, size)) is None:
        return None
    partners = row_of[cols]
    parts = np.ones(len(rows)), partners.astype(np.intc), starts.astype(np.intc)
    graph = csr_matrix(parts, shape=(size, size))
    count, block = connected_components(graph, connection="strong")
    if (block[rows] < block[partners]).any():  # SciPy numbers them in order, but does not promise
        count, block = 1, np.zeros_like(block)
    inside = block[rows] == block[partners]
    rows, cols, partners = rows[inside], cols[inside], partners[inside]
    links, _ = Pattern.joined((rows, partners), (partners, rows)).merged(size)
    order = np.empty(size, np.int64)
    seeds = block.argsort(kind="stable")
    _by_levels(run_starts(links.rows, size), links.cols, seeds, np.zeros(size, np.int64), order)
    col_rank, first = _inverse(order)[row_of], np.full(size, size)
    np.minimum.at(first, rows, col_rank[cols])
    return BlockForm(_inverse(first.argsort(kind="stable")), col_rank, run_starts(block, count))


def _inverse(order: Ints) -> Ints:
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    return rank


@lean_kernel
def _by_levels(starts: Ints, neighbours: Ints, seeds: Ints, visits: Ints, order: Ints) -> None:
    """Searches each component twice: the second time from the node that the first reached last."""
    done = 0
    while done < len(seeds):
        root, end = seeds[done], done
        for sweep in range(1, 3):
            order[done], visits[root], at, end = root, sweep, done, done + 1
            while at < end:
                for k in range(starts[order[at]], starts[order[at] + 1]):
                    if visits[neighbours[k]] < sweep:
                        visits[neighbours[k]], order[end] = sweep, neighbours[k]
                        end += 1
                at += 1
            root = order[end - 1]
        done = end
