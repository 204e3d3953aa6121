"""What a QP solver is given, and what it returns."""

import enum
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_procopt._arrays import Floats
from pyomo_procopt.linalg.sparse import Pattern

#: A working set, with one of the four values below for each variable.
Sides = NDArray[np.int8]

#: LOWER and UPPER are also the signs of their multipliers. A PINNED variable is held between its
#: bounds for the time being, to hide curvature that is not positive.
FREE, LOWER, UPPER, PINNED = 0, 1, -1, 2


class Structure(NamedTuple):
    """What a sequence of QPs has in common. The Hessian is one triangle; repeats add up."""

    n: int
    m: int
    hessian: Pattern
    jacobian: Pattern


@dataclass
class QuadraticProgram:
    """Minimise d'H d / 2 + g'd subject to A d = b and lower <= d <= upper.

    At a solution H d + g + A'y = z, with z >= 0 at lower bounds and z <= 0 at upper bounds.
    `fallbacks` yields ever more convex Hessians to use in place of H. `tick` is called before
    each factorisation, and may raise an exception to end the solve.
    """

    structure: Structure
    hessian: Floats
    gradient: Floats
    jacobian: Floats
    rhs: Floats
    lower: Floats
    upper: Floats
    fallbacks: Iterator[Floats] = field(default_factory=lambda: iter(()))
    tick: Callable[[], None] = lambda: None

    def convexify(self) -> bool:
        """Move on to the next Hessian, if there is one."""
        following = next(self.fallbacks, None)
        if following is not None:
            self.hessian = following
        return following is not None

    def hessian_times(self, d: Floats) -> Floats:
        return self.structure.hessian.symmetric_times(self.hessian, d)

    def jacobian_times(self, d: Floats) -> Floats:
        return self.structure.jacobian.times(self.jacobian, d, self.structure.m)

    def transpose_times(self, y: Floats) -> Floats:
        return self.structure.jacobian.transposed().times(self.jacobian, y, self.structure.n)


class Solution(NamedTuple):
    """Primal and dual values with a working set: a solution, or the start of a hot solve."""

    d: Floats
    y: Floats
    z: Floats
    sides: Sides

    @staticmethod
    def cold(n: int, m: int) -> "Solution":
        return Solution(np.zeros(n), np.zeros(m), np.zeros(n), np.zeros(n, np.int8))


class Status(enum.Enum):
    SOLVED = "a local minimiser was found"
    INFEASIBLE = "no way was found to meet the rows within the bounds"
    UNBOUNDED = "the objective falls without end"
    NONCONVEX = "no Hessian on offer is positive definite on the null space of the working set"
    UNFINISHED = "the allowed work was not enough, or rounding errors prevailed"


class Outcome(NamedTuple):
    status: Status
    point: Solution
