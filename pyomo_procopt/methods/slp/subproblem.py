"""The linear program of one step."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from pyomo_procopt._arrays import Floats
from pyomo_procopt.linalg.sparse import Pattern, run_starts
from pyomo_procopt.methods.iterate import Point
from pyomo_procopt.methods.monitor import Monitor
from pyomo_procopt.nlp.problem import Problem
from pyomo_procopt.qp import linear

_TOLERANCE = 1e-10  # the least that HiGHS accepts


class Move(NamedTuple):
    d: Floats
    y: Floats
    #: None if the linearised rows hold. Otherwise the step serves only to bring their violation
    #: down, to this.
    remaining: float | None


class Subproblem:
    """Minimise g'd subject to c + J d = p - n, the bounds, and |d| <= limits.

    p and n are 0 if they can be; if not, their sum is the objective. d is the difference of two
    nonnegative parts, so that a variable stays where it is unless moving pays.
    """

    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        self._monitor = monitor
        self._problem, n, m = problem, len(problem.x_lower), len(problem.c_lower)
        rows, cols = problem.jacobian_pattern
        relaxed = np.delete(np.arange(m), problem.definitions.rows)
        self._signs = np.repeat([-1.0, 1.0], len(relaxed))
        width = 2 * n + len(self._signs)
        elastic = np.tile(relaxed, 2), np.arange(2 * n, width)
        whole = Pattern.joined((rows, cols), (rows, cols + n), elastic)
        (rows, cols), self._place = whole.merged(max(m, width))
        self._matrix = csr_matrix((np.ones(len(rows)), cols, run_starts(rows, m)), shape=(m, width))
        self._lp = linear.LinearProgram(
            primal_feasibility_tolerance=_TOLERANCE,
            dual_feasibility_tolerance=_TOLERANCE,
            presolve="off",
        )

    def solve(self, point: Point, limits: Floats, unit: float) -> Move | None:
        """Steps are measured in `unit`s, so that the LP's tolerance shrinks with them."""
        (gradient, jacobian), x, problem = point.derivatives, point.x, self._problem
        self._matrix.data[self._place] = np.concatenate((jacobian, -jacobian, self._signs))
        room = np.minimum(limits, [problem.x_upper - x, x - problem.x_lower]).ravel() / unit
        self._unit, none, rhs = unit, np.zeros(len(self._signs)), -point.c / unit
        self._price = min(1.0, float(np.abs(gradient).max())) or 1.0
        cost = np.concatenate((gradient, -gradient, none)) / self._price + 2 * _TOLERANCE
        lower = np.zeros(len(cost))
        self._lp.load(cost, lower, np.append(room, none), self._matrix, rhs, rhs)
        self._elastic = False
        if (move := self._move()) is None and len(none):
            self._lp.set_cost(np.append(np.full(len(room), 2 * _TOLERANCE), none + 1.0))
            self._lp.set_bounds(lower, np.append(room, none + np.inf))
            self._elastic, self._price = True, 1.0
            move = self._move()
        return move

    def corrected(self, c: Floats) -> Move | None:
        """The last program again, with other values of the rows."""
        self._lp.set_row_bounds(-c / self._unit, -c / self._unit)
        return self._move()

    def _move(self) -> Move | None:
        found, n = self._lp.solve(self._monitor.seconds_left()), len(self._problem.x_lower)
        self._monitor.check_time()
        if found.status is not linear.Status.SOLVED:
            return None
        x = found.x * self._unit
        remaining = x[2 * n :].sum() if self._elastic else None
        return Move(x[:n] - x[n : 2 * n], self._price * found.y, remaining)
