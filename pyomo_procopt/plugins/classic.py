"""The solver that `pyomo.environ.SolverFactory` gives."""

import logging
import sys
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.common.enums import SolverAPIVersion
from pyomo.common.errors import ApplicationError
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.opt import OptSolver, SolverResults

from pyomo_procopt._version import VERSION_NUMBERS
from pyomo_procopt.plugins.registry import METHODS
from pyomo_procopt.plugins.results import results_of
from pyomo_procopt.plugins.writer_config import with_writer_config

logger = logging.getLogger("pyomo.procopt")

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
            name = "the model" if model.name == "unknown" else model.name  # Pyomo's default
            logger.warning("%s did not solve %s: %s", self.method, name, outcome.message)
        return results_of(self.method, outcome, load_solutions)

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


def _plain(options: Mapping[str, Any] | str | None) -> dict[str, Any]:
    """From a mapping, one of Pyomo's ConfigDicts, or text like "tol=1e-6 max_iter=50"."""
    if isinstance(options, str) and options:
        return dict(OptSolver._options_string_to_dict(options))
    return dict(options.items()) if options else {}  # type: ignore[union-attr]


def _refuse_unknown(keywords: Mapping[str, Any]) -> None:
    for name in keywords.keys() - _ABOUT_FILES:
        raise ValueError(f"there is no keyword {name!r}; solver options go into options={{...}}")
