"""Steps A.2 and A.3: the linear feasibility problem P8, and a line search on the 1-norm."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_matrix

from pyomo_procopt._arrays import Floats
from pyomo_procopt.linalg.sparse import Pattern
from pyomo_procopt.methods.classical import clipped
from pyomo_procopt.methods.iterate import Point, one_norm
from pyomo_procopt.methods.monitor import Monitor, Step
from pyomo_procopt.methods.rsqp.subspaces import linear_rows
from pyomo_procopt.nlp.problem import Problem
from pyomo_procopt.qp.linear import LinearProgram, Status

_TOLERANCE = 1e-9
_PRICE = 1e-6  # of a move, relative to its largest effect on a row
_GOOD_SHARE = 0.25  # of the violation, that a step must remove for the next to be an LP's too


class FeasibilityLP:
    """Minimise sum(p + n) subject to c + J d = p - n, the bounds, and |d| <= limits.

    d is the difference of two nonnegative parts at a small price, so that a variable stays where
    it is unless moving helps.
    """

    def __init__(self, problem: Problem) -> None:
        n, (rows, cols) = len(problem.x_lower), problem.jacobian_pattern
        relaxed = np.delete(np.arange(len(problem.c_lower)), problem.definitions.rows)
        self._signs = np.repeat([-1.0, 1.0], len(relaxed))
        elastic = np.tile(relaxed, 2), 2 * n + np.arange(len(self._signs))
        self._pattern = Pattern.joined((rows, cols), (rows, cols + n), elastic)
        self._lp = LinearProgram(
            primal_feasibility_tolerance=_TOLERANCE, dual_feasibility_tolerance=_TOLERANCE
        )

    def solve(self, point: Point, limits: Floats, seconds: float) -> tuple[Floats, Floats, float]:
        """The step, the multipliers, and the share of the linearised violation that it removes."""
        problem, x, jacobian, c = point.problem, point.x, point.derivatives[1], linear_rows(point)
        n, ones, pattern = len(x), np.ones(len(self._signs)), problem.jacobian_pattern
        prices = _PRICE * pattern.transposed().row_maxima(jacobian, n)
        unit = min(np.abs(c).max(), 1.0) or 1.0  # keeps the tolerance relative
        room = np.minimum(limits, [problem.x_upper - x, x - problem.x_lower]).ravel() / unit
        cost, upper = np.concatenate((prices, prices, ones)), np.append(room, np.inf * ones)
        entries = np.concatenate((jacobian, -jacobian, self._signs))
        matrix = csr_matrix((entries, self._pattern), shape=(len(c), len(cost)))
        self._lp.load(cost, np.zeros(len(cost)), upper, matrix, -c / unit, -c / unit)
        if (found := self._lp.solve(seconds)).status is not Status.SOLVED:
            return np.zeros(n), 0.0 * c, 0.0
        d = unit * (found.x[:n] - found.x[n : 2 * n])
        return d, found.y, 1.0 - one_norm(c + pattern.times(jacobian, d, len(c))) / one_norm(c)


def steps(point: Point, monitor: Monitor) -> Iterator[tuple[Point, Step, Floats]]:
    """Iterates with the multipliers of their rows, for as long as they make good progress."""
    problem = point.problem
    lp, radius, curved = FeasibilityLP(problem), 1.0, problem.nonlinear.copy()
    curved[problem.definitions.cols] = False
    while True:
        limits = np.where(curved, radius * (1.0 + np.abs(point.x)), np.inf)
        d, y, share = lp.solve(point, limits, monitor.seconds_left())
        monitor.check_time()
        for trials, alpha in enumerate((1.0, 0.5), 1):  # noqa: B007
            trial = Point(problem, clipped(problem, point.x + alpha * d))
            gain = 1.0 - trial.infeasibility / point.infeasibility
            if trial.defined and gain > max(_GOOD_SHARE * share, 1e-9) and trial.differentiable:
                break
        else:
            return
        yield trial, Step(0.0, float(np.abs(d).max()), 0.0, alpha, alpha, "l", trials), y
        is_limited = alpha == 1.0 and gain > 0.9 * share and (np.abs(d) >= 0.99 * limits).any()
        if gain < _GOOD_SHARE and not is_limited:
            return
        point, radius = trial, 4.0 * radius if is_limited else alpha * radius
