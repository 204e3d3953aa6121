"""One solve, from a block to a solution. Both Pyomo interfaces are thin layers over this."""

import contextlib
import dataclasses
import gc
import math
import os
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TextIO

import numpy as np

from pyomo_procopt._timing import Recording, timed
from pyomo_procopt._version import __version__
from pyomo_procopt.methods import presolve, trivial
from pyomo_procopt.methods.monitor import Monitor, Row
from pyomo_procopt.methods.options import CommonOptions, parse
from pyomo_procopt.methods.result import Result, Status
from pyomo_procopt.model import differences, suffixes
from pyomo_procopt.model.problem import ModelProblem
from pyomo_procopt.model.solution import Solution
from pyomo_procopt.model.start import choose_start
from pyomo_procopt.nlp.problem import Multipliers, violations
from pyomo_procopt.plugins.registry import METHODS, Method
from pyomo_procopt.report.explain import contradiction, explain
from pyomo_procopt.report.table import Table


class Request(NamedTuple):
    solver: str
    options: Mapping[str, Any]
    streams: Sequence[TextIO] = ()
    callback: Callable[["Progress"], Any] | None = None
    warmstart: bool = False
    #: Whether a solution with this status goes into the model.
    loads: Callable[[Status], bool] = lambda status: True


@dataclasses.dataclass
class Outcome:
    status: Status
    message: str
    solution: Solution | None = None
    iterations: int = 0
    objective: float | None = None
    violation: float = math.inf
    feasible: bool = False
    n_variables: int = 0
    n_constraints: int = 0
    sense: float = 1.0
    seconds: dict[str, float] = dataclasses.field(default_factory=dict)
    #: What only some solvers report; each entry becomes an attribute of the results.
    details: dict[str, Any] = dataclasses.field(default_factory=dict)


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
    method, began = METHODS[request.solver], time.perf_counter()
    options = parse(method.options, request.options)
    monitor = Monitor(options)
    if os.path.exists("ipopt.opt"):
        warnings.warn("ipopt.opt is not read; pass its options to the solver", stacklevel=1)
    with contextlib.ExitStack() as stack:
        seconds = stack.enter_context(Recording())
        collecting = stack.enter_context(_collector_paused())
        try:
            problem = _read(model, options, request.warmstart)
        except KeyboardInterrupt:
            return Outcome(Status.INTERRUPTED, "The solve was interrupted while reading the model.")
        if collecting and (
            request.callback or problem.reading.boxes or problem.reading.graph.externals
        ):
            gc.enable()  # the user's code may make cycles
        if problem.resuming:
            options = parse(method.options, {**method.resuming, **request.options})
        streams = list(request.streams) if options.print_level else []
        if options.output_file:
            streams.append(stack.enter_context(_opened(options.output_file)))
        table = Table(streams, problem.sense, options.print_level >= 5 or bool(options.output_file))
        if streams:
            table.begin(f"This is {request.solver} {__version__}: {method.summary}.", problem)
            monitor.observers.append(table)
        if (callback := request.callback) is not None:
            monitor.observers.append(lambda row: callback(Progress(problem, row)))

        outcome = _run(method, problem, options, monitor)
        if outcome.solution is not None and request.loads(outcome.status):
            outcome.solution.load()
        outcome.n_variables, outcome.n_constraints = (
            len(problem.variables),
            len(problem.constraints),
        )
        total = time.perf_counter() - began
        outcome.sense, outcome.seconds = problem.sense, {**seconds, "total": total}
        if streams:
            figures = {"Objective": outcome.objective, "Constraint violation": outcome.violation}
            known = {name: number for name, number in figures.items() if number is not None}
            table.end(outcome.iterations, known, outcome.seconds, outcome.message)
    return outcome


@timed("reading")
def _read(model: Any, options: CommonOptions, warmstart: bool) -> ModelProblem:
    with np.errstate(all="ignore"):
        problem = ModelProblem(model, options.obj_scaling_factor < 0, options.smoothing)
        if options.use_scaling_factors and options.nlp_scaling_method != "none":
            problem.scaling = suffixes.scaling(problem)
        if options.warm_start_init_point:
            problem.multipliers_start = suffixes.multipliers(problem)
        elif warmstart and (last := _last_multipliers(problem)):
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
        result = trivial.solve(problem, options) or _apply(method, problem, options, monitor)
        _last_multipliers(problem)[:] = [result.multipliers] * result.status.solved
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


def _apply(
    method: Method, problem: ModelProblem, options: CommonOptions, monitor: Monitor
) -> Result:
    if options.smoothing:
        monitor.note(f"Kinks were smoothed within {options.smoothing:g}.")
    black_boxes = problem.reading.boxes or problem.reading.graph.externals
    with differences.noise_level(options.noise_level):
        if method.presolves:
            linear = problem.linear_rows
            return presolve.solve(
                method.load(), problem, linear, options, monitor, bool(black_boxes)
            )
        return method.load()(problem, options, monitor)  # type: ignore[no-any-return]


def _last_multipliers(problem: ModelProblem) -> list[Multipliers]:
    """Holds those of the last solve, if it succeeded and the structure is still the same."""
    return problem.workspace.keep("last multipliers", list)


def _opened(path: str) -> TextIO:
    try:
        return open(path, "w", encoding="utf-8")
    except OSError as error:
        raise ValueError(
            f"output_file {path} cannot be written ({error.strerror}); give another"
        ) from None


@contextlib.contextmanager
def _collector_paused() -> Iterator[bool]:
    """A collection would visit every object of the model, and a solve leaves little garbage."""
    running = gc.isenabled()
    gc.disable()
    try:
        yield running
    finally:
        if running:
            gc.enable()
