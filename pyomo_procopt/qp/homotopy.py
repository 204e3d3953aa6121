"""The parametric active-set method: Janka (2015), Algorithm 9 and section 8.3.

Any point within the bounds, with multipliers of the right signs, solves the QP for some other
gradient and right-hand side. As these move towards the true ones, the solution moves in a straight
line towards the target of its working set, until a bound or a multiplier blocks the way. So the
homotopy needs no data of its own, and rounding errors do not pile up along it.
"""

import math

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt._jit import lean_kernel
from pyomo_procopt.linalg.sparse import dot
from pyomo_procopt.qp.program import FREE, LOWER, PINNED, UPPER, Outcome, Sides, Solution, Status
from pyomo_procopt.qp.schur import SingularSystem, Vectors, WorkingSystem, WornComplement

_INDEPENDENT = 1e-8  # epsilon_LI in Table 9.2
_CURVED = 1e-14  # beside the largest entry of the Hessian
_FAR, _FAR_GROWTH, _FARTHEST = 1e6, 1e3, 1e15  # section 8.3.1
_MOST_SETBACKS = 3  # of the method of multipliers, before the rows count as infeasible
_RAMP = 1e-9
_GOLDEN = (math.sqrt(5) - 1) / 2


class Homotopy:
    """One path from `start` to a solution. `tolerance` applies to bounds and multiplier signs."""

    def __init__(self, system: WorkingSystem, start: Solution, tolerance: float) -> None:
        self.system, self.qp, self.tolerance = system, system.qp, tolerance
        self.sides = start.sides.copy()
        self.lower, self.upper = self.qp.lower.copy(), self.qp.upper.copy()
        self.d, self.z = np.empty(system.n), np.empty(system.n)
        _ramp(start.d, start.z, self.sides, self.lower, self.upper, self.d, self.z)
        self.changes = 0
        self._far, self._shortfall, self._setbacks = _FAR, math.inf, 0

    def follow(self, most_changes: int) -> Outcome:
        """The system must be ready for the working set of the start."""
        status = None
        while status is None and self.changes <= most_changes:
            try:
                target = self.system.target()
                j = _advance(
                    self.d, self.z, target.d, target.z, self.sides,
                    self.lower, self.upper, self.tolerance,
                )  # fmt: skip
                if j < 0:
                    status = self._arrive(target)
                    if status is Status.SOLVED:
                        return Outcome(status, settled(self.system, target, self.sides))
                elif self.system.is_full:
                    status = self._refactor()
                else:
                    self.changes += 1
                    status = (
                        self._add(j, target) if self.sides[j] == FREE else self._drop(j, target)
                    )
            except SingularSystem as trouble:
                self.changes += 1
                status = self._refactor(wary=not isinstance(trouble, WornComplement))
        point = Solution(self.d, self.system.centre, self.z, self.sides)
        return Outcome(status or Status.UNFINISHED, point)

    def _add(self, p: int, target: Vectors) -> Status | None:
        """Step 6: the bound of p enters, in exchange for another if it depends on those."""
        side = LOWER if target.d[p] < self.lower[p] else UPPER
        response = self.system.response(p)
        if self._is_dependent(p, response):
            if self.system.delta:
                self._hold(p, side)
                return self._refactor(wary=True)
            direction = side * response.z
            noise = _INDEPENDENT * np.abs(direction).max()
            q, length = _first_zero(self.z, direction, self.sides, self.lower, self.upper, noise)
            if q < 0:
                return self._without_exchange(p, side, target)
            self.z += length * direction  # eq. 8.12
            self._release(q)
        self._hold(p, side)
        return None

    def _is_dependent(self, p: int, response: Vectors) -> bool:
        """A force on p then moves nothing, and the Hessian carries no share of it (eq. 8.9)."""
        carried = np.abs(self.qp.hessian_times(response.d))[~self.system.held].max()
        reaction = np.abs(response.y).max(initial=1.0)
        return bool(response.d[p] <= 0.0 or carried <= _INDEPENDENT * min(reaction, 1e4))

    def _without_exchange(self, p: int, side: int, target: Vectors) -> Status | None:
        if not self.system.is_fresh and self.changes > 1 and not self._is_accurate(target):
            return self._refactor()
        bounds = self.lower if side == LOWER else self.upper
        rounding = 1e-12 * np.abs(target.d).max()
        if abs(target.d[p] - bounds[p]) > 100 * self.tolerance + rounding:
            return Status.INFEASIBLE
        bounds[p] = target.d[p]
        return None

    def _drop(self, q: int, target: Vectors) -> Status | None:
        """Step 7: q leaves, unless that uncovers curvature that is not positive (Lemma 8.4)."""
        qp, system = self.qp, self.system
        s, y, z = system.response(q)
        bent = dot(s, qp.hessian_times(s))
        curved = bent > _CURVED * np.abs(qp.hessian).max(initial=0.0) * dot(s, s)
        redundant = system.delta * np.abs(y).max(initial=0.0) > _INDEPENDENT
        downhill = LOWER if target.z[q] > 0.0 else UPPER
        way = abs(self._bound(q, downhill) - target.d[q])
        turns_back = math.isfinite(way) and z[q] * way > abs(target.z[q])
        if z[q] > 0.0 and (curved or redundant or turns_back):
            self._release(q)
            return None
        if math.isinf(way) and qp.convexify():
            return self._refactor()
        self._hold(q, downhill)  # the flipping bounds of section 8.3.1
        return None

    def _arrive(self, target: Vectors) -> Status | None:
        """Step 4, unless a far bound, rounding or the stabilisation still shapes the solution."""
        system = self.system
        far = system.held & np.isinf(np.where(self.sides == LOWER, self.lower, self.upper))
        far &= self.sides != PINNED
        if far.any():
            self._far *= _FAR_GROWTH
            system.places[far] = -self.sides[far] * self._far
            return Status.UNBOUNDED if self._far > _FARTHEST else self._refactor()
        if not system.is_fresh and not self._is_accurate(target):
            self.changes += 1
            return self._refactor()
        shortfall = system.delta * np.abs(target.y - system.centre).max(initial=0.0)
        if shortfall > self.tolerance:  # the method of multipliers; longer steps after a setback
            self._setbacks += shortfall > 0.9 * self._shortfall
            if self._setbacks > _MOST_SETBACKS:
                return Status.INFEASIBLE
            further = (30.0**self._setbacks - 1.0) * (target.y - system.centre)
            system.centre, self._shortfall = target.y + further, shortfall
            return self._refactor()
        return Status.SOLVED

    def _is_accurate(self, target: Vectors) -> bool:
        qp, system, (d, y, z) = self.qp, self.system, target
        pull = qp.gradient + qp.hessian_times(d)
        dual = np.abs(pull + qp.transpose_times(y) - z).max()
        slack = system.delta * (y - system.centre)
        primal = np.abs(qp.jacobian_times(d) - slack - qp.rhs).max(initial=0.0)
        return bool(
            dual <= self.tolerance + 1e-12 * np.abs(pull).max()
            and primal <= self.tolerance + 1e-12 * np.abs(d).max()
        )

    def _refactor(self, wary: bool = False) -> Status | None:
        return None if correct_inertia(self.system, self.sides, self.d, wary) else Status.NONCONVEX

    def _bound(self, j: int, side: int) -> float:
        return float(self.lower[j] if side == LOWER else self.upper[j])

    def _hold(self, j: int, side: int) -> None:
        bound = self._bound(j, side)
        self.system.hold(j, bound if math.isfinite(bound) else -side * self._far)
        self.sides[j] = side

    def _release(self, j: int) -> None:
        self.system.release(j)
        self.sides[j], self.z[j] = FREE, 0.0


