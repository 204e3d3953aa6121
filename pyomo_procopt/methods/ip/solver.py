"""The main loop of the interior-point method."""

import dataclasses

import numpy as np

from pyomo_procopt.methods import square
from pyomo_procopt.methods.ip.barrier import Adaptive, Barrier, Monotone, Switching
from pyomo_procopt.methods.ip.bounds import WidenedBounds
from pyomo_procopt.methods.ip.options import InteriorPointOptions
from pyomo_procopt.methods.ip.restoration import Restoration
from pyomo_procopt.methods.ip.start import begin
from pyomo_procopt.methods.monitor import Monitor, Step
from pyomo_procopt.methods.result import Result, Status, Stopped
from pyomo_procopt.methods.termination import Termination, standard_form
from pyomo_procopt.nlp.problem import Multipliers, Posed
from pyomo_procopt.nlp.standard import StandardForm

_MOST_TINY_STEPS = 12
_FAILURES = Status.INFEASIBLE, Status.STALLED, Status.RESTORATION_FAILED, Status.DIVERGED


def solve(problem: Posed, options: InteriorPointOptions, monitor: Monitor) -> Result:
    form = standard_form(problem, options)
    termination = Termination(form, options, monitor)

    def attempts() -> Status:
        if options.square_newton and square.applies(form):
            if status := square.solve(form, termination):
                return status
            monitor.note("Newton's method failed, and the interior-point method took over.")
        chosen = options
        if options.hessian_approximation == "exact" and problem.opaque_blocks:
            monitor.note("Second derivatives are missing, so L-BFGS was used.")
            chosen = dataclasses.replace(options, hessian_approximation="limited-memory")
        status = _attempt(termination, chosen, problem.multipliers_start)
        if status in _FAILURES and options.mu_strategy == "auto" and not termination.has_acceptable:
            return _second_attempt(termination, chosen, status)
        return status

    return termination.run(attempts)


def _iterate(
    termination: Termination,
    options: InteriorPointOptions,
    warm: Multipliers | None,
    bounds: WidenedBounds,
) -> Status:
    """Algorithm 3.1."""
    main = begin(termination.form, options, warm)
    barrier = _barrier(termination.form, options)
    restoration = Restoration(main, options, termination)
    main.step = Step(barrier.mu)
    while not (status := termination.check(main.iterate, main.step)):
        if main.tiny_run > _MOST_TINY_STEPS:
            return Status.STALLED
        bounds.review(main)
        barrier.update(main.iterate, main.step)
        if not main.advance(barrier):
            restoration.restore()
    return status


def _attempt(
    termination: Termination, options: InteriorPointOptions, warm: Multipliers | None
) -> Status:
    with WidenedBounds(termination.form, options) as bounds:
        try:
            return _iterate(termination, options, warm, bounds)
        except Stopped as stop:
            return stop.status


def _second_attempt(
    termination: Termination, options: InteriorPointOptions, first: Status
) -> Status:
    """A failure is local to the path that was taken, so take another, for a limited time."""
    monitor, failed_at = termination.monitor, termination.latest
    if not _has_bounds(termination.form):
        return first
    monitor.max_iter = min(monitor.max_iter, 3 * monitor.iterations + 100)
    second = _attempt(termination, dataclasses.replace(options, mu_strategy="adaptive"), None)
    if second.solved or second in (Status.UNBOUNDED, Status.CALLBACK) or termination.has_acceptable:
        monitor.note("A first try failed, and a second was made with mu_strategy=adaptive.")
        return Status.ACCEPTABLE if termination.has_acceptable and not second.solved else second
    termination.latest = failed_at
    return first


def _has_bounds(form: StandardForm) -> bool:
    return bool(np.isfinite(form.x_lower).any() or np.isfinite(form.x_upper).any())


def _barrier(form: StandardForm, options: InteriorPointOptions) -> Barrier:
    needed = min(options.tol, options.compl_inf_tol * form.scaling.objective)
    least = needed / (options.barrier_tol_factor + 1)
    if options.mu_strategy == "monotone" or not _has_bounds(form):
        return Monotone(options, options.mu_init, least)
    if options.mu_strategy == "adaptive":
        return Adaptive(options, options.mu_init, min(options.mu_min, least))
    return Switching(options, options.mu_init, least)
