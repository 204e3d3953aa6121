"""The solver inside a search, and what the engines of all searches share."""

import contextlib
import dataclasses
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

from pyomo_procopt._timing import Recording
from pyomo_procopt.methods.options import CommonOptions, declared, parse
from pyomo_procopt.model.problem import ModelProblem
from pyomo_procopt.plugins import engine
from pyomo_procopt.plugins.registry import METHODS
from pyomo_procopt.report.table import Table

Options = TypeVar("Options", bound=CommonOptions)

#: These apply to the search as a whole.
_OF_THE_SEARCH = "max_wall_time", "print_level", "output_file"


class InnerSolver:
    """A `LocalSolver` that can travel to a worker."""

    def __init__(self, name: Any, given: Mapping[str, Any], barred: tuple[str, ...] = ()) -> None:
        allowed = [one for one in METHODS if one not in barred]
        if name not in allowed:
            raise ValueError(
                f"solver={name!r} cannot be used here; give one of {', '.join(allowed)}"
            )
        self.name = name
        self.given = {
            str(key).removeprefix("OF_"): one for key, one in given.items() if one is not None
        }
        self.options = parse(METHODS[name].options, given)
        #: Of all solves in this process, by phase.
        self.seconds: Counter[str] = Counter()

    def __call__(self, model: Any, warm: bool = False, **limits: Any) -> engine.Outcome:
        options = limits | self.given
        request = engine.Request(self.name, options, warmstart=warm, loads=lambda _: False)
        outcome: engine.Outcome = METHODS[self.name].run(model, request)
        self.seconds.update({phase: s for phase, s in outcome.seconds.items() if phase != "total"})
        return outcome

    def changed_options(self) -> dict[str, Any]:
        """Components appear by name."""
        defaults = vars(type(self.options)())
        given = {name: _by_name(one) for name, one in vars(self.options).items()}
        return {name: one for name, one in given.items() if one != _by_name(defaults[name])}


def _by_name(given: Any) -> Any:
    if isinstance(given, list | tuple) or hasattr(given, "wildcard_keys"):
        return [_by_name(one) for one in given]
    return given.name if hasattr(given, "parent_component") else given


def split_options(
    kind: type[Options], given: Mapping[str, Any], barred: tuple[str, ...]
) -> tuple[Options, InnerSolver]:
    """The search's options, and the solver that gets all others."""
    common = {option.name for option in declared(CommonOptions)}
    own = {option.name for option in declared(kind)} - common | set(_OF_THE_SEARCH)
    given = {str(name).removeprefix("OF_"): one for name, one in given.items()}
    options = parse(kind, {name: one for name, one in given.items() if name in own | common})
    passed = {name: one for name, one in given.items() if name not in own}
    try:
        return options, InnerSolver(vars(options)["solver"], passed, barred)
    except ValueError as error:
        if str(error).startswith("there is no option"):
            _hint_at_own(kind, passed, error)
        raise


def _hint_at_own(kind: type[CommonOptions], passed: Mapping[str, Any], error: ValueError) -> None:
    """A misspelt name may be one of the search's, which only its own refusal suggests."""
    for name, one in passed.items():
        if repr(name) in str(error):
            parse(kind, {name: one})


@dataclasses.dataclass
class Session:
    """The output and the clock of one search."""

    request: engine.Request
    options: CommonOptions
    began: float = dataclasses.field(default_factory=time.perf_counter)

    @contextlib.contextmanager
    def running(self) -> Iterator["Session"]:
        with contextlib.ExitStack() as stack:
            self._seconds = stack.enter_context(Recording())
            self._streams = list(self.request.streams) if self.options.print_level else []
            if self.options.output_file:
                self._streams.append(stack.enter_context(engine._opened(self.options.output_file)))
            self._table = Table(self._streams, 1.0, rows=False)
            yield self

    @property
    def deadline(self) -> float:
        return self.began + self.options.max_wall_time

    def begin(self, problem: ModelProblem, *lines: str) -> None:
        name = self.request.solver
        self._table.begin(f"This is {name} {engine.__version__}: {METHODS[name].summary}.", problem)
        self.row(*lines)

    def row(self, *lines: str) -> None:
        if self.options.print_level >= 5 or self.options.output_file:
            self._table.write(*lines)

    def end(
        self, outcome: engine.Outcome, problem: ModelProblem, inner: InnerSolver
    ) -> engine.Outcome:
        if outcome.solution is not None and self.request.loads(outcome.status):
            outcome.solution.load()
        outcome.n_variables, outcome.n_constraints = (
            len(problem.variables),
            len(problem.constraints),
        )
        inner.seconds.update(self._seconds)
        outcome.sense = problem.sense
        outcome.seconds = {**inner.seconds, "total": time.perf_counter() - self.began}
        figures = {"Objective": outcome.objective, "Constraint violation": outcome.violation}
        known = {name: number for name, number in figures.items() if number is not None}
        self._table.end(outcome.iterations, known, outcome.seconds, outcome.message)
        return outcome
