"""A model solved at many parameter values, each from its neighbour's solution."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import value
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt.methods.result import Status, Stopped
from pyomo_procopt.report.sweep_table import SweepTable
from pyomo_procopt.search import naming
from pyomo_procopt.search.continuation import Continuation, OutOfSolves, State, Steps, Way
from pyomo_procopt.search.dispatch import Dispatcher
from pyomo_procopt.search.local import LocalSolver, assign, free_variables, preserved, values_of

_MOST_POINTS, _MOST_CELLS = 1_000_000, 20_000_000
#: The way to the head of a chain may be long, and should stay on the branch of the model's point.
_TO_THE_HEAD = Steps(first=1.0, least=1 / 16, most=1.0)
_OWN_COLUMNS = "status", "objective", "iterations", "message"


class Line(NamedTuple):
    status: str
    message: str
    iterations: int = 0
    numbers: list[float] | None = None  # the objective and the outputs, if it was solved


class Sweep:
    def __init__(self, model: Any, parameters: Any, outputs: Any, as_grid: bool) -> None:
        pairs = naming.settings(model, parameters, "parameters")
        self._model, self._parameters = model, [member for member, _ in pairs]
        self._variables = free_variables(model)
        self._outputs = _outputs(model, self._variables if outputs is None else outputs)
        self._names = [_column(member.name) for member in self._parameters]
        for name in self._names:
            self._outputs.pop(name, None)
        most = min(_MOST_POINTS, _MOST_CELLS // (len(pairs) + len(self._outputs) + 4))
        axes = [_axis(member, given, most) for member, given in pairs]
        self._points, self._order = _grid(axes, most) if as_grid else _zipped(axes, self._names)

    def run(
        self,
        solver: LocalSolver,
        executor: Any,
        length: int | None,
        homotopy_solves: int,
        write: Callable[[str], None],
    ) -> SweepTable:
        """The chains do not depend on the executor, so neither does the result."""
        points, order = self._points, self._order
        length = length or math.ceil(math.sqrt(len(points)))
        chains = [order[first : first + length] for first in range(0, len(order), length)]
        job = _ChainJob(
            self._model.model(),
            self._model,
            self._parameters,
            self._variables,
            list(self._outputs.values()),
            solver,
            homotopy_solves,
        )
        lines: dict[int, Line] = {}
        notes, lost = ["The sweep was interrupted."], Line("failed", "This chain kills its worker.")
        with contextlib.suppress(KeyboardInterrupt, Stopped):
            job.anchor()
            with Dispatcher(job, executor, math.inf) as dispatcher:
                for key, found in dispatcher.run(enumerate(points[chain] for chain in chains)):
                    found = [lost] * len(chains[key]) if found is None else found
                    lines.update(zip(chains[key].tolist(), found, strict=False))
                    write(f"{len(lines)} of {len(points)} points are done.")
                    if len(found) < len(chains[key]):
                        raise KeyboardInterrupt
                notes = dispatcher.notes
        return self._table(lines, notes)

    def _table(self, lines: dict[int, Line], notes: list[str]) -> SweepTable:
        columns = [*self._names, "status", "objective", *self._outputs, "iterations", "message"]
        rows, blank, solved = [], [math.nan] * (1 + len(self._outputs)), 0
        for k, point in enumerate(self._points.tolist()):
            status, message, iterations, numbers = lines.get(k, Line("not run", ""))
            cells = *point, status, *(numbers or blank), iterations, message
            rows.append(dict(zip(columns, cells, strict=True)))
            solved += numbers is not None
        message = " ".join([f"{solved} of {len(rows)} points were solved.", *notes])
        return SweepTable(columns, rows, solved == len(rows), message)


@dataclass
class _ChainJob:
    root: Any  # keeps the parents of `model` alive in a worker
    model: Any
    parameters: list[Any]
    variables: list[Any]
    outputs: list[Any]
    solver: LocalSolver
    homotopy_solves: int
    #: The solution at the model's own parameter values, where every chain begins.
    origin: State | None = None

    def anchor(self) -> None:
        p, x = values_of(self.parameters), values_of(self.variables)
        with self._walking() as walk:
            if state := walk.solve(p, x, None):
                self.origin = state._replace(solved=None)

    def __call__(self, points: Floats, seconds: float) -> list[Line]:
        """After an interrupt, the lines so far."""
        lines: list[Line] = []
        state, cold = self.origin, values_of(self.variables)
        with self._walking() as walk, contextlib.suppress(KeyboardInterrupt, Stopped):
            for p in points:
                try:
                    reached, line = self._visit(walk, p, state, cold, is_head=not lines)
                except Stopped:
                    raise
                except Exception as error:  # noqa: BLE001  (the user's functions may raise anything)
                    reached, line = None, Line("failed", f"{type(error).__name__}: {error}")
                state = reached or state
                lines.append(line)
        return lines

    def _visit(
        self, walk: Continuation, p: Floats, state: State | None, cold: Floats, is_head: bool
    ) -> tuple[State | None, Line]:
        if state is not None and any(map(naming.is_discrete, self.parameters)):
            cold, state = state.x, None
        walk.most_solves, reached = math.inf, None
        if state is not None and is_head and self.homotopy_solves:
            reached = walk.follow(state, p, _TO_THE_HEAD)
        reached = reached or walk.solve(p, cold if state is None else state.x, state)
        solved = walk.last
        if reached is None and state is not None:
            walk.most_solves = walk.solves + self.homotopy_solves
            with contextlib.suppress(OutOfSolves):
                reached = walk.reach(state._replace(way=Way(state.p)), p)
        if reached is None:
            return None, Line(_word(solved.status), solved.message, solved.iterations)
        solved = walk.last
        assign(self.variables, reached.x)
        numbers = [_number(one) for one in (solved.objective, *self.outputs)]
        return reached, Line(_word(solved.status), solved.message, solved.iterations, numbers)

    @contextlib.contextmanager
    def _walking(self) -> Iterator[Continuation]:
        with preserved([*self.parameters, *self.variables], "_value"):
            yield Continuation(self.model, self.parameters, self.variables, self.solver)


def _word(status: Status) -> str:
    return status.name.lower().replace("_", " ")


def _number(output: Any) -> float:
    try:
        return float(value(output, exception=False))
    except (TypeError, ValueError, ArithmeticError):
        return math.nan


def _column(name: str) -> str:
    """A component may be called like one of the table's own columns."""
    return f"model.{name}" if name in _OWN_COLUMNS else name


