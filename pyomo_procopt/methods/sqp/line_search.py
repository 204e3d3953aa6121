"""The backtracking filter line search: Janka (2015), Algorithm 7 and section 6.2.2."""

from typing import NamedTuple

import numpy as np

from pyomo_procopt._arrays import Bools, Floats
from pyomo_procopt._jit import lean_kernel
from pyomo_procopt.linalg.sparse import dot
from pyomo_procopt.methods.filter import Acceptance, Pair, Rules
from pyomo_procopt.methods.iterate import Iterate, Point, one_norm
from pyomo_procopt.methods.sqp.options import SQPOptions
from pyomo_procopt.methods.sqp.subproblem import Subproblems, with_bound_multipliers
from pyomo_procopt.qp.program import Solution

# Table 9.2
_RULES = Rules(gamma_infeasibility=1e-5, gamma_objective=1e-5, armijo=1e-4)
_NEARLY_FEASIBLE, _MOST_INFEASIBLE = 1e-5, 1e7
_SOC_DECREASE, _KKT_DECREASE = 0.99, 0.999

_ROUNDING = 10 * 2.0**-52
_MOST_TRIALS = 40
_LEAST_RADIUS, _GROWTH = 0.5, 2.0
_MOST_RISE = 10.0  # of the objective, beside its size and its predicted change


class Accepted(NamedTuple):
    iterate: Iterate
    alpha: float
    kind: str  # f, h: for objective or feasibility (capital: corrected); k: for optimality; t: tiny
    trials: int


class LineSearch:
    """A filter has no sense of distance, and would accept a leap into another valley. So a step
    may change the `curved` variables by more than a relative `_radius` only if it keeps the
    promise of its QP."""

    def __init__(
        self, subproblems: Subproblems, curved: Bools, options: SQPOptions, start: Point
    ) -> None:
        self._subproblems, self._curved, self._options = subproblems, curved, options
        self._radius = _LEAST_RADIUS
        self.acceptance = Acceptance(start.infeasibility, _RULES)
        self.acceptance.nearly_feasible = _NEARLY_FEASIBLE
        self.acceptance.filter.largest_infeasibility = max(
            _MOST_INFEASIBLE, 10 * start.infeasibility
        )

    def accept(self, iterate: Iterate, step: Solution) -> Accepted | None:
        current, slope = pair(iterate.point), dot(iterate.point.derivatives[0], step.d)
        if (noise := getattr(iterate.point.problem, "noise", None)) is not None:
            # A step that chases noise in the rows changes the objective by y times that.
            current = Pair(current.infeasibility, current.objective + dot(np.abs(iterate.y), noise))
        size, reach = _relative_sizes(step.d, iterate.x, self._curved)
        longest = min(1.0, self._options.max_step / max(size, _ROUNDING))
        alpha, far = longest, along(iterate.point, step, longest)
        if size <= _ROUNDING:
            there = far if is_usable(far) else iterate.point
            return Accepted(_moved(iterate, step, 1.0, there), 1.0, "t", 0)
        if reach > self._radius and not self._keeps_promise(iterate.point, step, slope, far):
            alpha = min(alpha, self._radius / reach)
        shortest = max(alpha * self.acceptance.shortest_step(current, slope), _ROUNDING / size)
        for trials in range(1, _MOST_TRIALS + 1):
            point = far if alpha == longest else along(iterate.point, step, alpha)
            if kind := self._judge(current, slope, alpha, point):
                if alpha < 1.0:
                    self._radius = max(
                        _LEAST_RADIUS, alpha * reach * (_GROWTH if trials == 1 else 1.0)
                    )
                return Accepted(_moved(iterate, step, alpha, point), alpha, kind, trials)
            if alpha == 1.0 and (rescued := self._rescue(iterate, step, slope, far)):
                return rescued
            if (alpha := 0.5 * alpha) < shortest:
                break
        return _for_optimality(iterate, step, far, _KKT_DECREASE) if longest == 1.0 else None

    def _keeps_promise(self, old: Point, step: Solution, slope: float, full: Point) -> bool:
        promised = slope + 0.5 * dot(step.d, self._subproblems.qp.hessian_times(step.d))
        rounding = 1e-9 * (1.0 + one_norm(full.x))
        return (
            full.infeasibility <= old.infeasibility + rounding
            and full.f - old.f <= promised + 0.75 * abs(promised)
        )

    def _judge(self, current: Pair, slope: float, alpha: float, point: Point) -> str | None:
        """Steps 2, 3 and 10. Returns the kind of step if the point is accepted."""
        plausible = _MOST_RISE * (alpha * abs(slope) + max(1.0, abs(current.objective)))
        if not (
            point.defined
            and point.f - current.objective <= plausible
            and self.acceptance.accepts(current, slope, alpha, pair(point))
            and point.differentiable
        ):
            return None
        return "f" if self.acceptance.record(current, slope, alpha, pair(point)) else "h"

    def _rescue(
        self, iterate: Iterate, step: Solution, slope: float, full: Point
    ) -> Accepted | None:
        """Keep a full step that rounding, or the curvature of the rows, stands in the way of."""
        old = iterate.point
        if not full.defined:
            return None
        in_noise = (
            abs(full.f - old.f) <= 1e-10 * max(1.0, abs(old.f)) and iterate.errors.primal < 1e-8
        )
        if in_noise and (accepted := _for_optimality(iterate, step, full, 0.5)):
            return accepted
        if full.infeasibility >= old.infeasibility and full.infeasibility > 0.0:
            return self._correct(iterate, step, slope, full)
        return None

    def _correct(
        self, iterate: Iterate, step: Solution, slope: float, point: Point
    ) -> Accepted | None:
        """Steps 5 to 8. A correction that is not small beside the step is not of second order."""
        for count in range(self._options.max_soc):
            before, corrected = point.infeasibility, self._subproblems.correct(step, point)
            if corrected is None or np.abs(corrected.d - step.d).max() > 0.5 * np.abs(step.d).max():
                break
            if _relative_sizes(corrected.d, iterate.x, self._curved)[0] > self._options.max_step:
                break
            step, point = corrected, along(iterate.point, corrected, 1.0)
            if kind := self._judge(pair(iterate.point), slope, 1.0, point):
                self._subproblems.sides = step.sides
                return Accepted(_moved(iterate, step, 1.0, point), 1.0, kind.upper(), count + 2)
            if not (point.defined and point.infeasibility < _SOC_DECREASE * before):
                break
        return None


