"""Part A of the restoration phase, 3.2.6: the same iteration on the elastic view."""

import math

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
_LARGEST_KEPT_MULTIPLIER = 1e3


def restore(main: Iteration, options: InteriorPointOptions, termination: Termination) -> None:
    """Give `main` an iterate that its filter accepts and that is less infeasible, or stop."""
    old, search = main.iterate, main.search
    if old.errors.primal <= 1e-2 * options.tol:
        raise Stopped(Status.STALLED)
    current = search.pair(old.point)
    search.acceptance.forbid(current)
    goal = options.required_infeasibility_reduction * current.infeasibility
    elastic = Elastic(main.problem, old.x, _PENALTY)
    barrier = Monotone(options, max(search.mu, old.errors.primal), 1e-3 * options.tol)
    inner = _begin(elastic, old, barrier.mu, options)
    own, recentred = slice(elastic.n_own), False
    while True:
        barrier.update(inner.iterate, inner.tiny_run > 0)
        _set_proximity(elastic, inner, barrier.mu)
        if not inner.advance(barrier):
            if recentred:
                raise Stopped(
                    _verdict(inner.iterate, point, termination, 1e3 * options.acceptable_tol)
                )
            point = Point(main.problem, inner.iterate.x[own].copy())
            _recentre(elastic, inner, point, barrier.mu)
            recentred = True
            continue
        iterate, recentred = inner.iterate, False
        point = Point(main.problem, iterate.x[own].copy())
        main.step = inner.step
        if point.defined and point.infeasibility <= goal:
            pair = search.pair(point)
            if search.acceptance.accepts(current, 0.0, 0.0, pair) and point.differentiable:
                main.iterate = _resume(main, point)
                return
        multipliers = Multipliers(iterate.y, iterate.z_lower[own], iterate.z_upper[own])
        termination.observe(point, multipliers, iterate.errors.dual, inner.step, restoring=True)
        if iterate.errors.total() <= options.tol or inner.tiny_run > 10:
            if point.defined and point.infeasibility <= goal and _feasible(point, termination):
                search.acceptance.filter.clear()  # only old corners stand in the way
                main.iterate = _resume(main, point)
                return
            raise Stopped(_verdict(iterate, point, termination, 1e3 * options.acceptable_tol))
        termination.monitor.check_limits()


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


def _verdict(inner: Iterate, point: Point, termination: Termination, tolerance: float) -> Status:
    if _feasible(point, termination):
        return Status.STALLED
    return Status.INFEASIBLE if inner.errors.total() <= tolerance else Status.RESTORATION_FAILED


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