def _outputs(model: Any, given: Any) -> dict[str, Any]:
    if isinstance(given, Mapping):
        found = {str(label): naming.component(model, one) for label, one in given.items()}
    else:
        listed = given if isinstance(given, list | tuple) else [given]
        for one in listed:
            if getattr(type(one), "is_expression_type", None) and not hasattr(one, "model"):
                raise ValueError(
                    f"the output {one!s:.80} has no name; give outputs as {{'label': expression}}"
                )
        found = {member.name: member for one in listed for member in naming.members(model, one)}
    for name, output in found.items():
        if not getattr(output, "is_numeric_type", bool)() or output.is_indexed():
            raise ValueError(f"the output {name} is not a number; give a variable or an expression")
        for leaf in (*identify_variables(output), *identify_mutable_parameters(output)):
            if hasattr(leaf, "model"):
                naming.members(model, leaf)  # refuses that of another model
    return {_column(name): output for name, output in found.items()}


def _axis(member: Any, given: Any, most: int) -> Floats:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise ValueError(f"the values of {member.name} are {given!r}; give a list of numbers")
    listed = [one for one, _ in zip(given, range(most + 1), strict=False)]
    if not 0 < len(listed) <= most:
        raise ValueError(f"{member.name} has no values or too many; give between 1 and {most}")
    return np.array([naming.admissible(member, one) for one in listed])


def _grid(axes: list[Floats], most: int) -> tuple[Floats, Ints]:
    """All combinations, the last axis fastest; and an order that snakes through neighbours."""
    if (count := math.prod(map(len, axes))) > most:
        raise ValueError(
            f"a sweep of {count} points is too large; give at most {most}, or fewer outputs"
        )
    points, order = np.empty((1, 0)), np.zeros(1, np.int64)
    for axis in axes:
        points = np.column_stack([points.repeat(len(axis), axis=0), np.tile(axis, len(points))])
        rows = order[:, None] * len(axis) + np.arange(len(axis))
        rows[1::2] = rows[1::2, ::-1]
        order = rows.ravel()
    return points, order


def _zipped(axes: list[Floats], names: list[str]) -> tuple[Floats, Ints]:
    for name, axis in zip(names, axes, strict=True):
        if len(axis) != len(axes[0]):
            raise ValueError(
                f"{name} has {len(axis)} values and {names[0]} has {len(axes[0])}; "
                "combine='zip' needs equally many"
            )
    return np.column_stack(axes), np.arange(len(axes[0]))