def correct_inertia(system: WorkingSystem, sides: Sides, d: Floats, wary: bool = False) -> bool:
    """Factorise, and make the reduced Hessian positive definite.

    While the QP has another Hessian, that is taken at once (section 8.4.2, case 3). After the last,
    ever more free variables are pinned at `d` (section 8.3.4).
    """
    count = 1
    while not system.restart(wary):
        if system.qp.convexify():
            continue
        pins = np.flatnonzero(sides == FREE)[:count]
        if not len(pins):
            return False
        sides[pins], system.held[pins], system.places[pins] = PINNED, True, d[pins]
        count += 1 + count // 2
    return True


def settled(system: WorkingSystem, target: Vectors, sides: Sides) -> Solution:
    """The target as a solution, without the excesses that the tolerance allows."""
    solution = Solution(*target, sides.copy())
    _settle(solution.d, solution.z, solution.sides, system.qp.lower, system.qp.upper)
    return solution


@lean_kernel
def _settle(d: Floats, z: Floats, sides: Sides, lower: Floats, upper: Floats) -> None:
    for j in range(len(d)):
        d[j] = min(max(d[j], lower[j]), upper[j])
        if sides[j] == PINNED:
            sides[j] = FREE
        if sides[j] * z[j] <= 0.0 and lower[j] < upper[j]:
            z[j] = 0.0


