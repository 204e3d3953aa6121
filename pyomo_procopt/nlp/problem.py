"""What a method may ask of a problem."""

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from pyomo_procopt._arrays import Bools, Floats, Ints
from pyomo_procopt._jit import lean_kernel
from pyomo_procopt.linalg.sparse import Pattern

Kept = TypeVar("Kept")


class Scaling(NamedTuple):
    """Positive factors that bring the objective, the variables and the rows near 1."""

    objective: float
    x: Floats
    c: Floats


class Multipliers(NamedTuple):
    """At a solution, grad f + J' y - z_lower + z_upper = 0, and both z are nonnegative."""

    y: Floats
    z_lower: Floats
    z_upper: Floats


class Workspace:
    """What survives from one solve to the next while a problem's structure stays the same."""

    def __init__(self) -> None:
        self._kept: dict[str, tuple[Hashable, Any]] = {}

    def keep(self, name: str, make: Callable[[], Kept], key: Hashable = None) -> Kept:
        """The object stored under `name`, made anew if there is none or its key differs."""
        if name not in self._kept or self._kept[name][0] != key:
            self._kept[name] = key, make()
        return self._kept[name][1]  # type: ignore[no-any-return]


class Problem(Protocol):
    """Minimise f(x) subject to c_lower <= c(x) <= c_upper and x_lower <= x <= x_upper.

    A missing bound is infinite. Where a function is undefined, its numbers are NaN or infinite.
    Every call returns new arrays.
    """

    x_start: Floats
    x_lower: Floats
    x_upper: Floats
    c_lower: Floats
    c_upper: Floats
    jacobian_pattern: Pattern  # without repeats
    workspace: Workspace

    #: Rows that define a variable, each with that variable, in order. The problem computes such a
    #: variable from the others and ignores its entry in x, so the row's value is always 0, and a
    #: step has to satisfy its linearisation: never relax it.
    definitions: Pattern

    @property
    def hessian_pattern(self) -> Pattern:
        """The lower triangle; repeated entries add up."""

    @property
    def opaque_blocks(self) -> list[Ints]:
        """Groups of variables in which some second derivatives are missing from `hessian`."""

    @property
    def opaque_rows(self) -> list[Ints]:
        """For each of `opaque_blocks`, the rows that it belongs to; -1 is the objective."""

    @property
    def nonlinear(self) -> Bools:
        """Which variables may have second derivatives."""

    def values(self, x: Floats) -> tuple[float, Floats]:
        """f and c."""

    def derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        """The gradient of f, and the entries of the Jacobian of c."""

    def hessian(self, x: Floats, objective_weight: float, y: Floats) -> Floats:
        """The entries of the Hessian of objective_weight f + y' c."""


class Posed(Problem, Protocol):
    """A problem as its user gave it."""

    scaling: Scaling | None
    multipliers_start: Multipliers | None  # for a warm start
    resuming: bool  # whether a method should go on from what it left in the workspace


def pushed_inside(x: Floats, lower: Floats, upper: Floats, push: float, fraction: float) -> Floats:
    """x, at least `push` (relative) or `fraction` of the range away from each bound."""
    inside = np.empty(len(x))
    _push_all(x, lower, upper, float(push), float(fraction), inside)
    return inside


def violations(values: Floats, lower: Floats, upper: Floats) -> Floats:
    """How far each value is outside its bounds; infinite where it is undefined."""
    outside = np.empty(len(values))
    _find_violations(values, lower, upper, outside)
    return outside


@lean_kernel
def has_room(lower: Floats, upper: Floats) -> bool:
    """Whether a finite number lies between each pair of bounds."""
    found = True
    for i in range(len(lower)):
        found &= lower[i] <= upper[i] and lower[i] < math.inf and upper[i] > -math.inf
    return found


@lean_kernel
def pushed(x: float, lower: float, upper: float, push: float, fraction: float) -> float:
    """One entry of `pushed_inside`."""
    room = fraction * (upper - lower) if upper - lower < math.inf else math.inf
    least = lower + min(push * max(1.0, abs(lower)), room)
    most = upper - min(push * max(1.0, abs(upper)), room)
    x = least if lower > -math.inf and not x >= least else x
    return most if upper < math.inf and not x <= most else x


@lean_kernel
def _push_all(
    x: Floats, lower: Floats, upper: Floats, push: float, fraction: float, inside: Floats
) -> None:
    for i in range(len(x)):
        inside[i] = pushed(x[i], lower[i], upper[i], push, fraction)


@lean_kernel
def _find_violations(values: Floats, lower: Floats, upper: Floats, outside: Floats) -> None:
    for i in range(len(values)):
        beyond = max(lower[i] - values[i], values[i] - upper[i], 0.0)
        outside[i] = beyond if math.isfinite(values[i]) else math.inf
