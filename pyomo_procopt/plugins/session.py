"""What a solver is asked, what it answers, and its output and clock in between."""

import dataclasses
import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TextIO

from pyomo_procopt._timing import Recording
from pyomo_procopt._version import __version__
from pyomo_procopt.methods.options import CommonOptions
from pyomo_procopt.methods.result import Status
from pyomo_procopt.model.solution import Solution
from pyomo_procopt.plugins.registry import METHODS
from pyomo_procopt.report.table import Sizes, Table


class Request(NamedTuple):
    solver: str
    options: Mapping[str, Any]
    streams: Sequence[TextIO] = ()
    callback: Callable[[Any], Any] | None = None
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


class Session:
    """A context that records where the time goes. `begin` and `end` frame the output."""

    def __init__(self, request: Request, options: CommonOptions) -> None:
        self.request, self.options, self.began = request, options, time.perf_counter()
        self._recording = Recording()
        self._file: TextIO | None = None
        self.table: Table | None = None

    def __enter__(self) -> "Session":
        self.seconds = self._recording.__enter__()
        return self

    def __exit__(self, *exception: object) -> None:
        self._recording.__exit__()
        if self._file is not None:
            self._file.close()

    @property
    def deadline(self) -> float:
        return self.began + self.options.max_wall_time

    def begin(self, sizes: Callable[[], Sizes], sense: float = 1.0) -> Table | None:
        """None if there is no output."""
        options, name = self.options, self.request.solver
        streams = list(self.request.streams) if options.print_level else []
        if options.output_file:
            self._file = _opened(options.output_file)
            streams.append(self._file)
        if streams:
            self.table = Table(
                streams, sense, options.print_level >= 5 or bool(options.output_file)
            )
            self.table.begin(f"This is {name} {__version__}: {METHODS[name].summary}.", sizes())
        return self.table

    def row(self, *lines: str) -> None:
        if self.table is not None:
            self.table.row(*lines)

    def end(self, outcome: Outcome) -> Outcome:
        """Loads the solution, if that is wanted."""
        if outcome.solution is not None and self.request.loads(outcome.status):
            outcome.solution.load()
        for phase, seconds in self.seconds.items():
            outcome.seconds[phase] = outcome.seconds.get(phase, 0.0) + seconds
        outcome.seconds["total"] = time.perf_counter() - self.began
        if self.table is not None:
            figures = {"Objective": outcome.objective, "Constraint violation": outcome.violation}
            known = {name: number for name, number in figures.items() if number is not None}
            self.table.end(outcome.iterations, known, outcome.seconds, outcome.message)
        return outcome


def _opened(path: str) -> TextIO:
    try:
        return open(path, "w", encoding="utf-8")
    except OSError as error:
        raise ValueError(
            f"output_file {path} cannot be written ({error.strerror}); give another"
        ) from None
