"""Counts iterations, enforces limits, and tells observers about each iterate."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from pyomo_procopt._arrays import Floats
from pyomo_procopt._timing import seconds_compiling
from pyomo_procopt.methods.options import CommonOptions
from pyomo_procopt.methods.result import Status, Stopped


class Step(NamedTuple):
    """How an iterate was reached: the right half of a row in the iteration table."""

    mu: float = 0.0
    size: float = 0.0
    regularisation: float = 0.0
    alpha_dual: float = 0.0
    alpha_primal: float = 0.0
    kind: str = " "
    trials: int = 0

    @property
    def is_start(self) -> bool:
        return not self.trials and self.kind == " "


class Row(NamedTuple):
    iteration: int
    restoring: bool
    objective: float  # unscaled, of the minimisation
    primal_error: float  # unscaled
    dual_error: float
    step: Step
    x: Floats  # of the problem as posed


#: An observer that returns True stops the solve.
Observer = Callable[[Row], bool | None]


class Monitor:
    def __init__(self, options: CommonOptions, observers: Sequence[Observer] = ()) -> None:
        self.observers = list(observers)
        self.iterations = 0
        self.notes: list[str] = []
        self.max_iter = options.max_iter
        #: Tools that read output_file, such as IDAES's homotopy, divide by the iteration count.
        self.min_iter = min(1, options.max_iter) if options.output_file else 0
        self._wall_deadline = time.perf_counter() + options.max_wall_time
        self._cpu_deadline = (
            time.process_time() + options.max_cpu_time if options.max_cpu_time < 1e20 else None
        )
        self._compiled_before = seconds_compiling()
        self._stop_asked = False

    def tell(self, row: Row) -> None:
        for observer in self.observers:
            self._stop_asked |= bool(observer(row))

    def note(self, fallback: str) -> None:
        if fallback not in self.notes:
            self.notes.append(fallback)

    def allow_another_try(self) -> bool:
        """If any iterations are left, it gets about twice as many as have been made."""
        self.max_iter = min(self.max_iter, 3 * self.iterations + 100)
        return self.iterations < self.max_iter

    def check_limits(self) -> None:
        """Raises `Stopped` unless there may be another iteration."""
        if self._stop_asked:
            raise Stopped(Status.CALLBACK)
        if self.iterations >= self.max_iter:
            raise Stopped(Status.ITERATION_LIMIT)
        self.check_time()

    def seconds_left(self) -> float:
        """On the clock, for libraries that have a time limit of their own."""
        return max(self._wall_deadline + self._excused() - time.perf_counter(), 0.0)

    def check_time(self) -> None:
        """For inner loops that may run long."""
        over = time.perf_counter() - self._wall_deadline
        if self._cpu_deadline is not None:  # this clock takes a system call
            over = max(over, time.process_time() - self._cpu_deadline)
        if over > 0 and over > self._excused():
            raise Stopped(Status.TIME_LIMIT)

    def _excused(self) -> float:
        """Compiling does not count against a limit."""
        return seconds_compiling() - self._compiled_before
