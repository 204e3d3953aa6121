"""The quadratic subproblems of an iteration, each started from the solution of the last."""

from collections.abc import Callable, Iterator

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt._jit import lean_kernel
from pyomo_procopt._timing import timed
from pyomo_procopt.linalg.kkt import Inertia
from pyomo_procopt.linalg.sparse import dot
from pyomo_procopt.methods.iterate import Iterate, Point
from pyomo_procopt.nlp.problem import Multipliers, Problem
from pyomo_procopt.qp.program import (
    FREE,
    LOWER,
    UPPER,
    QuadraticProgram,
    Sides,
    Solution,
)
from pyomo_procopt.qp.program import Status as QPStatus
from pyomo_procopt.qp.schur import STABILISATION
from pyomo_procopt.qp.solver import QPSolver

_LOOSEST = 1e-7  # tolerance of a QP far from the solution


class Subproblems:
    """Poses eq. 6.2 of Janka (2015), and keeps the working set from one QP to the next."""

    def __init__(self, solver: QPSolver, tick: Callable[[], None]) -> None:
        self.solver, self._structure, self.tick = solver, solver.structure, tick
        self.sides: Sides = np.zeros(solver.structure.n, np.int8)
        self.status = QPStatus.SOLVED
        solver.reset()

    @timed("quadratic_programs")
    def solve(self, iterate: Iterate, hessians: Iterator[Floats], tol: float) -> Solution | None:
        """Step 2 of Algorithm 6: the step of the first Hessian that is convex enough."""
        point, problem = iterate.point, iterate.point.problem
        lower, upper = problem.x_lower - point.x, problem.x_upper - point.x
        data = *point.derivatives, -point.c, lower, upper
        self.qp = qp = QuadraticProgram(
            self._structure, next(hessians), *data, fallbacks=hessians, tick=self.tick
        )
        tolerance = max(0.01 * tol, min(_LOOSEST, 1e-4 * iterate.errors.total() ** 2))
        z = iterate.z_lower - iterate.z_upper
        start = Solution(np.zeros(len(z)), iterate.y, z, self.sides)
        while True:
            self.status, step = self.solver.solve(qp, start, tolerance)
            if self.status is QPStatus.INFEASIBLE:
                return None
            if self.status is QPStatus.SOLVED and self._is_admissible(step):
                self.sides, qp.fallbacks = step.sides, iter(())  # corrections keep this Hessian
                return step
            if self.status is QPStatus.UNFINISHED or not qp.convexify():
                return None

    @timed("quadratic_programs")
    def correct(self, step: Solution, trial: Point) -> Solution | None:
        """The second-order correction of eq. 6.9, for the point that `step` led to."""
        rhs = self.qp.jacobian_times(step.d) - trial.c
        status, corrected = self.solver.resolve(rhs, step)
        return corrected if status is QPStatus.SOLVED else None

    def is_indefinite(self, point: Point, hessian: Floats) -> bool:
        """Whether `hessian` has negative curvature on the null space of the working set."""
        system, x = self.solver.system, point.x
        system.qp = QuadraticProgram(self._structure, hessian, *point.derivatives, point.c, x, x)
        system.delta = STABILISATION
        negative = system.factor(self.sides != FREE) is Inertia.INDEFINITE
        return negative and system.kkt.certify() is Inertia.INDEFINITE

    def _is_admissible(self, step: Solution) -> bool:
        """Assumption 6.1: positive curvature when only the bounds that stay active are held.

        Its purpose is descent, so the factorisation of section 8.4.2 is spared where the step's
        own slope or curvature shows that.
        """
        qp, held = self.qp, step.sides != FREE
        if dot(step.d, qp.gradient) < 0.0 or dot(step.d, qp.hessian_times(step.d)) >= 0.0:
            return True
        staying = held & (step.d == 0.0)
        return np.array_equal(staying, held) or self.solver.is_convex_on(staying)


def with_bound_multipliers(point: Point, y: Floats, z: Floats, sides: Sides) -> Iterate:
    """The bounds of the working set take up the force that presses on them at this point."""
    problem, z_lower, z_upper = point.problem, np.empty(len(z)), np.empty(len(z))
    if len(problem.definitions.rows):  # their multipliers have to be settled first
        gradient = Iterate(point, Multipliers(y, z, z)).lagrangian_gradient
    else:
        gradient = point.lagrangian_gradient(y)
    _take_up(gradient, z, sides, z_lower, z_upper)
    return Iterate(point, Multipliers(y, z_lower, z_upper))


@lean_kernel
def _take_up(gradient: Floats, z: Floats, sides: Sides, z_lower: Floats, z_upper: Floats) -> None:
    for j in range(len(z)):
        force = z[j] if sides[j] == FREE else sides[j] * max(sides[j] * gradient[j], 0.0)
        z_lower[j], z_upper[j] = max(force, 0.0), max(-force, 0.0)


def sides_at(
    problem: Problem, x: Floats, z_lower: Floats | float, z_upper: Floats | float
) -> Sides:
    """The bounds that are no further from x than their multipliers are large."""
    upper = np.where(problem.x_upper - x <= z_upper, UPPER, FREE)
    return np.where(x - problem.x_lower <= z_lower, LOWER, upper).astype(np.int8)
