"""The solver that `pyomo.environ.SolverFactory` gives."""

import logging
import sys
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from pyomo.common.collections import Bunch
from pyomo.common.enums import ObjectiveSense, SolverAPIVersion
from pyomo.common.errors import ApplicationError
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.core.base.PyomoModel import ModelSolution, ModelSolutions
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import OptSolver, SolutionStatus, SolverResults
from pyomo.opt import SolverStatus as State
from pyomo.opt import TerminationCondition as Stop
from pyomo.opt.results import Solution as StoredSolution

from pyomo_procopt._version import VERSION_NUMBERS
from pyomo_procopt.plugins.registry import METHODS
from pyomo_procopt.plugins.writer_config import with_writer_config

if TYPE_CHECKING:
    from pyomo_procopt.model.solution import Solution
    from pyomo_procopt.plugins.engine import Outcome

logger = logging.getLogger("pyomo.procopt")

_LIMIT = SolutionStatus.stoppedByLimit
_CONDITIONS = {
    "OPTIMAL": (State.ok, Stop.optimal, SolutionStatus.optimal),
    "ACCEPTABLE": (State.ok, Stop.optimal, SolutionStatus.optimal),
    "INFEASIBLE": (State.warning, Stop.infeasible, SolutionStatus.infeasible),
    "UNBOUNDED": (State.warning, Stop.unbounded, SolutionStatus.unbounded),
    "ITERATION_LIMIT": (State.warning, Stop.maxIterations, _LIMIT),
    "TIME_LIMIT": (State.warning, Stop.maxTimeLimit, _LIMIT),
    "CALLBACK": (State.aborted, Stop.userInterrupt, _LIMIT),
    "INTERRUPTED": (State.aborted, Stop.userInterrupt, _LIMIT),
    "STALLED": (State.warning, Stop.minStepLength, SolutionStatus.bestSoFar),
    "RESTORATION_FAILED": (State.warning, Stop.solverFailure, SolutionStatus.bestSoFar),
    "DIVERGED": (State.warning, Stop.solverFailure, SolutionStatus.bestSoFar),
    "UNDEFINED_AT_START": (State.error, Stop.error, SolutionStatus.error),
}

#: Keywords about the files and executables of other solvers, of which we have none.
_ABOUT_FILES = {
    "executable", "export_defined_variables", "export_nonlinear_variables", "file_determinism",
    "io_options", "keepfiles", "skip_trivial_constraints", "solnfile", "solver_io", "suffixes",
    "symbolic_solver_labels", "validate",
}  # fmt: skip


