"""Finite elements and the points in them."""

from itertools import pairwise
from typing import Any

from pyomo_procopt.dynamic.collocation.schemes import Scheme
from pyomo_procopt.dynamic.errors import DaeError


class Mesh:
    """An element holds its collocation points and its end; its start belongs to the one before.

    With free lengths the points are only labels, and ``time_at`` gives the time.
    """

    def __init__(self, scheme: Scheme, boundaries: list[float]) -> None:
        self.scheme, self.boundaries = scheme, boundaries
        inner = [node for node in scheme.nodes[1:] if node < 1]
        self._fractions = [0.0, *inner, 1.0]
        self.stride = len(inner) + 1
        self.points = [boundaries[0]]
        for start, end in pairwise(boundaries):
            self.points += [start + node * (end - start) for node in inner]
            self.points.append(end)
        for earlier, later in pairwise(self.points):
            if not earlier < later:
                raise DaeError(
                    f"the element at {earlier} is too short for its points to differ as floats; "
                    "use fewer elements, or measure time from the start of the horizon"
                )
        self._number = {t: k for k, t in enumerate(self.points)}
        #: With free lengths, the Vars for the length of each element and the time of each boundary.
        self.free_lengths: Any = None
        self.free_boundaries: Any = None

    @property
    def elements(self) -> range:
        return range(len(self.boundaries) - 1)

    def locate(self, t: float) -> tuple[int, int]:
        """A point's element, and its number there: 1 to ``stride``, or 0 for the very first."""
        number = self._number[t]
        element = max(number - 1, 0) // self.stride
        return element, number - element * self.stride

    def nodes(self, element: int) -> list[float]:
        """The start of an element, then its collocation points."""
        start = element * self.stride
        return self.points[start : start + self.scheme.degree + 1]

    def length(self, element: int) -> Any:
        if self.free_lengths is not None:
            return self.free_lengths[element]
        return self.boundaries[element + 1] - self.boundaries[element]

    def time_at(self, t: float) -> Any:
        if self.free_lengths is None:
            return t
        element, number = self.locate(t)
        if number == self.stride:
            return self.free_boundaries[element + 1]
        return self.free_boundaries[element] + self._fractions[number] * self.length(element)

    def fraction(self, t: float) -> float:
        """How far into its element a point lies."""
        return self._fractions[self.locate(t)[1]]
