"""The solver that `pyomo.contrib.solver`'s factory gives."""

import datetime
import io
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from pyomo.common.collections import ComponentMap
from pyomo.common.config import Bool, ConfigDict, ConfigValue
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.results import Results, SolutionStatus
from pyomo.contrib.solver.common.results import TerminationCondition as Stop
from pyomo.contrib.solver.common.solution_loader import NoSolutionSolutionLoader, SolutionLoader
from pyomo.contrib.solver.common.util import NoOptimalSolutionError

from pyomo_procopt._version import VERSION_NUMBERS
from pyomo_procopt.plugins.registry import METHODS
from pyomo_procopt.plugins.writer_config import with_writer_config

if TYPE_CHECKING:
    from pyomo_procopt.model.solution import Solution
    from pyomo_procopt.plugins.session import Outcome

_CONDITIONS = {
    "OPTIMAL": Stop.convergenceCriteriaSatisfied,
    "ACCEPTABLE": Stop.convergenceCriteriaSatisfied,
    "INFEASIBLE": Stop.locallyInfeasible,
    "UNBOUNDED": Stop.unbounded,
    "ITERATION_LIMIT": Stop.iterationLimit,
    "TIME_LIMIT": Stop.maxTimeLimit,
    "CALLBACK": Stop.interrupted,
    "INTERRUPTED": Stop.interrupted,
    "STALLED": Stop.minStepLength,
}


def _configuration() -> SolverConfig:
    config = SolverConfig()
    config.declare("callback", ConfigValue(description="Called each iteration; True stops."))
    config.declare("warmstart", ConfigValue(False, Bool, "Resume from the model's last solve."))
    config.declare("writer_config", ConfigDict(implicit=True))
    config.declare(
        "executable", ConfigValue(description="Unused: the solver runs in this process.")
    )
    return config


class ContribSolver(SolverBase):
    method = ""  # the name in the registry, set by each subclass
    CONFIG = _configuration()

    def available(self) -> Availability:
        return (
            Availability.FullLicense if METHODS[self.method].available() else Availability.NotFound
        )

    def version(self) -> tuple[int, ...]:
        return VERSION_NUMBERS

    def is_persistent(self) -> bool:
        return False

    def solve(self, model: Any, **keywords: Any) -> Results:
        from pyomo_procopt.plugins import engine  # loads Numba

        began = datetime.datetime.now(datetime.UTC)
        own = self.config.solver_options.value()
        given = {**own, **keywords.pop("solver_options", {}), **keywords.pop("options", {})}
        config = self.config(value=keywords, preserve_implicit=True)
        config.solver_options = given
        if config.time_limit is not None:
            given["max_wall_time"] = config.time_limit
        strict, log = config.raise_exception_on_nonoptimal_result, io.StringIO()
        request = engine.Request(
            self.method,
            with_writer_config(given, config.writer_config.value()),
            [*config.tee, log],
            config.callback,
            config.warmstart,
            lambda status: (
                config.load_solutions
                and (status.solved or not strict or status.name == "INTERRUPTED")
            ),
        )
        outcome = METHODS[self.method].run(model, request)
        if strict and not outcome.status.solved:
            raise NoOptimalSolutionError(outcome.message)
        results = _results(model, outcome)
        results.solver_name, results.solver_version = self.method, VERSION_NUMBERS
        results.solver_config, results.solver_log = config, log.getvalue()
        results.timing_info.start_timestamp = began
        return results


def _results(model: Any, outcome: "Outcome") -> Results:
    results = Results()
    results.termination_condition = _CONDITIONS.get(outcome.status.name, Stop.error)
    results.solution_loader = NoSolutionSolutionLoader(model, outcome.message)
    if outcome.solution is not None:
        results.solution_loader = _Loader(outcome.solution)
        results.solution_status = SolutionStatus.infeasible
    if outcome.feasible:
        solved = outcome.status.solved
        results.solution_status = SolutionStatus.optimal if solved else SolutionStatus.feasible
        results.incumbent_objective = outcome.objective
    results.objective_bound = outcome.details.get("bound")
    results.extra_info.iteration_count = outcome.iterations
    results.extra_info.message = outcome.message
    for name, detail in outcome.details.items():
        results.extra_info[name] = detail
    for name, seconds in outcome.seconds.items():
        results.timing_info["wall_time" if name == "total" else name] = seconds
    return results


class _Loader(SolutionLoader):
    def __init__(self, solution: "Solution") -> None:
        self._solution, self._pyomo_model = solution, solution.model

    def get_number_of_solutions(self) -> int:
        return 1

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        return _chosen(self._solution.primals(), vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        return dict(_chosen(self._solution.suffix("dual"), cons_to_load).items())

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        return _chosen(self._solution.suffix("rc"), vars_to_load)

    def load_import_suffixes(self) -> None:
        self._solution.load_suffixes()


def _chosen(pairs: Iterable[tuple[Any, float]], wanted: Sequence[Any] | None) -> ComponentMap:
    known = ComponentMap(pairs)
    return known if wanted is None else ComponentMap((c, known[c]) for c in wanted if c in known)