def _for_optimality(iterate: Iterate, step: Solution, full: Point, share: float) -> Accepted | None:
    """Section 6.2.2: the full step is taken if it reduces the error in optimality."""
    if not is_usable(full):
        return None
    moved = _moved(iterate, step, 1.0, full)
    better = moved.errors.total() <= share * iterate.errors.total()
    return Accepted(moved, 1.0, "k", 1) if better else None


def _moved(old: Iterate, step: Solution, alpha: float, point: Point) -> Iterate:
    z = (1.0 - alpha) * (old.z_lower - old.z_upper) + alpha * step.z
    return with_bound_multipliers(point, (1.0 - alpha) * old.y + alpha * step.y, z, step.sides)


def pair(point: Point) -> Pair:
    return Pair(point.infeasibility, point.f)


def is_usable(point: Point) -> bool:
    return point.defined and point.differentiable


def along(point: Point, step: Solution, alpha: float) -> Point:
    """x + alpha d. A full step lands on its active bounds exactly, whatever the rounding."""
    problem, x = point.problem, np.empty(len(point.x))
    _move(point.x, alpha, step.d, problem.x_lower, problem.x_upper, x)
    return Point(problem, x)


@lean_kernel
def _move(x: Floats, alpha: float, d: Floats, lower: Floats, upper: Floats, out: Floats) -> None:
    for j in range(len(x)):
        change = alpha * d[j]
        if change <= lower[j] - x[j]:
            out[j] = lower[j]
        else:
            out[j] = upper[j] if change >= upper[j] - x[j] else x[j] + change


@lean_kernel
def _relative_sizes(d: Floats, x: Floats, curved: Bools) -> tuple[float, float]:
    """The largest relative change of any variable, and of a curved one."""
    size = reach = 0.0
    for j in range(len(x)):
        relative = abs(d[j]) / (1.0 + abs(x[j]))
        size, reach = max(size, relative), max(reach, relative * curved[j])
    return size, reach
