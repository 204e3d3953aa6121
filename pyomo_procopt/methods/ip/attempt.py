"""The main loop of the interior-point method."""

import numpy as np

from pyomo_procopt.methods.ip.barrier import Adaptive, Barrier, Monotone, Switching
from pyomo_procopt.methods.ip.bounds import WidenedBounds
from pyomo_procopt.methods.ip.iteration import Iteration
from pyomo_procopt.methods.ip.options import InteriorPointOptions
from pyomo_procopt.methods.ip.restoration import Restoration
from pyomo_procopt.methods.ip.start import begin
from pyomo_procopt.methods.iterate import Iterate
from pyomo_procopt.methods.monitor import Step
from pyomo_procopt.methods.result import Status, Stopped
from pyomo_procopt.methods.termination import Termination
from pyomo_procopt.nlp.problem import Multipliers
from pyomo_procopt.nlp.standard import StandardForm

_MOST_TINY_STEPS = 12


class Attempt:
    """One run of algorithm 3.1, from the start that the problem has now.

    After a `failure`, restoration uses the 2-norm; after divergence, feasibility comes first.
    """

    def __init__(
        self,
        termination: Termination,
        options: InteriorPointOptions,
        warm: Multipliers | None = None,
        failure: Status | None = None,
    ) -> None:
        self._termination, self._options = termination, options
        self.at_saddle = False
        self._any_point_will_do = getattr(termination.form.problem, "has_no_objective", False)
        with WidenedBounds(termination.form, options) as bounds:
            try:
                main = begin(termination.form, options, warm)
                restoration = Restoration(main, options, termination, failure is not None)
                unproven = failure is Status.DIVERGED and not termination.was_feasible
                if unproven and main.iterate.errors.primal > options.tol:
                    main.search.set_barrier(options.mu_init)
                    restoration.restore(
                        goal=options.constr_viol_tol * termination.form.scaling.c.min()
                    )
                self.status = self._iterate(main, bounds, restoration)
                self.at_saddle = self.status is Status.OPTIMAL and main.has_negative_curvature()
            except Stopped as stop:
                self.status = stop.status

    @property
    def switched(self) -> bool:
        """Whether the default barrier rule turned adaptive at some point."""
        return getattr(getattr(self, "_barrier", None), "switched", False)

    def _iterate(self, main: Iteration, bounds: WidenedBounds, restoration: Restoration) -> Status:
        barrier = self._barrier = _barrier(self._termination.form, self._options)
        main.step = Step(barrier.mu)
        while not (status := self._termination.check(self._judged(main), main.step)):
            if main.tiny_run > _MOST_TINY_STEPS:
                return Status.STALLED
            bounds.review(main)
            barrier.update(main.iterate, main.step)
            if not main.advance(barrier):
                restoration.restore()
        return status

    def _judged(self, main: Iteration) -> Iterate:
        """Without an objective, a feasible point is optimal, with zero multipliers. A square system
        first takes its trace quantities to their limits."""
        iterate = main.iterate
        n, m = len(iterate.x), len(iterate.y)
        if (
            (not self._any_point_will_do if n > m else main.relative_step > 1e-7)
            or iterate.errors.primal > 1e-2 * self._options.tol
            or iterate.point.derivatives[0].any()
        ):
            return iterate
        return Iterate(iterate.point, Multipliers(np.zeros(m), np.zeros(n), np.zeros(n)))


def _barrier(form: StandardForm, options: InteriorPointOptions) -> Barrier:
    needed = min(options.tol, options.compl_inf_tol * form.scaling.objective)
    least = needed / (options.barrier_tol_factor + 1)
    has_bounds = np.isfinite(form.x_lower).any() or np.isfinite(form.x_upper).any()
    if options.mu_strategy == "monotone" or not has_bounds:
        return Monotone(options, options.mu_init, least)
    if options.mu_strategy == "adaptive":
        return Adaptive(options, options.mu_init, min(options.mu_min, least))
    return Switching(options, options.mu_init, least)
