"""Step C.1, by a filter: it needs the objective and the residuals, and no multipliers."""

from typing import NamedTuple

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.linalg.sparse import dot
from pyomo_procopt.methods.classical import ROUNDING, clipped, noise
from pyomo_procopt.methods.filter import Acceptance, Pair, Rules
from pyomo_procopt.methods.iterate import Point
from pyomo_procopt.methods.monitor import Step
from pyomo_procopt.methods.rsqp.iteration import Iteration
from pyomo_procopt.methods.rsqp.subproblem import Direction
from pyomo_procopt.methods.rsqp.subspaces import linear_rows, relative_size

_RULES = Rules(gamma_objective=1e-5, armijo=1e-4)
_MOST_TRIALS = 60
_CRAWL, _MOST_NATURAL_STEPS = 0.05, 20
_PRICE_MARGIN, _PRICE_DECAY = 1.5, 0.8
_SHORTEST_PROJECTED, _SHORTEST_INFEASIBLE = 0.1, 1e-3


class Accepted(NamedTuple):
    point: Point
    direction: Direction
    alpha: float
    #: f, h: for the objective or feasibility (capital: corrected); x: relaxed; t: tiny
    kind: str
    trials: int

    @property
    def step(self) -> Step:
        size = float(np.abs(self.direction.d).max())
        return Step(0.0, size, 0.0, self.alpha, self.alpha, self.kind, self.trials)


class LineSearch:
    def __init__(self, start: Point, max_soc: int) -> None:
        self.acceptance, self._max_soc = Acceptance(start.infeasibility, _RULES), max_soc
        self._price, self._natural_left = 0.0, _MOST_NATURAL_STEPS

    def accept(self, main: Iteration, direction: Direction) -> Accepted | None:
        self._reprice(main)
        old, d = main.iterate.point, direction.d
        slope, alpha, point = dot(old.derivatives[0], d), 1.0, direction.end or _along(old, d)
        for trials in range(1, _MOST_TRIALS):
            if kind := self._judge(old, direction, slope, alpha, point):
                return Accepted(point, direction, alpha, kind, trials)
            if trials == 1 and (rescued := self._rescue(main, direction, slope, point)):
                return rescued
            alpha *= _shortening(old, point, alpha * slope)
            if alpha < _CRAWL and slope > 0 and (natural := self._natural(main, direction)):
                return natural._replace(trials=trials + natural.trials)
            if alpha < self._shortest(main, direction, slope):
                break
            point = _along(old, alpha * d)
        return None

    def _reprice(self, main: Iteration) -> None:
        """A step that adds to the violation must pay for it, at the rate at which range steps have
        raised the objective: |y'c| / |c|, where y'c = (grad f - forces)' Y p_Y needs no y."""
        point, self._price = main.iterate.point, _PRICE_DECAY * self._price
        if point.infeasibility > self.acceptance.nearly_feasible:
            pull = point.derivatives[0] - main.forces[: len(point.x)]
            cost = abs(dot(pull, main.subproblem.range_step))
            self._price = max(self._price, _PRICE_MARGIN * cost / point.infeasibility)

    def _judge(
        self, old: Point, direction: Direction, slope: float, alpha: float, point: Point
    ) -> str | None:
        current, trial = pair(old), pair(point)
        if not point.defined:
            return None
        if direction.relaxation:  # section 3.6: only the residuals count
            allowed = (1.0 - 0.1 * alpha * (1.0 - direction.relaxation)) * old.infeasibility
            return "x" if point.infeasibility < allowed and point.differentiable else None
        soars = point.f - old.f > 10.0 * (alpha * abs(slope) + max(1.0, abs(old.f)))
        if soars or not self.acceptance.accepts(current, slope, alpha, trial):
            return None
        if point.infeasibility > max(old.infeasibility, self.acceptance.nearly_feasible):
            if point.f - old.f + self._price * (point.infeasibility - old.infeasibility) > 0:
                return None
        if not point.differentiable:
            return None
        return "f" if self.acceptance.record(current, slope, alpha, trial) else "h"

    def _natural(self, main: Iteration, direction: Direction) -> Accepted | None:
        """Rows in very different units can make every long step look infeasible. Deuflhard's test
        does not see their units: the Newton correction has to be small beside the step."""
        old, d = main.iterate.point, direction.d
        if direction.relaxation or self._natural_left <= 0 or len(old.c) < 2:
            return None
        self._natural_left -= 1
        for trials, alpha in enumerate((1.0, 0.5, 0.25, 0.125), 1):
            if (point := _along(old, alpha * d)).defined:
                correction = main.spaces.range_step(linear_rows(point))
                is_small = relative_size(correction, old.x) <= 0.5 * alpha * relative_size(d, old.x)
                if is_small and point.differentiable:
                    self.acceptance.filter.clear()
                    return Accepted(point, direction, alpha, "h", trials)
        return None

    def _shortest(self, main: Iteration, direction: Direction, slope: float) -> float:
        """Far from feasibility, a very short step is worth less than the linear phase."""
        if direction.end:
            return _SHORTEST_PROJECTED
        size = float((np.abs(direction.d) / (1e-3 + np.abs(main.iterate.x))).max())
        shortest = self.acceptance.shortest_step(pair(main.iterate.point), slope)
        if main.iterate.errors.primal > 1e-4:
            shortest = max(shortest, _SHORTEST_INFEASIBLE)
        return max(shortest, ROUNDING / size) if size else 1.0

    def _rescue(
        self, main: Iteration, direction: Direction, slope: float, point: Point
    ) -> Accepted | None:
        """Keep a full step that rounding, or the curvature of the rows, stands in the way of."""
        old = main.iterate.point
        if direction.relaxation or direction.end or not point.defined:
            return None
        if max(abs(slope), point.f - old.f) <= 100.0 * noise(old, main.iterate.y):
            if point.infeasibility <= 1e-9 + 100.0 * ROUNDING * old.row_sizes().sum():
                return Accepted(point, direction, 1.0, "t", 1) if point.differentiable else None
        c, first = main.spaces.c, direction.d
        for count in range(self._max_soc if point.infeasibility > old.infeasibility else 0):
            before, c = point.infeasibility, c + linear_rows(point)
            found = main.subproblem.corrected(c, direction.forces)
            if found is None or np.abs(found.d - first).max() > np.abs(first).max():
                break
            point = _along(old, found.d)
            if kind := self._judge(old, direction, slope, 1.0, point):
                return Accepted(point, direction, 1.0, kind.upper(), count + 2)
            if not (point.defined and point.infeasibility < 0.5 * before):
                break
        return None


def pair(point: Point) -> Pair:
    return Pair(point.infeasibility, point.f)


def _along(point: Point, d: Floats) -> Point:
    return Point(point.problem, clipped(point.problem, point.x + d))


def _shortening(old: Point, trial: Point, slope: float) -> float:
    """To the minimum of the objective's parabola, within limits."""
    if not trial.defined:
        return 0.25
    excess = trial.f - old.f - slope
    return min(max(-0.5 * slope / excess, 0.1), 0.5) if slope < 0 < excess else 0.5
