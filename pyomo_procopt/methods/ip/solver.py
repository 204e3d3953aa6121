"""The main loop of the interior-point method."""

import dataclasses

import numpy as np

from pyomo_procopt.methods import square
from pyomo_procopt.methods.ip.barrier import Adaptive, Barrier, Monotone
from pyomo_procopt.methods.ip.bounds import WidenedBounds
from pyomo_procopt.methods.ip.options import InteriorPointOptions
from pyomo_procopt.methods.ip.restoration import Restoration
from pyomo_procopt.methods.ip.start import begin
from pyomo_procopt.methods.monitor import Monitor, Step
from pyomo_procopt.methods.result import Result, Status
from pyomo_procopt.methods.termination import Termination, standard_form
from pyomo_procopt.nlp.problem import Multipliers, Posed

_MOST_TINY_STEPS = 12


def solve(problem: Posed, options: InteriorPointOptions, monitor: Monitor) -> Result:
    form = standard_form(problem, options)
    termination = Termination(form, options, monitor)

    def loop() -> Status:
        if options.square_newton and square.applies(form):
            if status := square.solve(form, termination):
                return status
            monitor.note("Newton's method failed, and the interior-point method took over.")
        chosen = options
        if options.hessian_approximation == "exact" and problem.opaque_blocks:
            monitor.note("Second derivatives are missing, so L-BFGS was used.")
            chosen = dataclasses.replace(options, hessian_approximation="limited-memory")
        return _iterate(termination, chosen, problem.multipliers_start)

    return termination.run(loop)


def _iterate(
    termination: Termination, options: InteriorPointOptions, warm: Multipliers | None
) -> Status:
    """Algorithm 3.1."""
    bounds = WidenedBounds(termination.form, options)
    main = begin(termination.form, options, warm)
    barrier = _barrier(termination, options)
    restoration = Restoration(main, options, termination)
    main.step = Step(barrier.mu)
    while not (status := termination.check(main.iterate, main.step)):
        if main.tiny_run > _MOST_TINY_STEPS:
            return Status.STALLED
        bounds.review(main)
        barrier.update(main.iterate, main.tiny_run > 0)
        if not main.advance(barrier):
            restoration.restore()
    return status


def _barrier(termination: Termination, options: InteriorPointOptions) -> Barrier:
    form = termination.form
    needed = min(options.tol, options.compl_inf_tol * form.scaling.objective)
    least = needed / (options.barrier_tol_factor + 1)
    if not (np.isfinite(form.x_lower).any() or np.isfinite(form.x_upper).any()):
        return Monotone(options, options.mu_init, least)
    if options.mu_strategy == "adaptive":
        return Adaptive(options, options.mu_init, min(options.mu_min, least))
    return Monotone(options, options.mu_init, least)
