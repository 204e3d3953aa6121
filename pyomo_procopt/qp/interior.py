"""Finds the active set of a QP from afar, by Mehrotra's predictor-corrector method.

It works on the KKT system of the active-set method, so it needs no analysis of its own.
"""

from typing import NamedTuple

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt._jit import lean_kernel
from pyomo_procopt.linalg.kkt import Inertia
from pyomo_procopt.linalg.sparse import dot
from pyomo_procopt.qp.program import FREE, LOWER, UPPER, Outcome, Solution, Status
from pyomo_procopt.qp.schur import STABILISATION, SingularSystem, WorkingSystem

_MOST_ITERATIONS = 60
_MOST_SHORT_STEPS, _SHORT = 5, 0.02
_MOST_FINAL_STEPS = 3  # with complementarity reached and only residuals left
_CENTRALITY_CORRECTORS = 2
_ACCURACY, _USABLE_ACCURACY = 1e-8, 1e-4
_RADIUS = 1e6  # rows that cannot be met by a step shorter than this count as infeasible


class _Vectors(NamedTuple):
    """An iterate or a step. `gap` and `force` have one entry for each finite bound."""

    d: Floats
    y: Floats
    gap: Floats
    force: Floats


class InteriorSearch:
    """Each bound is sign (d - bound) = gap >= 0, with a multiplier force >= 0."""

    def __init__(self, system: WorkingSystem, tolerance: float) -> None:
        self.system, self.qp, self.tolerance = system, system.qp, tolerance
        qp = self.qp
        self._fixed = qp.lower == qp.upper
        below, above = (np.flatnonzero(np.isfinite(b) & ~self._fixed) for b in (qp.lower, qp.upper))
        self._index = np.concatenate((below, above))
        self._sign = np.repeat([float(LOWER), float(UPPER)], [len(below), len(above)])
        bounds = np.concatenate((qp.lower[below], qp.upper[above]))
        self._bound = bounds - 0.1 * tolerance * self._sign  # so that there is an interior
        self.iterations = self._short_run = self._final_run = 0

    def run(self, start: Solution) -> Outcome:
        if not len(self._index):
            return Outcome(Status.UNFINISHED, start)
        self.system.delta = 0.0
        now = before = first = self._guess(start)
        while not (status := self._check(now)):
            self.iterations += 1
            try:
                before, now = now, self._scout(now) if now is first else self._iterate(now)
            except SingularSystem:
                if not self._regularise():
                    return Outcome(Status.NONCONVEX, start)
        return Outcome(status, self._solution(now, before))

    def _guess(self, start: Solution) -> _Vectors:
        qp = self.qp
        d = np.minimum(np.maximum(start.d, qp.lower), qp.upper)
        least = 0.1 * np.minimum(1.0, (qp.upper - qp.lower)[self._index])
        gap = np.maximum(self._sign * (d[self._index] - self._bound), least)
        force = np.maximum(self._sign * start.z[self._index], 0.0)
        dual = np.abs(qp.gradient + qp.transpose_times(start.y) - start.z).max()
        primal = min(1.0, np.abs(qp.rhs).max(initial=0.0))
        mu = max(0.01 * dual, 0.1 * primal, dot(gap, force) / len(gap), 1e-6)
        return _Vectors(d, start.y, gap, np.maximum(force, mu / gap))

    def _scout(self, now: _Vectors) -> _Vectors:
        """A full affine step shows the sizes to start from (Nocedal and Wright 2006, 16.6)."""
        affine = self._predict(now)
        gap = np.maximum(now.gap, np.abs(now.gap + affine.gap))
        force = np.abs(now.force + affine.force)
        force = np.maximum(force, (0.1 * dot(gap, force) / len(gap) + self.tolerance) / gap)
        return _Vectors(now.d + affine.d, now.y + affine.y, gap, force)

    def _iterate(self, now: _Vectors) -> _Vectors:
        affine, products = self._predict(now), now.gap * now.force
        primal, dual = _longest(now.gap, affine.gap), _longest(now.force, affine.force)
        left = dot(now.gap + primal * affine.gap, now.force + dual * affine.force) / products.sum()
        mu = max(min(left, 1.0) ** 3 * products.mean(), 0.01 * self.tolerance)
        step, alpha = self._correct(
            now, mu, mu - products - primal * dual * affine.gap * affine.force
        )
        if alpha < 1.0:
            alpha *= max(0.99, 1.0 - left)
        alpha *= 1.0 - 1e-6
        self._short_run = self._short_run + 1 if alpha < _SHORT else 0
        return _Vectors(*(old + alpha * change for old, change in zip(now, step, strict=True)))

    def _predict(self, now: _Vectors) -> _Vectors:
        diagonal = self._spread(self._sign * now.force / now.gap)
        if self.system.factor(self._fixed, diagonal) is not Inertia.CORRECT:
            raise SingularSystem
        return self._direction(now, -now.gap * now.force)

    def _correct(self, now: _Vectors, mu: float, change: Floats) -> tuple[_Vectors, float]:
        """The step and its longest length. A short one gets Gondzio's centrality correctors."""
        step = self._direction(now, change)
        alpha = _reach(now, step)
        for _ in range(_CENTRALITY_CORRECTORS):
            if alpha > 0.7:
                break
            aim = min(1.0, 1.5 * alpha + 0.3)
            products = (now.gap + aim * step.gap) * (now.force + aim * step.force)
            change = change + np.maximum(np.clip(products, 0.1 * mu, 10 * mu) - products, -10 * mu)
            trial = self._direction(now, change)
            if (longer := _reach(now, trial)) < 1.05 * alpha:
                break
            step, alpha = trial, longer
        return step, alpha

    def _direction(self, now: _Vectors, change: Floats) -> _Vectors:
        """The Newton step that removes the residuals and changes gap * force by `change`."""
        n, kkt = self.system.n, self.system.kkt
        top = self._spread((change - now.force * self._stray) / now.gap) - self._dual
        rhs = np.concatenate((top, -self._primal))
        for accuracy, escalate in (_ACCURACY, False), (_USABLE_ACCURACY, False), (_ACCURACY, True):
            if (solution := kkt.solve(rhs, accuracy, escalate)) is not None:
                gap = self._sign * solution[self._index] + self._stray
                force = (change - now.force * gap) / now.gap
                return _Vectors(solution[:n], solution[n:], gap, force)
        raise SingularSystem

    def _check(self, now: _Vectors) -> Status | None:
        """Also leaves the residuals of `now` for the next step."""
        qp, tolerance = self.qp, self.tolerance
        slope, pull = qp.gradient + qp.hessian_times(now.d), qp.transpose_times(now.y)
        self._dual = np.where(self._fixed, 0.0, slope + pull - self._spread(now.force))
        self._primal = qp.jacobian_times(now.d) - qp.rhs
        self._stray = self._sign * (now.d[self._index] - self._bound) - now.gap
        stray = np.abs(self._stray).max()
        if (now.gap * now.force).max() <= tolerance:
            primal = max(np.abs(self._primal).max(initial=0.0), stray) - 1e-12 * np.abs(now.d).max()
            size = max(np.abs(slope).max(), np.abs(now.y).max(initial=0.0))
            if max(primal, np.abs(self._dual).max() - 1e-12 * size) <= tolerance:
                return Status.SOLVED
            self._final_run += 1
        jammed = self._short_run > _MOST_SHORT_STEPS
        if (jammed and stray > 1e3 * tolerance) or self._proves_infeasibility(now.y, pull):
            return Status.INFEASIBLE
        spent = self._final_run > _MOST_FINAL_STEPS or self.iterations >= _MOST_ITERATIONS
        return Status.UNFINISHED if jammed or spent else None

    def _proves_infeasibility(self, y: Floats, pull: Floats) -> bool:
        """Farkas' lemma: no d within the bounds has y'A d = y'b."""
        qp = self.qp
        least = np.where(pull > 0.0, np.maximum(qp.lower, -_RADIUS), np.minimum(qp.upper, _RADIUS))
        return bool(dot(pull, least) - dot(y, qp.rhs) > 100 * self.tolerance * np.abs(y).sum())

    def _regularise(self) -> bool:
        """Suspect dependent rows first, unless the curvature is plainly negative."""
        system = self.system
        if system.delta or system.inertia is Inertia.INDEFINITE:
            return self.qp.convexify()
        system.delta = STABILISATION
        return True

    def _spread(self, per_bound: Floats) -> Floats:
        return np.asarray(np.bincount(self._index, self._sign * per_bound, self.system.n), float)

    def _solution(self, now: _Vectors, before: _Vectors) -> Solution:
        """In doubt, a bound is active if its gap shrank faster than its multiplier (Tapia)."""
        qp = self.qp
        active = now.gap * before.force < now.force * before.gap
        active &= now.gap < 1e4 * now.force
        active |= 1e4 * now.gap < now.force
        sides = np.where(self._fixed, LOWER, FREE).astype(np.int8)
        sides[self._index[active]] = self._sign[active]
        d = np.minimum(np.maximum(now.d, qp.lower), qp.upper)
        z = self._spread(now.force)
        if self._fixed.any():
            slope = qp.gradient + qp.hessian_times(d) + qp.transpose_times(now.y)
            z[self._fixed] = slope[self._fixed]
        return Solution(d, now.y, z, sides)


def _reach(now: _Vectors, step: _Vectors) -> float:
    return min(_longest(now.gap, step.gap), _longest(now.force, step.force))


@lean_kernel
def _longest(values: Floats, step: Floats) -> float:
    """The longest step, up to 1, that keeps positive values from turning negative."""
    length = 1.0
    for k in range(len(values)):
        if values[k] + length * step[k] < 0.0:
            length = -values[k] / step[k]
    return length
