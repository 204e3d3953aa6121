"""One iteration of the reduced gradient method, from a feasible point to a better one."""

from collections.abc import Callable

import numpy as np

from pyomo_procopt._arrays import Bools, Floats, Ints
from pyomo_procopt.methods import classical
from pyomo_procopt.methods.basis.partition import Basis
from pyomo_procopt.methods.grg import surface
from pyomo_procopt.methods.grg.curvature import ReducedHessian, newton_direction
from pyomo_procopt.methods.iterate import Point
from pyomo_procopt.methods.monitor import Step

MOST_FREE = 2000  # variables that move in one step, since their Hessian is dense
_MOST_ENTRIES = 2e7  # of Z
_ARMIJO = 1e-4
_MOST_IDLE_STEPS = 8  # that gain no more than rounding errors, and leave the residual as it was


class Descent:
    """The variables are basic, superbasic (free to move) or nonbasic (held at a bound).

    `tolerance` is how well each row must hold at every iterate.
    """

    def __init__(
        self,
        start: tuple[Point, Basis],
        hessian: ReducedHessian,
        tolerance: Floats,
        check_time: Callable[[], None],
    ) -> None:
        self._problem, self._hessian = start[0].problem, hessian
        self._tolerance, self._check_time = tolerance, check_time
        self._most_free = int(min(MOST_FREE, _MOST_ENTRIES / len(start[0].x)))
        self.step, self._radius = Step(), 1.0
        self._idle, self._least_error = 0, np.inf
        self._move_to(*start)

    def advance(self) -> bool:
        """Returns False if there is no way down. A change of basis alone counts as a step."""
        if self._idle > _MOST_IDLE_STEPS:
            return False
        before = self.basis
        if (d := self._direction()) is not None and self._search(d):
            return True
        self._idle += 3
        self.step = Step(kind="b", trials=1)
        return self.basis is not before

    def has_negative_curvature(self) -> bool:
        """Among the superbasic variables."""
        iterate, decisions = self.iterate, self.basis.decisions
        free = decisions[~self._at_bound[decisions]][: self._most_free]
        z = surface.tangents(self.basis, iterate.point, free)
        curvatures = np.linalg.eigvalsh(self._hessian(iterate, z))
        return bool(curvatures.min(initial=0.0) < -1e-6 * np.abs(curvatures).max(initial=1.0))

    def _move_to(self, point: Point, basis: Basis) -> None:
        x, problem = point.x, self._problem
        self._size = np.maximum(1.0, np.abs(x))
        near = classical.contact(x)
        self._at_lower, self._at_upper = x - problem.x_lower <= near, problem.x_upper - x <= near
        self._at_bound = self._at_lower | self._at_upper
        if len(basis.redundant) or not basis.factor(point.derivatives[1]):
            basis = surface.fresh_basis(point)
        inside = basis.decisions[~self._at_bound[basis.decisions]]
        self._adopt(point, surface.improved(basis, point, inside[: self._most_free]))

    def _adopt(self, point: Point, basis: Basis) -> None:
        """With y = -B^-T g_B, the reduced gradient g_N - N'B^-T g_B is g + J'y."""
        self.basis, y = basis, basis.multipliers(point.derivatives[0])
        self._reduced = point.lagrangian_gradient(y)
        self.iterate = classical.with_multipliers(point, y)

    def _outward(self, d: Floats, least: Floats | float = 0.0) -> Bools:
        return (self._at_lower & (d < -least)) | (self._at_upper & (d > least))

    def _free(self, pivots: int) -> Ints:
        """The superbasics, and the nonbasics that pull away from their bounds hard enough.

        After many basis changes on the spot, only one is released, chosen by lot against cycling.
        """
        decisions = self.basis.decisions
        pull = np.abs(self._reduced * self._size * ~self._outward(-self._reduced))[decisions]
        held = self._at_bound[decisions]
        released = held & (
            pull > max(0.2 * pull[~held].max(initial=0.0), 1e-6 * pull.max(initial=0.0))
        )
        if pivots > 5 and released.any():
            lot = np.random.default_rng(pivots).choice(released.nonzero()[0])
            released = np.arange(len(decisions)) == lot
        chosen = (~held | released).nonzero()[0]
        return decisions[chosen[np.argsort(-pull[chosen], kind="stable")[: self._most_free]]]

    def _direction(self) -> Floats | None:
        """Downhill, tangent to the rows, and with room to move: a basic variable that is at a bound
        and would cross it leaves the basis first."""
        point = self.iterate.point
        for pivots in range(50 + 2 * len(point.c)):
            if not len(free := self._free(pivots)):
                return None
            d = self._tangent_step(free)
            speed = np.abs(d) / self._size
            if not (blocked := self._outward(d, 1e-10 * speed.max() * self._size)).any():
                return d if 0 < speed.max() < np.inf else None
            leaving = int((speed * blocked).argmax())
            if (basis := surface.without(self.basis, point, leaving, free[d[free] != 0])) is None:
                return None
            self._adopt(point, basis)
        return None

    def _tangent_step(self, free: Ints) -> Floats:
        """Newton's step in the `free` variables, less those that it would push into a bound."""
        z = surface.tangents(self.basis, self.iterate.point, free) * self._size[free]
        gradient, hessian = (self._reduced * self._size)[free], self._hessian(self.iterate, z)
        kept, rounds = np.arange(len(free)), 0
        while len(kept):
            self._check_time()
            move = newton_direction(hessian[np.ix_(kept, kept)], gradient[kept], self._radius)
            if not (backward := self._outward(d := z[:, kept] @ move)[free[kept]]).any():
                return d
            kept, rounds = kept[~backward], rounds + 1
            if rounds == 4:  # each round is dear, so release only the one that pulls hardest
                kept = np.delete(kept, self._at_bound[free[kept]].nonzero()[0][1:])
        return np.zeros(len(z))

    def _search(self, d: Floats) -> bool:
        """Backtrack along d, restoring the rows at each trial, and stop once at the first bound."""
        point, problem = self.iterate.point, self._problem
        ahead = np.where(d > 0, problem.x_upper, problem.x_lower)
        reach = np.where((d != 0) & ~self._outward(d), (ahead - point.x) / d, np.inf)
        first = int(reach.argmin())
        alpha, length = 1.0, float(np.abs(d / self._size)[self.basis.decisions].max())
        for trials in range(1, 60):
            self._check_time()
            x, basis = point.x + alpha * d, self.basis
            if alpha == reach[first]:
                x[first] = ahead[first]
                if first in basis.dependents and basis.factor(point.derivatives[1]):
                    moving = basis.decisions[d[basis.decisions] != 0]
                    basis = surface.without(basis, point, first, moving) or basis
            if (x == point.x).all():
                break
            found = surface.restore(problem, basis, x, self._tolerance)
            if found and self._accepts(found[0]):
                if alpha != reach[first]:
                    self._radius = min(
                        max(2.0 * alpha * length, self._radius * (trials == 1)), 100.0
                    )
                self._radius = max(self._radius, 1e-8)
                kind = "f" if found[1] is self.basis else "b"
                self.step = Step(0.0, float(np.abs(d).max()), 0.0, alpha, alpha, kind, trials)
                self._move_to(*found)
                return True
            # A bound that is close ahead spoils every longer step, so go there at once.
            stop = reach[first] * (alpha > reach[first])
            alpha = stop if 0 < stop < 1e-3 else max(0.3 * alpha, stop)
        self.basis.factor(point.derivatives[1])
        return False

    def _accepts(self, trial: Point) -> bool:
        """Armijo's rule on f + y'c, which cancels what is left of c."""
        iterate, point, y = self.iterate, self.iterate.point, self.iterate.y
        moved = trial.x - point.x
        slope, rise = (
            iterate.lagrangian_gradient @ moved,
            trial.f - point.f + y @ (trial.c - point.c),
        )
        if max(-slope, abs(rise)) > 100 * classical.noise(point, y):
            self._idle, self._least_error = 0, np.inf
            return bool(slope < 0 and rise <= _ARMIJO * slope)
        # Values no longer tell; the trapezoidal rule on the slopes does.
        if not (slope < 0 and trial.lagrangian_gradient(y) @ moved < -0.9 * slope):
            return False
        self._idle = 0 if iterate.errors.dual < 0.9 * self._least_error else self._idle + 1
        self._least_error = min(self._least_error, iterate.errors.dual)
        return True