@lean_kernel
def _ramp(
    d: Floats, z: Floats, sides: Sides, lower: Floats, upper: Floats, d_out: Floats, z_out: Floats
) -> None:
    """Make the start strictly complementary by uneven amounts, so that no two events tie."""
    for j in range(len(d)):
        margin = _RAMP * (1.0 + (j * _GOLDEN) % 1.0)
        inset = min(margin, 0.25 * (upper[j] - lower[j]))
        d_out[j] = min(max(d[j], lower[j] + inset), upper[j] - inset)
        signed = sides[j] == LOWER or sides[j] == UPPER
        z_out[j] = sides[j] * max(sides[j] * z[j], margin) if signed else 0.0


@lean_kernel
def _advance(
    d: Floats,
    z: Floats,
    to_d: Floats,
    to_z: Floats,
    sides: Sides,
    lower: Floats,
    upper: Floats,
    tolerance: float,
) -> int:
    """Steps 3 and 5: move until a variable blocks, and return it, or -1 on arrival."""
    blocking, length, worst = -1, 1.0, 0.0
    for j in range(len(d)):
        if sides[j] == FREE:
            below = to_d[j] < lower[j]
            excess = lower[j] - to_d[j] if below else to_d[j] - upper[j]
            room = d[j] - lower[j] if below else upper[j] - d[j]
        elif sides[j] == PINNED:
            excess, room = abs(to_z[j]), 0.0
        else:
            excess, room = -sides[j] * to_z[j], sides[j] * z[j]
        if excess > tolerance and (sides[j] == FREE or lower[j] < upper[j]):
            room = max(room, 0.0)
            ratio = room / (room + excess)
            if blocking < 0 or ratio < length or (ratio == length and excess > worst):
                blocking, length, worst = j, ratio, excess
    for j in range(len(d)):
        d[j] += length * (to_d[j] - d[j])
        z[j] += length * (to_z[j] - z[j])
    return blocking


@lean_kernel
def _first_zero(
    z: Floats, direction: Floats, sides: Sides, lower: Floats, upper: Floats, noise: float
) -> tuple[int, float]:
    """The multiplier that reaches zero first along `direction`, and where (eq. 8.11)."""
    first, length, steepest = -1, math.inf, 0.0
    for j in range(len(z)):
        fall = abs(direction[j]) if sides[j] == PINNED else -sides[j] * direction[j]
        if fall > noise and lower[j] < upper[j]:
            ratio = 0.0 if sides[j] == PINNED else max(sides[j] * z[j], 0.0) / fall
            if ratio < length or (ratio == length and fall > steepest):
                first, length, steepest = j, ratio, fall
    return first, length
