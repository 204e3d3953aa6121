"""Approximate minimum degree ordering (Amestoy, Davis and Duff 1996).

The quotient graph has variables, which are still to be eliminated, and elements, each of which
stands for the clique that an elimination left behind. A variable lists its elements, then its
neighbours; an element lists its variables. Variables with equal lists merge, adding weights.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_procopt._arrays import Ints
from pyomo_procopt._jit import lean_kernel
from pyomo_procopt.linalg.sparse import Pattern

_Int32s = NDArray[np.int32]


class _Graph(NamedTuple):
    pool: _Int32s  # all lists
    start: Ints
    length: Ints
    n_elements: Ints
    weight: Ints  # 0 once gone, and negated while in the clique being formed
    degree: Ints  # of an element, the weight of its variables
    outside: Ints  # of an element, a stamp plus its weight outside that clique; 0 once absorbed
    parent: Ints  # what absorbed it, or what it merged into
    head: Ints  # the variables of each degree, doubly linked
    after: Ints
    before: Ints
    bucket: Ints  # the clique's variables by the hash of their lists


def minimum_degree(size: int, pattern: Pattern) -> Ints:
    """The elimination order, in postorder. Entries may repeat and lie in either triangle."""
    room = 8 * (len(pattern.rows) + size)
    while True:
        graph = _Graph(np.empty(room, np.int32), *np.full((11, size + 1), -1))
        if _eliminate(graph, size, _connect(graph, size, *pattern)):
            order = np.empty(size, np.int64)
            _postorder(graph, order)
            return order
        room *= 4


@lean_kernel
def _connect(g: _Graph, size: int, rows: Ints, cols: Ints) -> int:
    """Build the neighbour lists. Dense rows get weight 0 and no parent, and are ordered last."""
    pool, start, length, seen_by = g.pool, g.start, g.length, g.outside
    for i in range(size):
        length[i] = 0
    for k in range(len(rows)):
        length[rows[k]] += rows[k] != cols[k]
        length[cols[k]] += rows[k] != cols[k]
    used = 0
    for i in range(size):
        start[i], used, length[i] = used, used + length[i], 0
    for k in range(len(rows)):
        i, j = rows[k], cols[k]
        if i != j:
            pool[start[i] + length[i]], pool[start[j] + length[j]] = j, i
            length[i] += 1
            length[j] += 1
    for i in range(size):
        kept = 0
        for k in range(start[i], start[i] + length[i]):
            if seen_by[pool[k]] != i:
                seen_by[pool[k]], pool[start[i] + kept] = i, pool[k]
                kept += 1
        length[i] = g.degree[i] = kept
        g.weight[i], g.n_elements[i] = kept <= 16 + 10 * math.sqrt(size), 0
    for i in range(size):
        g.outside[i] = 1
        if g.weight[i]:
            _enlist(g, i, g.degree[i])
    return used


@lean_kernel
def _enlist(g: _Graph, i: int, degree: int) -> None:
    first = g.head[degree]
    g.after[i], g.before[i], g.head[degree], g.degree[i] = first, -1, i, degree
    if first >= 0:
        g.before[first] = i


@lean_kernel
def _delist(g: _Graph, i: int) -> None:
    before, after = g.before[i], g.after[i]
    if after >= 0:
        g.before[after] = before
    if before >= 0:
        g.after[before] = after
    else:
        g.head[g.degree[i]] = after


@lean_kernel
def _eliminate(g: _Graph, size: int, used: int) -> bool:
    """Returns False if the pool is too small."""
    pool, weight = g.pool, g.weight
    left, least, stamp = 0, 0, 2
    for i in range(size):
        left += weight[i]
    while left > 0:
        if used + left > len(pool):
            return False
        while g.head[least] < 0:
            least += 1
        pivot = g.head[least]
        _delist(g, pivot)
        left, weight[pivot] = left - weight[pivot], 0
        end = _form_clique(g, pivot, used)
        left -= _prune_lists(g, pivot, used, end, stamp)
        stamp = _merge_twins(g, used, end, stamp + size + 1)

        g.start[pivot], total = used, 0
        for k in range(used, end):
            if weight[pool[k]] < 0:
                pool[used], total = pool[k], total - weight[pool[k]]
                used += 1
        g.length[pivot], g.degree[pivot], g.n_elements[pivot] = used - g.start[pivot], total, -1
        for k in range(g.start[pivot], used):
            i = pool[k]
            weight[i] = -weight[i]
            degree = min(g.degree[i] + total, left) - weight[i]
            _enlist(g, np.int64(i), degree)
            least = min(least, degree)
    return True


@lean_kernel
def _form_clique(g: _Graph, pivot: int, end: int) -> int:
    """Append the pivot's neighbours, and the variables of its elements, which it absorbs."""
    pool, weight, own, count = g.pool, g.weight, g.start[pivot], g.n_elements[pivot]
    for at in range(count + 1):
        first, stop = own + count, own + g.length[pivot]
        if at < count:
            element = pool[own + at]
            first, stop = g.start[element], g.start[element] + g.length[element]
            g.parent[element], g.outside[element] = pivot, 0
        for k in range(first, stop):
            i = pool[k]
            if weight[i] > 0:
                weight[i], pool[end] = -weight[i], i
                end += 1
                _delist(g, np.int64(i))
    return end


