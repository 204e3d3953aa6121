"""The feasibility restoration phase: Janka (2015), section 6.3."""

from collections.abc import Iterator
from typing import Protocol, runtime_checkable

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.linalg.sparse import dot
from pyomo_procopt.methods.iterate import Iterate, Point
from pyomo_procopt.methods.monitor import Step
from pyomo_procopt.methods.result import Status, Stopped
from pyomo_procopt.methods.sqp.iteration import MOST_TINY_STEPS, Iteration
from pyomo_procopt.methods.sqp.line_search import is_usable, pair
from pyomo_procopt.methods.sqp.minimum_norm import MinimumNorm
from pyomo_procopt.methods.sqp.subproblem import sides_at, with_bound_multipliers
from pyomo_procopt.methods.termination import Termination
from pyomo_procopt.nlp.problem import Multipliers
from pyomo_procopt.qp.program import Status as QPStatus

_REQUIRED_REDUCTION = 0.9
_CONSISTENT = 0.1  # after an infeasible QP, the linearised violation must get down to this share
_ZETA = 1.0
_NUDGE, _MOST_NUDGES = 1e-2, 3


@runtime_checkable
class Repairable(Protocol):
    """A problem that knows cheap ways to reduce its violation, as shooting does (section 6.3.1)."""

    def repairs(self, x: Floats) -> Iterator[Floats]:
        """Points to try in place of x, nearest first. The first acceptable one is taken."""


def restore(main: Iteration, termination: Termination) -> None:
    """Give `main` an iterate that its filter accepts and that is less infeasible, or stop."""
    old, acceptance = main.iterate, main.search.acceptance
    if old.errors.primal <= 1e-2 * termination.options.tol:
        raise Stopped(Status.STALLED)
    acceptance.forbid(pair(old.point))
    point = _repaired(main, termination) or _minimise_violation(main, termination)
    main.hessians.reset()
    main.resume(point)


def _is_acceptable(main: Iteration, point: Point) -> bool:
    current = pair(main.iterate.point)
    return (
        point.defined
        and point.infeasibility <= _REQUIRED_REDUCTION * current.infeasibility
        and main.search.acceptance.accepts(current, 0.0, 0.0, pair(point))
        and point.differentiable
    )


def _repaired(main: Iteration, termination: Termination) -> Point | None:
    form = termination.form
    if not isinstance(form.problem, Repairable):
        return None
    for x in form.problem.repairs(form.to_original(main.iterate.x)):
        x = form.with_slacks(form.from_original(x, np.zeros(len(form.c_lower))))
        point = Point(form, np.minimum(np.maximum(x, form.x_lower), form.x_upper))
        if _is_acceptable(main, point):
            main.subproblems.sides = sides_at(form, point.x, 0.0, 0.0)
            main.step = Step(size=float(np.abs(point.x - main.iterate.x).max()), kind="r")
            return point
        termination.monitor.check_time()
    return None


def _minimise_violation(main: Iteration, termination: Termination) -> Point:
    """The same iteration on the minimum-norm problem, until the main one can go on."""
    point, tol = main.iterate.point, termination.options.tol
    inconsistent = main.subproblems.status is QPStatus.INFEASIBLE
    view = MinimumNorm(point)
    inner, own, nudges = _begin(view, main), slice(view.n_own), _MOST_NUDGES
    while np.abs(point.c).max() > 1e-2 * tol and _advance(view, inner):
        iterate, before, main.step = inner.iterate, point, inner.step._replace(kind="r")
        point = Point(point.problem, iterate.x[own].copy())
        main.subproblems.sides = inner.subproblems.sides[own]
        predicted = np.abs(iterate.x[view.n_own :]).sum()
        promising = not inconsistent or predicted <= _CONSISTENT * before.infeasibility
        if promising and _is_acceptable(main, point):
            return point
        termination.observe(point, _own(iterate, own), iterate.errors.dual, main.step, True)
        if _stationarity(iterate) <= tol:
            if not nudges or (lower := _nudged(point)) is None:
                break
            point, view, nudges = lower, MinimumNorm(lower), nudges - 1
            inner = _begin(view, main)
        termination.monitor.check_limits()
    return _conclude(main, inner.iterate, point, termination)


