"""The main loop of the SQP method."""

from pyomo_procopt.methods import square
from pyomo_procopt.methods.monitor import Monitor
from pyomo_procopt.methods.result import Result, Status, Stopped
from pyomo_procopt.methods.second_try import after_failure, from_saddle
from pyomo_procopt.methods.sqp.iteration import MOST_TINY_STEPS, Iteration
from pyomo_procopt.methods.sqp.options import SQPOptions
from pyomo_procopt.methods.sqp.restoration import restore
from pyomo_procopt.methods.sqp.start import begin
from pyomo_procopt.methods.termination import Termination, standard_form
from pyomo_procopt.nlp.problem import Multipliers, Posed


def solve(problem: Posed, options: SQPOptions, monitor: Monitor) -> Result:
    form = standard_form(problem, options)
    termination = Termination(form, options, monitor)

    def loop() -> Status:
        if square.applies(form):  # without degrees of freedom, the QP's step is Newton's
            if status := square.solve(form, termination, options.max_step):
                return status
            monitor.note("Newton's method failed, and the full SQP method took over.")
        if options.hessian == "exact" and problem.opaque_blocks:
            monitor.note("Some second derivatives are missing, so SR1 was used for them.")
        return _attempts(termination, options, problem.multipliers_start)

    return termination.run(loop)


def _attempts(termination: Termination, options: SQPOptions, warm: Multipliers | None) -> Status:
    def again() -> Status:
        return _attempt(termination, options, None)[0]

    status, at_saddle = _attempt(termination, options, warm)
    return (
        from_saddle(termination, again) if at_saddle else after_failure(termination, status, again)
    )


def _attempt(
    termination: Termination, options: SQPOptions, warm: Multipliers | None
) -> tuple[Status, bool]:
    """Why a run from the present start ends, and whether that is at a saddle point."""
    try:
        main = begin(termination, options, warm)
        status = _iterate(main, termination)
    except Stopped as stop:
        return stop.status, False
    return status, status is Status.OPTIMAL and main.has_negative_curvature()


def _iterate(main: Iteration, termination: Termination) -> Status:
    """Janka (2015), Algorithm 6."""
    while not (status := termination.check(main.iterate, main.step)):
        if main.tiny_run > MOST_TINY_STEPS:
            return Status.STALLED
        if not main.advance():
            restore(main, termination)
    return status
