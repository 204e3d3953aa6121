"""One iteration of Algorithm 6 in Janka (2015)."""

from collections.abc import Callable

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.methods.iterate import Iterate, Point
from pyomo_procopt.methods.monitor import Step
from pyomo_procopt.methods.multipliers import Deflation, estimate
from pyomo_procopt.methods.sqp.hessians import Hessians
from pyomo_procopt.methods.sqp.line_search import LineSearch
from pyomo_procopt.methods.sqp.options import SQPOptions
from pyomo_procopt.methods.sqp.subproblem import Subproblems, with_bound_multipliers
from pyomo_procopt.nlp.problem import Problem
from pyomo_procopt.qp.program import Solution, Structure
from pyomo_procopt.qp.program import Status as QPStatus
from pyomo_procopt.qp.solver import QPSolver

MOST_TINY_STEPS = 3
_MOST_CREEPING_STEPS, _CREEPING = 3, 0.01
_SUSPECT_GROWTH = 100.0  # of the multipliers
_LARGEST_ESTIMATE = 1e3  # of a multiplier, by least squares
_PLAINLY_NEGATIVE = 1e-4  # beside the largest entry of the Hessian


class _Kept:
    """Depends on the structure alone, except for the quasi-Newton blocks that a warm start uses."""

    def __init__(self, problem: Problem, options: SQPOptions) -> None:
        self.hessians = Hessians(problem, options)
        n, m = len(problem.x_lower), len(problem.c_lower)
        self.solver = QPSolver(Structure(n, m, self.hessians.pattern, problem.jacobian_pattern))


class Iteration:
    """Holds the current iterate. `advance` replaces it, or says that restoration is needed."""

    iterate: Iterate

    def __init__(self, start: Point, options: SQPOptions, check_time: Callable[[], None]) -> None:
        key = (
            options.hessian,
            options.hessian_memory,
            options.hessian_sizing,
            options.limited_memory_max_history,
        )
        kept = start.problem.workspace.keep("sqp", lambda: _Kept(start.problem, options), key)
        self.hessians, self.options = kept.hessians, options
        self.subproblems = Subproblems(kept.solver, check_time)
        self.search = LineSearch(self.subproblems, self.hessians.curved, options, start)
        self._deflation = Deflation(kept.solver.system.kkt)
        self.step = Step()
        self.tiny_run = self._creeping_run = 0
        #: A proximal term on the Hessian's diagonal, which fades as full steps succeed.
        self.damping = np.zeros(len(start.x))

    def resume(self, point: Point) -> None:
        """Go on from a point that has no multipliers."""
        y = estimate(self.subproblems.solver.system.kkt, point, 0.0, _LARGEST_ESTIMATE)
        z = np.zeros(len(point.x))
        self.iterate = with_bound_multipliers(point, y, z, self.subproblems.sides)

    def advance(self) -> bool:
        """Steps 2 to 4. If they fail, the identity gets a try as Hessian (section 6.2.2)."""
        iterate, hessians, subproblems = self.iterate, self.hessians, self.subproblems
        sides, tol = subproblems.sides, self.options.tol
        if self._creeping_run > _MOST_CREEPING_STEPS and iterate.errors.primal > 1e3 * tol:
            self._creeping_run = 0  # the line search is pressing against a corner of the filter
            return False
        if self._take(subproblems.solve(iterate, hessians.sequence(iterate, self.damping), tol)):
            return True
        if subproblems.status is QPStatus.INFEASIBLE and iterate.errors.primal > tol:
            return False
        hessians.reset()
        subproblems.sides = sides
        return self._take(subproblems.solve(iterate, hessians.identity_sequence(iterate), tol))

    def has_negative_curvature(self) -> bool:
        """At a final iterate. A last step that needed no convexification rules it out."""
        iterate, hessians = self.iterate, self.hessians
        if not hessians.is_exact or (self.step.trials and not self.step.regularisation):
            return False
        entries = hessians.exact_entries(iterate, 1.0, iterate.y)
        margin = _PLAINLY_NEGATIVE * max(1.0, np.abs(entries).max(initial=0.0))
        entries = np.concatenate((entries, margin * hessians.independent))
        return self.subproblems.is_indefinite(iterate.point, entries)

    def _take(self, step: Solution | None) -> bool:
        if step is None or (accepted := self.search.accept(self.iterate, step)) is None:
            return False
        old, hessians = self.iterate, self.hessians
        self.iterate, alpha, kind, trials = accepted
        size = float(np.abs(step.d).max(initial=0.0))
        self.step = Step(hessians.mu, size, hessians.shift, alpha, alpha, kind, trials)
        self.tiny_run = self.tiny_run + 1 if kind == "t" else 0
        if alpha < 1.0 and _size(self.iterate.y) > _SUSPECT_GROWTH * _size(old.y):
            self.resume(self.iterate.point)  # they belong to a step that was far too long
        self.iterate = self._deflation.review(self.iterate, hessians.shift)
        self._creeping_run = self._creeping_run + 1 if alpha < _CREEPING and trials > 1 else 0
        if alpha == 1.0:
            self.damping *= 0.1
        if kind != "t":
            hessians.update(old, self.iterate)
        return True


def _size(y: Floats) -> float:
    return float(np.abs(y).max(initial=1.0))