class ClassicSolver:
    method = ""  # the name in the registry, set by each subclass

    def __init__(
        self,
        options: Mapping[str, Any] | str | None = None,
        solver_options: Mapping[str, Any] | None = None,
        writer_config: Mapping[str, Any] | None = None,
        tee: bool = False,
        **keywords: Any,
    ) -> None:
        _refuse_unknown(keywords)
        self.name = self.type = self.method
        self.config = SimpleNamespace(solver_options=Bunch(), writer_config=Bunch(), tee=tee)
        self.config.writer_config.update(_plain(writer_config))
        self.set_options(options or solver_options or {})

    @property
    def options(self) -> Any:
        return self.config.solver_options

    @options.setter
    def options(self, options: Mapping[str, Any] | None) -> None:
        self.config.solver_options = Bunch(**_plain(options))

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
        options_string: str = "",
        solver_options: Mapping[str, Any] | None = None,
        writer_config: Mapping[str, Any] | None = None,
        raise_exception_on_nonoptimal_result: bool = False,
        load_solutions: bool = True,
        timelimit: float | None = None,
        warmstart: bool = False,
        callback: Callable[[Any], Any] | None = None,
        logfile: str | None = None,
        report_timing: bool = False,
        **keywords: Any,
    ) -> SolverResults:
        from pyomo_procopt.plugins import engine  # loads Numba

        _refuse_unknown(keywords)
        as_options = {"max_wall_time": timelimit, "output_file": logfile}
        given = {**self.options, **{k: v for k, v in as_options.items() if v is not None}}
        given.update(_plain(options_string), **_plain(options or solver_options))
        given = with_writer_config(given, {**self.config.writer_config, **_plain(writer_config)})
        streams = [sys.stdout] if tee or self.config.tee else []
        request = engine.Request(
            self.method, given, streams, callback, warmstart, lambda _: load_solutions
        )
        outcome = METHODS[self.method].run(model, request)
        if report_timing:
            print(
                *(f"{s:10.4f} seconds in {name}" for name, s in outcome.seconds.items()), sep="\n"
            )
        if raise_exception_on_nonoptimal_result and not outcome.status.solved:
            raise NoOptimalSolutionError(outcome.message)
        if load_solutions and not outcome.status.solved and not streams:
            logger.warning("%s did not solve %s: %s", self.method, model.name, outcome.message)
        results = self._results(outcome)
        if outcome.solution is not None:
            keep = _remember if load_solutions else _store
            keep(outcome.solution, _CONDITIONS[outcome.status.name][2], results)
        return results

    def set_options(self, options: Mapping[str, Any] | str) -> None:
        for name, value in _plain(options).items():
            self.options[name] = value

    def executable(self) -> None:
        """There is none: the solver runs in this process."""

    def available(self, exception_flag: bool = True) -> bool:
        method = METHODS[self.method]
        if not (found := method.available()) and exception_flag:
            raise ApplicationError(f"{self.method} needs the package {method.requires}; install it")
        return found

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def has_capability(self, capability: str) -> bool:
        return capability in ("linear", "quadratic_objective", "quadratic_constraint")

    def default_variable_value(self) -> None:
        return None

    def version(self) -> tuple[int, ...]:
        return VERSION_NUMBERS

    @classmethod
    def api_version(cls) -> SolverAPIVersion:
        return SolverAPIVersion.V1

    def __enter__(self) -> "ClassicSolver":
        return self

    def __exit__(self, *exception: object) -> None:
        pass

    def _results(self, outcome: "Outcome") -> SolverResults:
        results = SolverResults()
        solver, problem = results.solver.add(), results.problem.add()
        solver.status, solver.termination_condition, _ = _CONDITIONS[outcome.status.name]
        solver.name, solver.id = self.method, outcome.status.value
        solver.message = solver.termination_message = outcome.message
        solver.iterations, solver.timing = outcome.iterations, outcome.seconds
        solver.time = solver.wallclock_time = outcome.seconds.get("total", 0.0)
        for name, detail in outcome.details.items():
            setattr(solver, name, detail)
        problem.number_of_variables = outcome.n_variables
        problem.number_of_constraints = outcome.n_constraints
        problem.sense = ObjectiveSense(int(outcome.sense))
        if outcome.feasible:
            setattr(
                problem, "upper_bound" if outcome.sense > 0 else "lower_bound", outcome.objective
            )
        if (bound := outcome.details.get("bound")) is not None:
            setattr(problem, "lower_bound" if outcome.sense > 0 else "upper_bound", bound)
        results._smap_id = None
        return results


def _remember(solution: "Solution", status: SolutionStatus, results: SolverResults) -> None:
    """`model.solutions.store_to(results)` writes out the model's values once per such entry."""
    if isinstance(history := solution.model.__dict__.get("solutions"), ModelSolutions):
        entry = ModelSolution()
        entry.status, entry.message = status, results.solver.message
        if (duals := solution.requested_suffixes().get("dual")) is not None:
            entry._entry["constraint"] = {id(c): (c, {"Dual": y}) for c, y in duals.items()}
        history.solutions, history.index = [entry], 0


def _store(solution: "Solution", status: SolutionStatus, results: SolverResults) -> None:
    """In the form that `model.solutions.load_from(results)` takes."""
    stored, symbols = StoredSolution(), SymbolMap()
    stored.status, stored._cuid = status, False
    for k, (variable, number) in enumerate(solution.primals()):
        symbols.addSymbol(variable, f"v{k}")
        stored.variable[f"v{k}"] = {"Value": number}
    for name in solution.requested_suffixes():
        for k, (component, number) in enumerate(solution.suffix(name)):
            if name == "dual":
                symbols.addSymbol(component, f"c{k}")
                stored.constraint[f"c{k}"] = {"Dual": number}
            else:
                stored.variable[symbols.byObject[id(component)]][name] = number
    results.solution.insert(stored)
    results._smap = symbols


def _plain(options: Mapping[str, Any] | str | None) -> dict[str, Any]:
    """From a mapping, one of Pyomo's ConfigDicts, or text like "tol=1e-6 max_iter=50"."""
    if isinstance(options, str) and options:
        return dict(OptSolver._options_string_to_dict(options))
    return dict(options.items()) if options else {}  # type: ignore[union-attr]


def _refuse_unknown(keywords: Mapping[str, Any]) -> None:
    for name in keywords.keys() - _ABOUT_FILES:
        raise ValueError(f"there is no keyword {name!r}; solver options go into options={{...}}")
