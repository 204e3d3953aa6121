"""One iteration of algorithm 3.1, on the problem itself or on its elastic view."""

import numpy as np

from pyomo_procopt.methods.ip.barrier import Barrier
from pyomo_procopt.methods.ip.curvature import Curvature, ExactHessian, LimitedMemory
from pyomo_procopt.methods.ip.line_search import Accepted, LineSearch
from pyomo_procopt.methods.ip.newton_system import Direction, NewtonSystem, NoDirection
from pyomo_procopt.methods.ip.options import InteriorPointOptions
from pyomo_procopt.methods.iterate import Iterate, Point, one_norm
from pyomo_procopt.methods.monitor import Step
from pyomo_procopt.methods.multipliers import Deflation
from pyomo_procopt.nlp.problem import Problem

_SOFT_STEPS = 10
_SOFT_DECREASE = 0.9999  # kappa_G


class Iteration:
    """Holds the current iterate. `advance` replaces it, or says that restoration is needed."""

    iterate: Iterate

    def __init__(self, problem: Problem, options: InteriorPointOptions, start: Point) -> None:
        self.problem = problem
        curvature: Curvature
        if options.hessian_approximation == "exact":
            curvature = ExactHessian(problem)
        else:
            curvature = LimitedMemory(problem, options.limited_memory_max_history)
        self.system = NewtonSystem(problem, curvature, options.max_step)
        self.search = LineSearch(problem, self.system, options, start)
        self._deflation = Deflation(self.system.kkt)
        self.step, self.relative_step = Step(), np.inf
        self.least_infeasibility = start.infeasibility
        self.tiny_run = self._soft_run = 0

    def advance(self, barrier: Barrier) -> bool:
        """Steps S4 to S8."""
        iterate, system, search = self.iterate, self.system, self.search
        system.move_to(iterate, barrier.mu)
        try:
            direction = barrier.direction(iterate, system)
            search.set_barrier(barrier.mu)
            if self._soft_run:
                accepted = self._reduce_kkt_error(direction)
            else:
                self.iterate, accepted = search.accept(iterate, direction)
                if accepted is None and self.iterate is iterate:
                    accepted = self._reduce_kkt_error(direction)
        except NoDirection:
            search.set_barrier(barrier.mu)
            accepted = None
        if accepted is None:
            self._soft_run = 0
            return False
        self.iterate, d, alpha, kind, trials = accepted
        self.iterate = self._deflation.review(self.iterate, system.shift)
        self.least_infeasibility = min(self.least_infeasibility, self.iterate.point.infeasibility)
        self.tiny_run = self.tiny_run + 1 if kind == "t" else 0
        self.relative_step = d.relative_size
        size = float(np.abs(d.x).max())
        self.step = Step(barrier.mu, size, system.shift, d.longest_dual, alpha, kind, trials)
        return True

    def has_negative_curvature(self) -> bool:
        """At a final iterate. A last step that needed no convexification rules it out."""
        if (self.step.trials and not self.step.regularisation) or len(self.iterate.x) <= len(
            self.iterate.y
        ):
            return False
        self.system.move_to(self.iterate, self.step.mu)
        return self.system.is_indefinite()

    def _reduce_kkt_error(self, d: Direction) -> Accepted | None:
        """Part B of 3.2.6: go on with full steps while they reduce the primal-dual error."""
        old, search = self.iterate, self.search
        if self._soft_run == 0:
            search.acceptance.forbid(search.pair(old.point))
        alpha = min(d.longest_primal, d.longest_dual)
        point = search.trial(old, d, alpha)
        if self._soft_run >= _SOFT_STEPS or not (point.defined and point.differentiable):
            return None
        accepted = search.finish(old, d._replace(longest_dual=alpha), alpha, point, "s", 1)
        pair, acceptance = search.pair(point), search.acceptance
        if acceptance.accepts(search.pair(old.point), 0.0, alpha, pair):
            self._soft_run = 0
        elif self._kkt_error(accepted.iterate) <= _SOFT_DECREASE * self._kkt_error(old):
            self._soft_run += 1
        else:
            return None
        return accepted

    def _kkt_error(self, iterate: Iterate) -> float:
        """The 1-norm of eq. 3.11."""
        total = one_norm(iterate.dual_residual) + iterate.point.infeasibility
        problem, mu = self.problem, self.search.mu
        for bound, z in ((problem.x_lower, iterate.z_lower), (problem.x_upper, iterate.z_upper)):
            finite = np.isfinite(bound)
            total += one_norm(np.abs(iterate.x - bound)[finite] * z[finite] - mu)
        return total
