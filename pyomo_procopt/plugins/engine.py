"""One solve, from a block to a solution. Both Pyomo interfaces are thin layers over this."""

import contextlib
import dataclasses
import gc
import os
import warnings
from typing import Any

import numpy as np

from pyomo_procopt._timing import timed
from pyomo_procopt.methods import presolve, second_look, trivial
from pyomo_procopt.methods.monitor import Monitor, Row
from pyomo_procopt.methods.options import CommonOptions, parse
from pyomo_procopt.methods.result import Result, Status
from pyomo_procopt.model import differences, suffixes
from pyomo_procopt.model.problem import ModelProblem
from pyomo_procopt.model.reading import Reading, read
from pyomo_procopt.model.solution import Solution
from pyomo_procopt.model.start import choose_start
from pyomo_procopt.nlp.problem import Multipliers, violations
from pyomo_procopt.plugins import shortcut
from pyomo_procopt.plugins.registry import METHODS, Method, options_of
from pyomo_procopt.plugins.session import Outcome, Request, Session
from pyomo_procopt.report.explain import contradiction, explain
from pyomo_procopt.report.table import Sizes


class Progress:
    """What a callback sees of an iteration."""

    def __init__(self, problem: ModelProblem, row: Row) -> None:
        self._problem, self._x = problem, row.x
        self.iteration, self.restoring = row.iteration, row.restoring
        self.objective = problem.sense * row.objective
        self.primal_infeasibility, self.dual_infeasibility = row.primal_error, row.dual_error

    def value(self, variable: Any) -> float | None:
        """The value of one variable at this iterate. The model itself is not updated."""
        variables = self._problem.variables
        columns = self._problem.workspace.keep(
            "columns", lambda: {id(one): k for k, one in enumerate(variables)}
        )
        column = columns.get(id(variable))
        return variable.value if column is None else float(self._x[column])


def solve(model: Any, request: Request) -> Outcome:
    """The garbage collector pauses: it would visit every object of the model, and find little."""
    options = options_of(request.solver, request.options)
    if os.access("ipopt.opt", os.F_OK):
        warnings.warn("ipopt.opt is not read; pass its options to the solver", stacklevel=1)
    collecting = gc.isenabled()
    gc.disable()
    try:
        with Session(request, options) as session:
            return session.end(_solve(model, session, collecting))
    finally:
        if collecting:
            gc.enable()


def _solve(model: Any, session: Session, collecting: bool) -> Outcome:
    request, options = session.request, session.options
    method, monitor = METHODS[request.solver], Monitor(options)
    try:
        reading = read(model, options.smoothing)
        if outcome := shortcut.solve(model, reading, session, monitor):
            return outcome
        problem = pose(model, options, request.warmstart, reading)
    except KeyboardInterrupt:
        return Outcome(Status.INTERRUPTED, "The solve was interrupted while reading the model.")
    if collecting and (request.callback or reading.boxes or reading.graph.externals):
        gc.enable()  # the user's code may make cycles
    if problem.resuming:
        options = parse(method.options, {**method.resuming, **request.options})
    if table := session.begin(lambda: Sizes.of(problem), problem.sense):
        monitor.observers.append(table)
    if (callback := request.callback) is not None:
        monitor.observers.append(lambda row: callback(Progress(problem, row)))
    return measured(_run(method, problem, options, monitor), problem)


def measured(outcome: Outcome, problem: ModelProblem) -> Outcome:
    outcome.n_variables, outcome.n_constraints = (
        len(problem.variables),
        len(problem.structure.constraint_numbers),
    )
    outcome.sense = problem.sense
    return outcome


@timed("reading")
def pose(
    model: Any, options: CommonOptions, warmstart: bool = False, reading: Reading | None = None
) -> ModelProblem:
    with np.errstate(all="ignore"):
        problem = ModelProblem(model, options.obj_scaling_factor < 0, options.smoothing, reading)
        if options.use_scaling_factors and options.nlp_scaling_method != "none":
            problem.scaling = suffixes.scaling(problem)
        if options.warm_start_init_point:
            problem.multipliers_start = suffixes.multipliers(problem)
        elif warmstart and (last := last_multipliers(problem)):
            problem.multipliers_start, problem.resuming = last[0], True
        choose_start(problem)
    return problem


@timed("method")
def _run(
    method: Method, problem: ModelProblem, options: CommonOptions, monitor: Monitor
) -> Outcome:
    outcome = Outcome(Status.INTERRUPTED, "The solve was interrupted.")
    with np.errstate(all="ignore"), contextlib.suppress(KeyboardInterrupt):
        if found := contradiction(problem, trivial.tolerance(options)):
            return Outcome(*found)
        result = trivial.solve(problem, options) or apply(method, problem, options, monitor)
        last_multipliers(problem)[:] = [result.multipliers] * result.status.solved
        outcome.iterations = result.iterations
        if result.status is not Status.UNDEFINED_AT_START and np.isfinite(result.x).all():
            outcome.solution = Solution(problem, result)
        f, c = problem.values(result.x)
        outside = violations(c, problem.c_lower, problem.c_upper)
        outcome.status, outcome.message = result.status, explain(problem, result, outside)
        if outcome.solution is not None:
            outcome.objective, outcome.violation = problem.sense * f, float(outside.max(initial=0))
            outcome.feasible = result.status.solved or outcome.violation <= options.constr_viol_tol
    return outcome


def apply(
    method: Method, problem: ModelProblem, options: CommonOptions, monitor: Monitor
) -> Result:
    if options.smoothing:
        monitor.note(f"Kinks were smoothed within {options.smoothing:g}.")
    black_boxes = bool(problem.reading.boxes or problem.reading.graph.externals)

    def run(posed: Any, staying: bool) -> Result:
        chosen = dataclasses.replace(options, **method.staying) if staying else options
        if not method.presolves:
            return method.load()(posed, chosen, monitor)  # type: ignore[no-any-return]
        return presolve.solve(method.load(), posed, posed.linear_rows, chosen, monitor, black_boxes)

    with differences.noise_level(options.noise_level):
        if black_boxes or getattr(problem, "has_no_objective", False):
            result = run(problem, False)
        else:
            result = second_look.solve(run, problem, options, monitor)
    if problem.reading.boxes:
        from pyomo_procopt.model.outside import audited  # loads PyNumero

        return audited(problem, result)
    return result


def last_multipliers(problem: ModelProblem) -> list[Multipliers]:
    """Holds those of the last solve, if it succeeded and the structure is still the same."""
    return problem.workspace.keep("last multipliers", list)
