"""Solves a sequence of QPs of one structure, each by the cheapest route from its start."""

from collections import Counter

import numpy as np

from pyomo_procopt._arrays import Bools, Floats
from pyomo_procopt._jit import lean_kernel
from pyomo_procopt.linalg.kkt import Inertia
from pyomo_procopt.qp.homotopy import Homotopy, correct_inertia, settled
from pyomo_procopt.qp.interior import InteriorSearch
from pyomo_procopt.qp.program import (
    FREE,
    LOWER,
    PINNED,
    UPPER,
    Outcome,
    QuadraticProgram,
    Sides,
    Solution,
    Status,
    Structure,
)
from pyomo_procopt.qp.schur import SingularSystem, WorkingSystem

_FEW = 4  # this many changes cost about as much as a factorisation
_PATIENCE = 40  # and this many about as much as an interior search
_CROSSOVER = 10  # most wrong bounds after an interior search that are worth putting right
_MOST_LEAPS = 12
_LAST_RESORT = 2_000_000  # changes times unknowns


class QPSolver:
    """The homotopy changes one bound at a time, which suits a start with few wrong bounds.

    With more of them, all are changed at once for as long as that helps. If many remain, an
    interior search finds the active set, and the homotopy finishes from there. Where degeneracy
    blurs that set, the interior solution stands: it meets the same tolerance.
    """

    def __init__(self, structure: Structure) -> None:
        self.structure, self.system = structure, WorkingSystem(structure)
        n, m = structure.n, structure.m
        self._most_changes = min(100 + 50 * n, _PATIENCE + _LAST_RESORT // (1 + n + m))
        self.reset()

    def reset(self) -> None:
        """Forget what earlier QPs have taught."""
        self.system.kkt.reset()
        self.work: Counter[str] = Counter()
        self._blurred = False  # whether the last solution is that of an interior search
        self._ready = False  # whether the system is factorised for the last solution

    def solve(self, qp: QuadraticProgram, start: Solution, tolerance: float = 1e-10) -> Outcome:
        """A local minimiser. It belongs to the Hessian that `qp` is left with."""
        self.system.qp, self.system.centre = qp, start.y
        self._tolerance, self._ready = tolerance, False
        return self._solve(start)

    def resolve(self, rhs: Floats, solution: Solution) -> Outcome:
        """Solve the last QP with another right-hand side, on the factorisation that it left."""
        self.system.qp.rhs = rhs
        return self._solve(solution)

    def is_convex_on(self, held: Bools) -> bool:
        """Whether the Hessian is positive definite with only these variables held."""
        self._ready = False
        return self.system.factor(held) is Inertia.CORRECT

    def _solve(self, start: Solution) -> Outcome:
        system = self.system
        surplus = np.count_nonzero(start.sides) - (system.n - system.m)
        try:
            if self._blurred or surplus > _PATIENCE:
                return self._from_afar(start)
            if self._ready:
                system.retarget()
            return self._from_near(start if self._ready else self._prepare(start))
        except SingularSystem:
            self._ready = False
            return Outcome(Status.UNFINISHED, start)

    def _from_near(self, start: Solution) -> Outcome:
        """The system is factorised for the working set of `start`."""
        system = self.system
        proposal, wrong = self._propose(start.sides)
        if not wrong and not system.delta and system.is_fresh:
            return Outcome(Status.SOLVED, settled(system, system.target(), start.sides))
        while wrong > _FEW:
            if leapt := self._leap(start, proposal, wrong):
                start, wrong = leapt
                break
            start = self._prepare(start)
            proposal, wrong = self._propose(start.sides)
        if wrong <= _PATIENCE:
            outcome = self._follow(start, _PATIENCE + wrong)
            if outcome.status is not Status.UNFINISHED:
                return outcome
        return self._from_afar(start)

    def _leap(self, start: Solution, proposal: Sides, wrong: int) -> tuple[Solution, int] | None:
        """Change every wrong bound at once, and return the working set with the fewest.

        Returns None if that uncovers negative curvature and the QP moves on to its next Hessian.
        """
        system, best, fewest, setbacks = self.system, start, wrong, 0
        for _ in range(_MOST_LEAPS):
            self.work["leaps"] += 1
            self._place(proposal)
            if not system.try_restart():
                if system.inertia is Inertia.INDEFINITE and system.qp.convexify():
                    return None
                break
            sides, (proposal, wrong) = proposal, self._propose(proposal)
            if wrong < fewest:
                best, fewest = Solution(*system.target(), sides), wrong
                if wrong <= 1:
                    return best, wrong
            elif (setbacks := setbacks + 1) > 1:
                break
        return (self._prepare(best) if fewest <= _PATIENCE else best), fewest

    def _from_afar(self, start: Solution) -> Outcome:
        search = InteriorSearch(self.system, self._tolerance)
        status, found = outcome = search.run(start)
        self.work["interior iterations"] += search.iterations
        self._ready = self._blurred = False
        if status is Status.INFEASIBLE:
            return outcome
        if status is not Status.SOLVED:
            return self._follow(self._prepare(start), self._most_changes)
        self.system.centre, hessian = found.y, self.system.qp.hessian
        self._place(found.sides)
        if self.system.try_restart() and self._propose(found.sides)[1] <= _CROSSOVER:
            exact = self._follow(found, 2 * _CROSSOVER)
            if exact.status is Status.SOLVED:
                return exact
        self.system.qp.hessian, self._blurred = hessian, True
        return outcome

    def _follow(self, start: Solution, most_changes: int) -> Outcome:
        path = Homotopy(self.system, start, self._tolerance)
        outcome = path.follow(most_changes)
        self.work["changes"] += path.changes
        self._ready = outcome.status is Status.SOLVED
        return outcome

    def _prepare(self, start: Solution) -> Solution:
        """Factorise for the working set of `start`, as far as the bounds and curvature allow."""
        qp = self.system.qp
        sides = np.empty_like(start.sides)
        _admit(start.sides, qp.lower, qp.upper, sides)
        self._place(sides)
        d = np.minimum(np.maximum(start.d, qp.lower), qp.upper)
        if not correct_inertia(self.system, sides, d):
            raise SingularSystem
        self._ready = True
        return Solution(d, start.y, start.z, sides)

    def _place(self, sides: Sides) -> None:
        system = self.system
        system.held = sides != FREE
        system.places = np.where(sides == LOWER, system.qp.lower, system.qp.upper)

    def _propose(self, sides: Sides) -> tuple[Sides, int]:
        qp, target = self.system.qp, self.system.target()
        proposal = sides.copy()
        return proposal, _correct(proposal, target.d, target.z, qp.lower, qp.upper, self._tolerance)


@lean_kernel
def _admit(sides: Sides, lower: Floats, upper: Floats, out: Sides) -> None:
    """Keep the finite bounds of a working set, and add the variables that have no room."""
    for j in range(len(sides)):
        if lower[j] == upper[j] or (sides[j] == LOWER and lower[j] > -np.inf):
            out[j] = LOWER
        else:
            out[j] = UPPER if sides[j] == UPPER and upper[j] < np.inf else FREE


@lean_kernel
def _correct(
    sides: Sides, d: Floats, z: Floats, lower: Floats, upper: Floats, tolerance: float
) -> int:
    """Hold what crosses a bound and release what pulls away from one. Returns their number."""
    wrong = 0
    for j in range(len(sides)):
        side = sides[j]
        if side == FREE:
            if d[j] < lower[j] - tolerance:
                sides[j] = LOWER
            elif d[j] > upper[j] + tolerance:
                sides[j] = UPPER
        elif side == PINNED or (side * z[j] < -tolerance and lower[j] < upper[j]):
            sides[j] = FREE
        wrong += sides[j] != side
    return wrong