def _advance(view: MinimumNorm, inner: Iteration) -> bool:
    return inner.tiny_run <= MOST_TINY_STEPS and (inner.advance() or _absorb_violation(view, inner))


def _nudged(point: Point) -> Point | None:
    """A nearby point of less violation, which shows that this stationary one is no minimum."""
    problem, squares = point.problem, dot(point.c, point.c)
    change = _NUDGE * np.random.default_rng(0).uniform(-1, 1, len(point.x)) * (1 + np.abs(point.x))
    inwards = 1.0 * (point.x == problem.x_lower) - (point.x == problem.x_upper)
    # A bound that nothing presses on, as that of d in r <= d**2 at 0, is left first.
    force = problem.jacobian_pattern.transposed().times(point.derivatives[1], point.c, len(change))
    leaving = np.abs(change) * inwards * (np.abs(force * change) <= 1e-10 * squares)
    change[inwards != 0] = 0.0
    for x in point.x + leaving, point.x + change, point.x - change:
        trial = Point(problem, np.minimum(np.maximum(x, problem.x_lower), problem.x_upper))
        if dot(trial.c, trial.c) < (1 - 1e-10) * squares and is_usable(trial):
            return trial
    return None


def _own(inner: Iterate, own: slice) -> Multipliers:
    return Multipliers(inner.y, inner.z_lower[own], inner.z_upper[own])


def _begin(view: MinimumNorm, main: Iteration) -> Iteration:
    """With multipliers of zero, the first step is one of Gauss and Newton."""
    start = Point(view, view.x_start)
    inner = Iteration(start, main.options, main.subproblems.tick)
    inner.hessians.reset()
    inner.subproblems.sides[: view.n_own] = main.subproblems.sides
    inner.iterate = Iterate(
        start, Multipliers(np.zeros(len(start.c)), *np.zeros((2, len(start.x))))
    )
    sizes = np.maximum(1.0, np.abs(main.iterate.x))
    inner.damping[: view.n_own] = _ZETA * main.hessians.independent / sizes**2
    return inner


def _absorb_violation(view: MinimumNorm, inner: Iteration) -> bool:
    """The restoration problem is made feasible by setting s to c(x). Says whether that helps."""
    old = inner.iterate
    if old.errors.primal * view.weight <= 1e-12:
        return False
    x = old.x.copy()
    x[view.n_own :] += old.point.c[view.rows]
    y = np.zeros(len(old.y))
    y[view.rows] = view.weight * x[view.n_own :]
    inner.iterate = with_bound_multipliers(
        Point(view, x), y, np.zeros(len(x)), inner.subproblems.sides
    )
    inner.search.acceptance.filter.clear()
    return inner.iterate.errors.primal < 0.5 * old.errors.primal


def _stationarity(inner: Iterate) -> float:
    """The error in the conditions for a least violation, relative to that violation."""
    return inner.errors.total() / max(min(float(np.abs(inner.y).max()), 1.0), 1e-300)


def _conclude(main: Iteration, inner: Iterate, point: Point, termination: Termination) -> Point:
    """The violation cannot be reduced any further."""
    options, worst = termination.options, np.abs(point.c)
    unscaled = (worst / termination.form.scaling.c).max()
    if worst.max() <= 100 * options.tol and unscaled <= options.constr_viol_tol:
        if point.infeasibility > _REQUIRED_REDUCTION * main.iterate.point.infeasibility:
            raise Stopped(Status.STALLED)
        main.search.acceptance.filter.clear()  # only old corners stand in the way
        return point
    termination.latest = point.x, _own(inner, slice(len(point.x)))
    stationary = _stationarity(inner) <= 1e3 * options.acceptable_tol
    raise Stopped(Status.INFEASIBLE if stationary else Status.RESTORATION_FAILED)
