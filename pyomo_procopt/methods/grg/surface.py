"""The surface c(x) = 0, on which the basic variables are functions of the others."""

import numpy as np

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt.methods.basis.partition import Basis, Shape
from pyomo_procopt.methods.basis.selection import choose_basis, exchanged
from pyomo_procopt.methods.classical import ROUNDING, clipped
from pyomo_procopt.methods.iterate import Point
from pyomo_procopt.nlp.problem import Problem

_MOST_NEWTON_STEPS = 12
_MOST_EXCHANGES = 20  # in one restoration
_GROWTH = 10.0  # a basic variable that moves this many times as far as a free one changes places


def mobility(problem: Problem, x: Floats) -> Floats:
    """How far each variable can readily move. Those near a bound make poor basic variables."""
    size, room = np.maximum(1.0, np.abs(x)), np.minimum(x - problem.x_lower, problem.x_upper - x)
    return np.clip(room, 1e-2 * size, size)


def fresh_basis(point: Point) -> Basis:
    problem = point.problem
    shape = Shape(len(point.c), len(point.x), problem.jacobian_pattern)
    return choose_basis(shape, point.derivatives[1], mobility(problem, point.x))


def tangents(basis: Basis, point: Point, free: Ints) -> Floats:
    """Z = (-B^-1 N, I), for the columns `free` alone. The basis is factorised at the point."""
    (rows, cols), z = point.problem.jacobian_pattern, np.zeros((len(point.x), len(free)))
    z[free, np.arange(len(free))] = 1.0
    if basis.lu is not None and len(free):
        place, sides = np.full(len(point.x), -1), np.zeros((len(free), len(point.c)))
        place[free] = np.arange(len(free))
        used = place[cols] >= 0
        sides[place[cols[used]], rows[used]] = -point.derivatives[1][used]
        z[basis.dependents] = basis.lu.solve(np.ascontiguousarray(sides[:, basis.rows])).T
    return z


def improved(basis: Basis, point: Point, free: Ints) -> Basis:
    """The basis, or a better one in which some of the `free` variables have become basic."""
    weights = mobility(point.problem, point.x)
    if basis.lu is None:
        return basis
    if (others := exchanged(tangents(basis, point, free), free, weights, _GROWTH)) is None:
        return basis
    better = basis.with_decisions(np.append(np.setdiff1d(basis.decisions, free), others))
    return better if better.factor(point.derivatives[1]) else basis


def without(
    basis: Basis, point: Point, leaving: int, candidates: Ints, excess: float = 0.0
) -> Basis | None:
    """The basis change that takes `leaving` out, for the candidate with the best pivot.

    If `leaving` is to be moved by -excess, the candidate must have room to make up for that.
    """
    problem, x, unit = point.problem, point.x, np.zeros(len(point.x))
    unit[leaving] = 1.0
    transposed, jacobian = problem.jacobian_pattern.transposed(), point.derivatives[1]
    pivots = transposed.times(jacobian, basis.multipliers(unit), len(x))[candidates]
    merit = np.abs(pivots) * mobility(problem, x)[candidates]
    if excess:
        blocked = np.where(
            pivots * excess > 0,
            (x <= problem.x_lower)[candidates],
            (x >= problem.x_upper)[candidates],
        )
        merit[blocked] = 0.0
    if not merit.max(initial=0.0) > 1e-13:
        return None
    decisions = basis.decisions.copy()
    decisions[decisions == candidates[merit.argmax()]] = leaving
    changed = basis.with_decisions(decisions)
    return changed if changed.factor(jacobian) else None


def restore(
    problem: Problem, basis: Basis, x: Floats, tolerance: Floats, exchanges: int = _MOST_EXCHANGES
) -> tuple[Point, Basis] | None:
    """Newton's method on the basic variables, or None if it does not converge.

    A basic variable that would cross a bound stops there, and leaves the basis.
    """
    last = np.inf
    for _ in range(_MOST_NEWTON_STEPS):
        point = Point(problem, clipped(problem, x))
        if not (point.defined and point.differentiable):
            return None
        miss = ((np.abs(point.c) - ROUNDING * point.row_sizes()) / tolerance).max(initial=0.0)
        stuck = point.infeasibility > 0.9 * last
        if miss <= (1.0 if stuck else 1e-2):
            return point, basis
        if stuck or not basis.factor(point.derivatives[1]):
            return None
        x, last = point.x.copy(), point.infeasibility
        d = basis.newton_step(point.c)
        while True:
            excess = x + d - (inside := clipped(problem, x + d))
            worst = int((np.abs(excess) / np.maximum(1.0, np.abs(x))).argmax())
            if not abs(excess[worst]) > 1e-13 * max(1.0, abs(x[worst])):
                break
            changed = exchanges and without(basis, point, worst, basis.decisions, excess[worst])
            if not changed:
                return None
            basis, exchanges, x[worst], last = changed, exchanges - 1, inside[worst], np.inf
            moved = problem.jacobian_pattern.times(point.derivatives[1], x - point.x, len(point.c))
            d = basis.newton_step(point.c + moved)
        x += d
    return None
