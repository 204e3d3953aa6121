"""The filter line search of 3.2.5, with second-order corrections and a watchdog."""

from typing import NamedTuple

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.linalg.sparse import dot
from pyomo_procopt.methods.filter import Acceptance, Pair
from pyomo_procopt.methods.ip import kernels
from pyomo_procopt.methods.ip.barrier import fraction_to_boundary
from pyomo_procopt.methods.ip.newton_system import Direction, NewtonSystem
from pyomo_procopt.methods.ip.options import InteriorPointOptions
from pyomo_procopt.methods.iterate import Iterate, Point
from pyomo_procopt.nlp.problem import Multipliers, Problem

_TINY_STEP, _TINY_SHARE = 10 * 2.0**-52, 1e-6
_SOC_DECREASE = 0.99  # kappa_SOC
_WATCHDOG_STEPS = 3
_FILTER_RESETS, _RESET_TRIGGER = 5, 5


class Accepted(NamedTuple):
    iterate: Iterate
    direction: Direction
    alpha: float
    kind: str  # f, h: for objective or feasibility (capital: corrected); w: watchdog; t: tiny
    trials: int


class _Search(NamedTuple):
    """Where a search starts, and what trial points are compared with."""

    iterate: Iterate
    direction: Direction
    pair: Pair
    slope: float