@lean_kernel
def _prune_lists(g: _Graph, pivot: int, first: int, stop: int, stamp: int) -> int:
    """Bound each member's degree outside the clique, and hash its list. Members with nothing
    outside are eliminated with the pivot; returns their weight."""
    pool, weight, outside = g.pool, g.weight, g.outside
    for member in range(first, stop):
        i = pool[member]
        for k in range(g.start[i], g.start[i] + g.n_elements[i]):
            element = pool[k]
            if outside[element] >= stamp:
                outside[element] += weight[i]
            elif outside[element]:
                outside[element] = stamp + g.degree[element] + weight[i]
    gone = 0
    for member in range(first, stop):
        i = pool[member]
        own = kept = g.start[i]
        degree = digest = 0
        for k in range(own, own + g.n_elements[i]):
            element = pool[k]
            if outside[element] > stamp:
                degree, digest = degree + outside[element] - stamp, digest + element
                pool[kept], kept = element, kept + 1
            elif outside[element]:
                g.parent[element], outside[element] = pivot, 0
        boundary = kept
        for k in range(own + g.n_elements[i], own + g.length[i]):
            j = pool[k]
            if weight[j] > 0:
                degree, digest = degree + weight[j], digest + j
                pool[kept], kept = j, kept + 1
        if kept == own:
            gone, weight[i], g.parent[i] = gone - weight[i], 0, pivot
        else:  # the pivot, or an element that it absorbed, has left room for the new element
            pool[kept] = pool[boundary]
            pool[boundary] = pivot
            g.n_elements[i], g.length[i] = boundary - own + 1, kept - own + 1
            g.degree[i], digest = min(g.degree[i], degree), digest % len(g.bucket)
            g.after[i], g.before[i], g.bucket[digest] = g.bucket[digest], digest, i
    return gone


@lean_kernel
def _merge_twins(g: _Graph, first: int, stop: int, stamp: int) -> int:
    """Merge members of the clique that have equal lists. Returns a stamp beyond all in use."""
    pool, weight, mark = g.pool, g.weight, g.outside
    for member in range(first, stop):
        if weight[pool[member]] == 0:
            continue
        digest = g.before[pool[member]]
        i, g.bucket[digest] = g.bucket[digest], -1
        while i >= 0 and g.after[i] >= 0:
            if weight[i]:
                for k in range(g.start[i], g.start[i] + g.length[i]):
                    mark[pool[k]] = stamp
                j = g.after[i]
                while j >= 0:
                    twin = weight[j] != 0 and g.length[j] == g.length[i]
                    for k in range(g.start[j], g.start[j] + g.length[j] * twin):
                        twin &= mark[pool[k]] == stamp
                    if twin:
                        weight[i], weight[j], g.parent[j] = weight[i] + weight[j], 0, i
                    j = g.after[j]
                stamp += 1
            i = g.after[i]
    return stamp


@lean_kernel
def _postorder(g: _Graph, order: Ints) -> None:
    """Each element after those that it absorbed, and after the variables that went with it."""
    size, parent, child, sibling = len(order), g.parent, g.head, g.after
    for i in range(size + 1):
        child[i] = -1
    for is_element in range(2):  # the last to be linked is the first to be visited
        for back in range(size):
            i = size - 1 - back
            if (g.n_elements[i] < 0) == is_element:
                parent[i] = parent[i] if parent[i] >= 0 else size
                sibling[i], child[parent[i]] = child[parent[i]], i
    node, done = size, 0
    while done < size:
        if child[node] >= 0:
            node = child[node]
            child[parent[node]] = sibling[node]
        else:
            order[done], done, node = node, done + 1, parent[node]
