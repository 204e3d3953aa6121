"""What the searches ask of a local solver, and how they move a model between its solves."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.methods.result import Status
from pyomo_procopt.model.reading import read
from pyomo_procopt.model.solution import Solution


class Solved(Protocol):
    status: Status
    message: str
    solution: Solution | None
    iterations: int
    objective: float | None
    violation: float
    feasible: bool


class LocalSolver(Protocol):
    def __call__(self, model: Any, warm: bool = False, **limits: Any) -> Solved:
        """Solve from the model's values, and change nothing in it.

        `warm` resumes from the last solve. `limits` are options that apply where the user gave
        none.
        """


def free_variables(model: Any) -> list[Any]:
    return [variable for variable in read(model).variables if not variable.fixed]


def values_of(members: Sequence[Any]) -> Floats:
    """Of variables and mutable parameters; NaN stands for no value."""
    return np.array([member._value for member in members], float)


def assign(members: Sequence[Any], values: Floats) -> None:
    """Without Pyomo's checks, and without touching the stale flags."""
    for member, number in zip(members, values.tolist(), strict=True):
        member._value = None if number != number else number


def assign_solution(solution: Solution) -> None:
    for variable, number in solution.primals():
        variable._value = number


@contextlib.contextmanager
def preserved(members: Sequence[Any], *attributes: str) -> Iterator[None]:
    """Put these attributes of the members back afterwards."""
    saved = [[getattr(member, name) for member in members] for name in attributes]
    try:
        yield
    finally:
        for name, olds in zip(attributes, saved, strict=True):
            for member, old in zip(members, olds, strict=True):
                setattr(member, name, old)
