"""Matchings between unknowns and equations.

SciPy's matching cannot prefer some unknowns to others, which is what tells a control from a
derivative; and importing it takes longer than most transformations.
"""

from collections import deque
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Generic, TypeVar

U = TypeVar("U", bound=Hashable)
E = TypeVar("E", bound=Hashable)


class Matching(Generic[U, E]):
    """Grows one unknown at a time. An unknown that has an equation never loses its last one."""

    def __init__(self, incidence: Mapping[E, Iterable[U]]) -> None:
        self.unknown_of: dict[E, U] = {}
        self.equation_of: dict[U, E] = {}
        self._incidence = incidence
        self._equations: dict[U, list[E]] = {}
        self._exhausted: set[E] = set()
        for equation, unknowns in incidence.items():
            for unknown in unknowns:
                self._equations.setdefault(unknown, []).append(equation)

    def add(self, unknowns: Iterable[U]) -> list[U]:
        """Match unknowns in the order given, and return those left without an equation."""
        return [unknown for unknown in unknowns if not self._augment(unknown)]

    def _augment(self, start: U) -> bool:
        reached_from: dict[E, U] = {}
        queue = deque([start])
        while queue:
            unknown = queue.popleft()
            for equation in self._equations.get(unknown, ()):
                if equation in reached_from or equation in self._exhausted:
                    continue
                reached_from[equation] = unknown
                if equation not in self.unknown_of:
                    self._flip(equation, reached_from)
                    return True
                queue.append(self.unknown_of[equation])
        self._exhausted.update(reached_from)
        return False

    def _flip(self, last: E, reached_from: dict[E, U]) -> None:
        equation: E | None = last
        while equation is not None:
            unknown = reached_from[equation]
            released = self.equation_of.get(unknown)
            self.unknown_of[equation], self.equation_of[unknown] = unknown, equation
            equation = released

    def rivals(self, unmatched: Sequence[U]) -> list[U]:
        """The unknowns that another matching could leave over in place of these."""
        found = dict.fromkeys(unmatched)
        stack = list(unmatched)
        while stack:
            for equation in self._equations.get(stack.pop(), ()):
                if (other := self.unknown_of[equation]) not in found:
                    found[other] = None
                    stack.append(other)
        return list(found)[len(unmatched) :]

    def overdetermined(self, unmatched: Sequence[E]) -> list[E]:
        """These equations, and those that compete with them for the same unknowns."""
        found = dict.fromkeys(unmatched)
        stack = list(unmatched)
        while stack:
            for unknown in self._incidence[stack.pop()]:
                other = self.equation_of.get(unknown)
                if other is not None and other not in found:
                    found[other] = None
                    stack.append(other)
        return list(found)
