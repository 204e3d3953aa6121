"""Part A of the restoration phase, 3.2.6: the same iteration on the elastic view."""

import math
from collections.abc import Iterator

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.methods.ip.barrier import Monotone, fraction_to_boundary
from pyomo_procopt.methods.ip.iteration import Iteration
from pyomo_procopt.methods.ip.options import InteriorPointOptions
from pyomo_procopt.methods.iterate import Iterate, Point
from pyomo_procopt.methods.result import Status, Stopped
from pyomo_procopt.methods.termination import Termination
from pyomo_procopt.nlp.elastic import Elastic
from pyomo_procopt.nlp.problem import Multipliers

_PENALTY = 1e3
_MOST_TINY_STEPS = 10
_LARGEST_KEPT_MULTIPLIER = 1e3


class Restoration:
    """With `least_squares` it minimises the 2-norm, whose local minima are not the 1-norm's."""

    def __init__(
        self,
        main: Iteration,
        options: InteriorPointOptions,
        termination: Termination,
        least_squares: bool,
    ) -> None:
        self._least_squares = least_squares
        self._main, self._options, self._termination = main, options, termination
        self._reached = math.inf

    def restore(self, goal: float | None = None) -> None:
        """Give the main iteration a less infeasible iterate that its filter accepts, or stop."""
        main, options, termination = self._main, self._options, self._termination
        old, search = main.iterate, main.search
        if old.errors.primal <= 1e-2 * options.tol:
            raise Stopped(Status.STALLED)
        current = search.pair(old.point)
        search.acceptance.forbid(current)
        goal = goal or self._goal(current.infeasibility)
        for inner, point in self._steps(old):
            if point.defined and point.infeasibility <= goal and point.differentiable:
                if _feasible(point, termination) and inner.errors.total() <= options.tol:
                    search.acceptance.filter.clear()  # only old corners can stand in the way
                    break
                if search.acceptance.accepts(current, 0.0, 0.0, search.pair(point)):
                    break
            own = slice(len(point.x))
            multipliers = Multipliers(inner.y, inner.z_lower[own], inner.z_upper[own])
            termination.observe(point, multipliers, inner.errors.dual, main.step, restoring=True)
        main.iterate = _resume(main, point)
        self._reached = main.least_infeasibility = point.infeasibility

    def _goal(self, infeasibility: float) -> float:
        """Unless the main iteration has since got much closer to feasibility, each phase must
        beat the last one. On an infeasible problem the two would otherwise alternate for ever."""
        if self._main.least_infeasibility > 0.1 * self._reached > self._options.constr_viol_tol:
            infeasibility = min(infeasibility, self._reached)
        return self._options.required_infeasibility_reduction * infeasibility

    def _steps(self, old: Iterate) -> Iterator[tuple[Iterate, Point]]:
        """Iterates of the elastic problem, each with its point in the main one. When there are no
        more, the solve is over."""
        main, options, termination = self._main, self._options, self._termination
        elastic = Elastic(main.problem, old.x, _PENALTY)
        if self._least_squares:
            elastic.squared_beyond = 1e-2 * np.abs(old.point.c).max()
        barrier = Monotone(options, max(main.search.mu, old.errors.primal), 1e-3 * options.tol)
        inner, point, recentred = _begin(elastic, old, barrier.mu, options), old.point, False
        while inner.tiny_run <= _MOST_TINY_STEPS:
            barrier.update(inner.iterate, inner.step)
            _set_proximity(elastic, inner, barrier.mu)
            advanced = inner.advance(barrier)
            point = Point(main.problem, inner.iterate.x[: elastic.n_own].copy())
            if advanced:
                main.step = inner.step
                yield inner.iterate, point
                if inner.iterate.errors.total() <= options.tol:
                    break
                termination.monitor.check_limits()
            elif recentred:
                break
            else:
                _recentre(elastic, inner, point, barrier.mu)
            recentred = not advanced
        if _feasible(point, termination):
            raise Stopped(Status.STALLED)
        stationary = inner.iterate.errors.total() <= _PENALTY * options.acceptable_tol
        raise Stopped(Status.INFEASIBLE if stationary else Status.RESTORATION_FAILED)


def _begin(elastic: Elastic, old: Iterate, mu: float, options: InteriorPointOptions) -> Iteration:
    elastic.proximity = math.sqrt(mu)
    start = Point(elastic, elastic.centred(old.x, old.point.c, mu))
    extra = mu / start.x[elastic.n_own :]
    z_lower = np.concatenate((np.minimum(old.z_lower, _PENALTY), extra))
    z_upper = np.concatenate((np.minimum(old.z_upper, _PENALTY), 0.0 * extra))
    inner = Iteration(elastic, options, start)
    inner.search.acceptance.filter.largest_infeasibility *= 1e4
    inner.iterate = Iterate(start, Multipliers(np.zeros(len(start.c)), z_lower, z_upper))
    return inner


def _set_proximity(elastic: Elastic, inner: Iteration, mu: float) -> None:
    """The pull towards the reference point fades with the barrier."""
    if elastic.proximity != math.sqrt(mu):
        elastic.proximity = math.sqrt(mu)
        inner.iterate = Iterate(Point(elastic, inner.iterate.x), inner.iterate.multipliers)


def _recentre(elastic: Elastic, inner: Iteration, point: Point, mu: float) -> None:
    """Restoration within restoration: the best p and n for the present x."""
    start = Point(elastic, elastic.centred(point.x, point.c, mu))
    y, z_lower, z_upper = inner.iterate.multipliers
    z_lower = np.concatenate((z_lower[: elastic.n_own], mu / start.x[elastic.n_own :]))
    inner.iterate = Iterate(start, Multipliers(np.clip(y, -_PENALTY, _PENALTY), z_lower, z_upper))
    inner.search.acceptance.filter.clear()


def _feasible(point: Point, termination: Termination) -> bool:
    options, worst = termination.options, np.abs(point.c)
    unscaled = (worst / termination.form.scaling.c).max()
    return bool(worst.max() <= 100 * options.tol and unscaled <= options.constr_viol_tol)


def _resume(main: Iteration, point: Point) -> Iterate:
    """Treat the whole phase as one step for the bound multipliers (eq. 3.20), and restart y."""
    old, problem, mu = main.iterate, main.problem, main.search.mu
    main.system.move_to(old, mu)
    whole: Floats = np.concatenate((point.x - old.x, -old.y))
    d = main.system.direction(whole, mu, fraction_to_boundary(mu))
    iterate = main.search.finish(old, d, 1.0, point, "r", 0).iterate
    if max(iterate.z_lower.max(), iterate.z_upper.max()) <= _LARGEST_KEPT_MULTIPLIER:
        return iterate
    z_lower, z_upper = (np.isfinite(b).astype(float) for b in (problem.x_lower, problem.x_upper))
    return Iterate(point, Multipliers(iterate.y, z_lower, z_upper))