class LineSearch:
    def __init__(
        self, problem: Problem, system: NewtonSystem, options: InteriorPointOptions, start: Point
    ) -> None:
        self._problem, self._system, self._options = problem, system, options
        self.acceptance = Acceptance(start.infeasibility)
        self.mu = 0.0
        self.met_undefined = self._blocked = False
        self._shortened_run = self._blocked_run = self._resets = self._watched_steps = 0
        self._watched: _Search | None = None

    def set_barrier(self, mu: float) -> None:
        """Another mu makes another objective, so the filter starts anew (S3.2)."""
        if mu != self.mu:
            self.mu = mu
            self.restart()

    def restart(self) -> None:
        self._watched = None
        self.acceptance.filter.clear()

    def pair(self, point: Point) -> Pair:
        term = kernels.barrier_term(point.x, self._problem.x_lower, self._problem.x_upper)
        return Pair(point.infeasibility, point.f + self.mu * term)

    def accept(self, iterate: Iterate, d: Direction) -> tuple[Iterate, Accepted | None]:
        """Step S5. Also returns the iterate searched from, which the watchdog may set back."""
        search = _Search(iterate, d, self.pair(iterate.point), self._system.slope(d.x, self.mu))
        if iterate.errors.primal < 1e-4 and self._is_tiny(iterate.x, d):
            point = self.trial(iterate, d, d.longest_primal)
            if point.defined and point.differentiable:
                self._watched = None
                return iterate, self.finish(iterate, d, d.longest_primal, point, "t", 0)
        if (
            self._watched is None
            and 0 < self._options.watchdog_shortened_iter_trigger <= self._shortened_run
        ):
            self._watched, self._watched_steps, self._shortened_run = search, 0, 0
        if (watched := self._watched) is not None:
            if accepted := self._watch(search, watched):
                return iterate, accepted
            return watched.iterate, self._backtrack(watched, 0.5 * watched.direction.longest_primal)
        return iterate, self._backtrack(search, d.longest_primal)

    def trial(self, iterate: Iterate, d: Direction, alpha: float) -> Point:
        problem, x = self._problem, np.empty(len(iterate.x))
        kernels.move(iterate.x, problem.x_lower, problem.x_upper, d.x, alpha, x)
        return Point(problem, x)

    def finish(
        self, old: Iterate, d: Direction, alpha: float, point: Point, kind: str, trials: int
    ) -> Accepted:
        """Step S6: move the multipliers too."""
        problem, x, dual = self._problem, point.x, d.longest_dual
        z_lower, z_upper = np.empty(len(x)), np.empty(len(x))
        kernels.move_multipliers(x, problem.x_lower, old.z_lower, d.z_lower, dual, self.mu, z_lower)
        kernels.move_multipliers(x, problem.x_upper, old.z_upper, d.z_upper, dual, self.mu, z_upper)
        iterate = Iterate(point, Multipliers(old.y + alpha * d.y, z_lower, z_upper))
        return Accepted(iterate, d, alpha, kind, trials)

    def _is_tiny(self, x: Floats, d: Direction) -> bool:
        """Lost in rounding. A variable at 1e-17 above its bound 0 can still make real steps."""
        if d.relative_size >= _TINY_STEP:
            return False
        gaps = np.minimum(x - self._problem.x_lower, self._problem.x_upper - x)
        return bool((np.abs(d.x) <= _TINY_STEP * np.abs(x) + _TINY_SHARE * gaps).all())

    def _backtrack(self, search: _Search, alpha: float) -> Accepted | None:
        iterate, d, current, slope = search
        shortest = max(
            self.acceptance.shortest_step(current, slope),
            _TINY_STEP / 10 / max(d.relative_size, 1e-300),
        )
        trials, self._blocked = 0, False
        while trials == 0 or alpha >= shortest:
            point, trials = self.trial(iterate, d, alpha), trials + 1
            if kind := self._judge(search, alpha, point):
                return self._count(self.finish(iterate, d, alpha, point, kind, trials))
            worse = point.defined and point.infeasibility >= current.infeasibility
            if alpha == d.longest_primal and worse and point.infeasibility > 0:
                if corrected := self._correct(search, point):
                    return self._count(corrected)
            alpha *= 0.5
        return None

    def _judge(self, search: _Search, alpha: float, point: Point) -> str | None:
        """Steps S5.3, S5.4 and S7. Returns the kind of step if the point is accepted."""
        if not point.defined:
            self.met_undefined = True
            return None
        acceptance, pair = self.acceptance, self.pair(point)
        if (noise := getattr(self._problem, "noise", None)) is not None:
            # A step that chases noise in the rows changes the objective by y times that.
            doubt = dot(np.abs(search.iterate.y), noise)
            pair = Pair(pair.infeasibility, pair.objective - doubt)
        improves = acceptance.improves(search.pair, search.slope, alpha, pair)
        if not (improves and acceptance.filter.accepts(pair) and point.differentiable):
            self._blocked = improves
            return None
        return "f" if acceptance.record(search.pair, search.slope, alpha, pair) else "h"

    def _correct(self, search: _Search, point: Point) -> Accepted | None:
        """Steps S5.5 to S5.9."""
        iterate, first = search.iterate, search.direction.longest_primal
        c, alpha, tau = iterate.point.c, first, fraction_to_boundary(self.mu)
        for count in range(self._options.max_soc):
            c, before = alpha * c + point.c, point.infeasibility
            d = self._system.direction(self._system.solve(self.mu, c), self.mu, tau)
            alpha = d.longest_primal
            point = self.trial(iterate, d, alpha)
            if kind := self._judge(search, first, point):
                return self.finish(iterate, d, alpha, point, kind.upper(), count + 2)
            if not (point.defined and point.infeasibility <= _SOC_DECREASE * before):
                break
        return None

    def _watch(self, search: _Search, watched: _Search) -> Accepted | None:
        """Take a few full steps unchecked, in the hope of beating the point they began at."""
        iterate, d = search.iterate, search.direction
        point = self.trial(iterate, d, d.longest_primal)
        kind = self._judge(watched, watched.direction.longest_primal, point)
        self._watched_steps += 1
        bearable = (
            point.defined and point.infeasibility <= self.acceptance.filter.largest_infeasibility
        )
        go_on = self._watched_steps <= _WATCHDOG_STEPS and bearable and point.differentiable
        if kind or not go_on:
            self._watched = None
        if not (kind or go_on):
            return None
        return self.finish(iterate, d, d.longest_primal, point, kind or "w", 1)

    def _count(self, accepted: Accepted) -> Accepted:
        """Note shortened steps, and drop a filter whose old corners keep blocking progress."""
        self._shortened_run = (
            self._shortened_run + 1 if accepted.kind.islower() and accepted.trials > 1 else 0
        )
        self._blocked_run = self._blocked_run + 1 if self._blocked else 0
        if self._blocked_run >= _RESET_TRIGGER and self._resets < _FILTER_RESETS:
            self._blocked_run, self._resets = 0, self._resets + 1
            self.acceptance.filter.clear()
        return accepted
