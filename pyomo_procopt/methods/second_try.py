"""A failure or a saddle point is local to the path that led there, so another path may avoid it."""

from collections.abc import Callable

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.methods.iterate import Point
from pyomo_procopt.methods.result import Status
from pyomo_procopt.methods.termination import Termination

_FAILURES = Status.INFEASIBLE, Status.STALLED, Status.RESTORATION_FAILED, Status.DIVERGED
_NUDGE = 1e-2


def after_failure(termination: Termination, first: Status, attempt: Callable[[], Status]) -> Status:
    """If `first` is a failure, run `attempt` from near the start, or near a stall. Unless that
    succeeds or explains the failure, the first verdict and its point stand."""
    if first not in _FAILURES or termination.has_acceptable or not termination.options.second_try:
        return first
    failed_at = termination.latest
    resumes = first is Status.STALLED and failed_at is not None
    second = _run_near(
        termination, failed_at[0] if failed_at and resumes else termination.form.x_start, attempt
    )
    if second.solved or second in (Status.UNBOUNDED, Status.CALLBACK) or termination.has_acceptable:
        termination.monitor.note("A first try failed, and a second was made from a nudged start.")
        return Status.ACCEPTABLE if termination.has_acceptable and not second.solved else second
    if second is Status.INFEASIBLE and first in (Status.DIVERGED, Status.RESTORATION_FAILED):
        return second
    termination.latest = failed_at
    return first


def from_saddle(termination: Termination, attempt: Callable[[], Status]) -> Status:
    """The latest point is optimal to first order, but has negative curvature. Run `attempt` from
    near it, and keep the better point."""
    form, saddle = termination.form, termination.latest
    assert saddle is not None
    second = _run_near(termination, saddle[0], attempt) if termination.options.second_try else None
    assert termination.latest is not None
    lower = Point(form, termination.latest[0]).f < Point(form, saddle[0]).f
    if second is Status.UNBOUNDED or (second is Status.OPTIMAL and lower):
        termination.monitor.note("A first try ended at a saddle point, and a second left it.")
        return second
    termination.monitor.note("The curvature there is negative, so it may be a saddle point.")
    termination.latest = saddle
    return Status.OPTIMAL


def _run_near(termination: Termination, x: Floats, attempt: Callable[[], Status]) -> Status:
    noise = np.random.default_rng(0).uniform(-1.0, 1.0, len(x))
    termination.form.x_start = x + _NUDGE * noise * np.where(np.abs(x) < 1e-6, 1.0, np.abs(x))
    return attempt() if termination.monitor.allow_another_try() else Status.ITERATION_LIMIT
