"""The main loop of the reduced SQP method."""

import dataclasses

from pyomo_procopt._arrays import Ints
from pyomo_procopt.methods import square
from pyomo_procopt.methods.basis.partition import Basis
from pyomo_procopt.methods.classical import first_point
from pyomo_procopt.methods.monitor import Monitor, Step
from pyomo_procopt.methods.result import Result, Status, Stopped
from pyomo_procopt.methods.rsqp.curvature import is_saddle
from pyomo_procopt.methods.rsqp.hessian import ReducedHessian
from pyomo_procopt.methods.rsqp.iteration import Iteration
from pyomo_procopt.methods.rsqp.line_search import Accepted, LineSearch
from pyomo_procopt.methods.rsqp.options import ReducedOptions
from pyomo_procopt.methods.rsqp.partition import Partition, SingularDecisions
from pyomo_procopt.methods.rsqp.preprocessing import Preprocessing
from pyomo_procopt.methods.second_try import after_failure, from_saddle
from pyomo_procopt.methods.termination import Termination, standard_form
from pyomo_procopt.nlp.problem import Posed

_MOST_RELAXATION, _MOST_RELAXED_STEPS, _MOST_TINY_STEPS = 0.99, 5, 10


def solve(problem: Posed, options: ReducedOptions, monitor: Monitor, decisions: Ints) -> Result:
    """`decisions`, and the columns in a `SingularDecisions`, are those of the problem."""
    form = standard_form(problem, options)
    termination = Termination(form, options, monitor)
    partition = Partition(form, options, monitor, form.kept.searchsorted(decisions))
    if options.cross_term == "auto":
        chosen = "broyden" if problem.opaque_blocks else "differences"
        options = dataclasses.replace(options, cross_term=chosen)
    main = Iteration(partition, options)
    key = decisions.tobytes(), options.block_structure
    left: list[tuple[Basis, ReducedHessian, float]] = form.workspace.keep("rsqp", list, key)

    def attempt() -> Status:
        try:
            if left and problem.resuming:
                basis, hessian, weight = left.pop()
                main.resume(
                    first_point(form), basis, hessian.times(form.scaling.objective / weight)
                )
            else:
                main.restart(first_point(form))
            status = _iterate(main, termination, options)
        except Stopped as stop:
            status = stop.status
        left[:] = (
            [(main.spaces.basis, main.hessian, form.scaling.objective)] if status.solved else []
        )
        return status

    def attempts() -> Status:
        if square.applies(form) and not len(decisions) and not hasattr(problem, "outside_rows"):
            if status := square.solve(form, termination):
                return status
            monitor.note("Newton's method failed, and the full method took over.")
        if (status := attempt()) is Status.OPTIMAL and is_saddle(main):
            left.clear()
            return from_saddle(termination, attempt)
        return after_failure(termination, status, attempt)

    try:
        return termination.run(attempts)
    except SingularDecisions as error:
        own = error.columns[error.columns < form.n_own]
        raise SingularDecisions(error.rows, form.kept[own], form.kept[error.decisions]) from None


def _iterate(main: Iteration, termination: Termination, options: ReducedOptions) -> Status:
    """The algorithm of section 1. `main` has solved the QP at its iterate."""
    search, step, run = LineSearch(main.iterate.point, options.max_soc), Step(), 0
    preprocessing = Preprocessing(main, search.acceptance, termination)
    while not (status := termination.check(main.iterate, step)):
        is_stuck = step.kind == "x" and run > _MOST_RELAXED_STEPS
        is_stuck |= (
            step.is_start and not main.is_consistent and main.iterate.errors.primal > options.tol
        )
        if accepted := None if is_stuck else _search(main, search):
            run, step = run + 1 if accepted.kind == step.kind else 1, accepted.step
            if step.kind == "t" and run > _MOST_TINY_STEPS + 2 * len(accepted.direction.p):
                return Status.STALLED
            main.move_to(*accepted[:3])
            if _is_stale(main, step, termination):
                main.restart(accepted.point)
                step = step._replace(size=0.0)
        elif main.iterate.errors.primal <= options.tol:
            return Status.STALLED
        else:
            step = preprocessing.run()
    return status


def _is_stale(main: Iteration, step: Step, termination: Termination) -> bool:
    """Curvature from a steep start makes steps tiny, which must not pass for convergence."""
    errors, factor = main.iterate.errors, termination.form.automatic_factor
    is_steep = errors.dual > 1e-4 * factor * errors.dual_scale and factor < 1e-2
    return is_steep and step.size <= 1e-8 * errors.largest_x and main.hessian.updates > 1


def _search(main: Iteration, search: LineSearch) -> Accepted | None:
    """Along the QP's step; failing that, within all bounds; then with a new basis and Hessian."""
    while (direction := main.direction) and direction.relaxation <= _MOST_RELAXATION:
        if accepted := search.accept(main, direction):
            return accepted
        if direction.end:
            main.keep_bounds()
        elif direction.relaxation or not main.hessian.updates:
            return None
        else:
            main.restart(main.iterate.point)
    if direction is None and main.hessian.updates:
        main.restart(main.iterate.point)
        return _search(main, search)
    return None
