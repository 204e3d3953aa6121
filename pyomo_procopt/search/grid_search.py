"""A way between two nodes of a grid whose edges may be blocked: Hokenmaier (2013), 5.1.3."""

import heapq
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

Node = tuple[int, ...]
State = TypeVar("State")


def find_way(
    shape: Sequence[int],
    start: Node,
    goal: Node,
    state: State,
    cross: Callable[[State, Node], State | None],
) -> State | None:
    """A* with g = 0 and h the squared distance to the goal, in grid coordinates.

    `cross(state, node)` goes along one edge, and returns the state at `node`, or None if the edge
    is blocked. That is costly, so an edge is tried only when it is the best of all that are open.
    Among equals the newest goes first, which continues from the node just reached.
    """
    visited, age = {start}, itertools.count(0, -1)
    edges: list[tuple[int, int, Node, State]] = []
    node = start
    while node != goal:
        for neighbour in _neighbours(node, shape):
            estimate = sum((a - b) ** 2 for a, b in zip(neighbour, goal, strict=True))
            heapq.heappush(edges, (estimate, next(age), neighbour, state))
        reached = None
        while reached is None:
            if not edges:
                return None
            _, _, node, origin = heapq.heappop(edges)
            reached = None if node in visited else cross(origin, node)
        visited.add(node)
        state = reached
    return state


def _neighbours(node: Node, shape: Sequence[int]) -> Iterator[Node]:
    for axis, size in enumerate(shape):
        for place in (node[axis] - 1, node[axis] + 1):
            if 0 <= place < size:
                yield (*node[:axis], place, *node[axis + 1 :])
