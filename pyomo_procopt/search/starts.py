"""One start of a global search, as a worker runs it."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Var

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt.methods.result import Status, Stopped
from pyomo_procopt.model.components import collect
from pyomo_procopt.search.continuation import Continuation, OutOfSolves
from pyomo_procopt.search.local import (
    LocalSolver,
    Solved,
    assign,
    preserved,
    values_of,
)

#: Begins the message of a start that ended in an exception.
RAISED = "The start raised "


class Start(NamedTuple):
    number: int  # 0 is the model's own point
    point: Floats  # of the search variables
    #: A converged state from which to reach the point by homotopy; None for a cold start.
    origin: Floats | None = None


class Vectors(NamedTuple):
    """Over the model's own variables and constraints."""

    x: Floats
    y: Floats
    z_lower: Floats
    z_upper: Floats


@dataclasses.dataclass
class Record:
    """How a start ended."""

    start: int
    status: Status
    message: str
    iterations: int = 0
    objective: float | None = None
    violation: float = math.inf
    feasible: bool = False
    by_homotopy: bool = False
    #: Dropped once it is clear that they will not be reported.
    vectors: Vectors | None = None
    #: The converged state at the start, if a homotopy led there.
    reached: Floats | None = None
    #: The key of the earlier record that found the same optimum.
    same_as: int | None = None


@dataclasses.dataclass
class StartJob:
    root: Any  # keeps the parents of `model` alive in a worker
    model: Any
    variables: list[Any]
    constraint_count: int
    base: Floats  # the values from which cold starts differ in the `columns`
    columns: Ints
    solver: LocalSolver
    homotopy_solves: int
    initialize: Callable[[Any], Any] | None

    def __call__(self, start: Start, seconds: float) -> Record:
        """A fault at the model's own point reaches the caller, as in a single solve."""
        deadline = time.perf_counter() + seconds

        def solver(model: Any, warm: bool = False, **limits: Any) -> Solved:
            if (left := deadline - time.perf_counter()) <= 0:
                raise Stopped(Status.TIME_LIMIT)
            return self.solver(model, warm, max_wall_time=left, **limits)

        only_these = start.origin is None and self.initialize is None
        moved = self.variables if only_these else list(self.root.component_data_objects(Var))
        with preserved(moved, "_value"):
            try:
                record = self._run(start, solver)
            except Stopped as stopped:
                record = Record(start.number, stopped.status, "The start was cut short.")
            except Exception as error:
                if start.number == 0:
                    raise
                message = f"{RAISED}{type(error).__name__}: {error}"
                record = Record(start.number, Status.UNDEFINED_AT_START, message)
        record.by_homotopy = start.origin is not None
        return record

    def _run(self, start: Start, solver: LocalSolver) -> Record:
        x, reached = self.base.copy(), None
        x[self.columns] = start.point
        if start.origin is not None:
            if (reached := self._reach(start.origin, start.point, solver)) is None:
                return Record(start.number, Status.STALLED, "No homotopy reached this start.")
            x = reached
        assign(self.variables, x)
        if self.initialize is not None and start.number and start.origin is None:
            self._initialize(self.initialize)
        solved = solver(self.model)
        figures = solved.iterations, solved.objective, solved.violation, solved.feasible
        record = Record(start.number, solved.status, solved.message, *figures, reached=reached)
        if solved.solution is not None:
            result, n = solved.solution.result, len(x)
            y, z_lower, z_upper = result.multipliers
            record.vectors = Vectors(
                result.x[:n], y[: self.constraint_count], z_lower[:n], z_upper[:n]
            )
        return record

    def _initialize(self, function: Callable[[Any], Any]) -> None:
        """Whatever the function fixes or frees is put back, since all starts solve one problem."""
        everything = list(self.root.component_data_objects(Var))
        with preserved(everything, "_fixed"):
            function(self.model)

    def _reach(self, origin: Floats, point: Floats, solver: LocalSolver) -> Floats | None:
        """Simulate the equations alone, with the search variables as their parameters."""
        design = [self.variables[k] for k in self.columns]
        states = [self.variables[k] for k in np.delete(np.arange(len(origin)), self.columns)]
        found = collect(self.model)
        idle = [*found.objectives, *(one for one in found.constraints if not one.equality)]
        walk = Continuation(self.model, design, states, solver)
        walk.most_solves = self.homotopy_solves
        with preserved(design, "_fixed"), preserved(idle, "_active"):
            for variable in design:
                variable._fixed = True
            for one in idle:
                one._active = False
            with contextlib.suppress(OutOfSolves):
                state = walk.solve(origin[self.columns], np.delete(origin, self.columns), None)
                if state and walk.reach(state, point):
                    return values_of(self.variables)
        return None
