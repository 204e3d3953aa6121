"""The main loop of the generalised reduced gradient method."""

from pyomo_procopt.methods import classical
from pyomo_procopt.methods.grg.curvature import reduced_hessian
from pyomo_procopt.methods.grg.descent import MOST_FREE, Descent
from pyomo_procopt.methods.grg.feasibility import find_feasible, row_tolerances
from pyomo_procopt.methods.grg.options import GRGOptions
from pyomo_procopt.methods.monitor import Monitor
from pyomo_procopt.methods.result import Result, Status
from pyomo_procopt.methods.second_try import from_saddle
from pyomo_procopt.methods.termination import Termination, standard_form
from pyomo_procopt.nlp.problem import Posed


def solve(problem: Posed, options: GRGOptions, monitor: Monitor) -> Result:
    termination = prepare(problem, options, monitor)
    return classical.run(termination, lambda: _iterate(termination, options))


def prepare(problem: Posed, options: GRGOptions, monitor: Monitor) -> Termination:
    """Refuses a problem that is too large for a dense reduced Hessian."""
    form = standard_form(problem, options)
    if (freedom := len(form.x_lower) - len(form.c_lower)) > MOST_FREE:
        raise ValueError(
            f"the model has {freedom} degrees of freedom, and a reduced gradient method takes at "
            f"most {MOST_FREE}; use procopt_ip"
        )
    if options.hessian_approximation == "exact" and problem.opaque_blocks:
        monitor.note("Second derivatives are missing, so L-BFGS was used.")
    return Termination(form, options, monitor)


def _iterate(termination: Termination, options: GRGOptions, leave_saddle: bool = True) -> Status:
    form, approximation = termination.form, options.hessian_approximation
    descent = Descent(
        find_feasible(termination, classical.first_point(form), approximation),
        reduced_hessian(form, approximation),
        row_tolerances(termination),
        termination.monitor.check_time,
    )
    while not (status := termination.check(descent.iterate, descent.step)):
        if not descent.advance():
            return Status.STALLED
    if status is Status.OPTIMAL and leave_saddle and descent.has_negative_curvature():
        return from_saddle(
            termination, lambda: classical.verdict(lambda: _iterate(termination, options, False))
        )
    return status
