"""The interior-point solver: what is tried, and in which order."""

import dataclasses

from pyomo_procopt.methods import square
from pyomo_procopt.methods.ip.attempt import Attempt
from pyomo_procopt.methods.ip.options import InteriorPointOptions
from pyomo_procopt.methods.monitor import Monitor
from pyomo_procopt.methods.result import Result, Status
from pyomo_procopt.methods.second_try import after_failure, from_saddle
from pyomo_procopt.methods.termination import Termination, standard_form
from pyomo_procopt.nlp.problem import Posed


def solve(problem: Posed, options: InteriorPointOptions, monitor: Monitor) -> Result:
    form = standard_form(problem, options)
    termination = Termination(form, options, monitor)

    def attempts() -> Status:
        if options.square_newton and square.applies(form):
            if status := square.solve(form, termination, options.max_step):
                return status
            monitor.note("Newton's method failed, and the interior-point method took over.")
        chosen = options
        if options.hessian_approximation == "exact" and problem.opaque_blocks:
            monitor.note("Second derivatives are missing, so L-BFGS was used.")
            chosen = dataclasses.replace(options, hessian_approximation="limited-memory")
        first = Attempt(termination, chosen, problem.multipliers_start)
        if first.at_saddle:
            return from_saddle(termination, lambda: Attempt(termination, chosen).status)
        return after_failure(termination, first.status, lambda: again(first, chosen))

    def again(first: Attempt, chosen: InteriorPointOptions) -> Status:
        if chosen.mu_strategy == "auto":
            other = "monotone" if first.switched else "adaptive"
            chosen = dataclasses.replace(chosen, mu_strategy=other)
        return Attempt(termination, chosen, None, first.status).status

    return termination.run(attempts)
