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
from pyomo_procopt.methods.rsqp.subspaces import relative_size
from pyomo_procopt.methods.second_try import after_failure, from_saddle
from pyomo_procopt.methods.termination import Termination, standard_form
from pyomo_procopt.nlp.problem import Posed

_MOST_RELAXATION, _MOST_RELAXED_STEPS, _MOST_TINY_STEPS = 0.99, 5, 30


def solve(problem: Posed, options: ReducedOptions, monitor: Monitor, decisions: Ints) -> Result:
    """`decisions`, and the columns in a `SingularDecisions`, are those of the problem."""
    form = standard_form(problem, options)
    # All of the dual residual falls on the decisions, so noise must excuse no more than it causes.
    form.slope_noise *= float(form.scaling.c.max(initial=0.0)) or 1.0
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
    search, step = LineSearch(main.iterate.point, options.max_soc), Step()
    preprocessing = Preprocessing(main, search.acceptance, termination)
    relaxed_run, tiny_steps = 0 if main.is_consistent else _MOST_RELAXED_STEPS, 0
    while not (status := termination.check(main.iterate, step)):
        is_feasible = main.iterate.errors.primal <= options.tol
        may_go_on = is_feasible or relaxed_run < _MOST_RELAXED_STEPS
        if may_go_on and (accepted := _search(main, search)):
            step = accepted.step
            relaxed_run = relaxed_run + 1 if step.kind == "x" else 0
            tiny_steps += step.kind == "t"
            if tiny_steps > _MOST_TINY_STEPS + 4 * len(accepted.direction.p):
                return Status.STALLED
            main.move_to(accepted.point, accepted.direction, accepted.alpha)
            if _is_stale(main, accepted):
                main.restart(accepted.point)
                step = step._replace(size=0.0)
        elif is_feasible:
            return Status.STALLED
        else:
            step, relaxed_run = preprocessing.run(), 0
    return status


def _is_stale(main: Iteration, accepted: Accepted) -> bool:
    """Curvature from a steeper region makes steps tiny, which must not pass for convergence."""
    errors, factor, d = main.iterate.errors, main.spaces.form.automatic_factor, accepted.direction.d
    if errors.dual <= 1e-4 * factor * errors.dual_scale or main.hessian.updates < 2:
        return False
    if factor < 1e-2:  # where the test for optimality trusts a small step
        return bool(abs(d).max() <= 1e-8 * errors.largest_x)
    return relative_size(d, accepted.point.x) <= 1e-11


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
