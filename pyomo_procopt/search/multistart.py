"""Local solves from many starts: Hokenmaier (2013), section 5.2.

Every start is first solved cold. Those that fail are then reached by homotopy from checkpoints,
the converged states found so far (5.2.2), nearest first (5.2.1). They go in rounds of a fixed
size, so that workers can share them and the result does not depend on how many there are.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.methods.result import Status, Stopped
from pyomo_procopt.model.problem import ModelProblem
from pyomo_procopt.search import sampling
from pyomo_procopt.search.checkpoint_file import CheckpointFile
from pyomo_procopt.search.dispatch import Dispatcher
from pyomo_procopt.search.ledger import Ledger
from pyomo_procopt.search.local import LocalSolver, values_of
from pyomo_procopt.search.options import MultistartOptions
from pyomo_procopt.search.starts import Record, Start, StartJob

_ROUND = 8


class Multistart:
    def __init__(
        self,
        problem: ModelProblem,
        options: MultistartOptions,
        solver: LocalSolver,
        settings: Mapping[str, Any],
    ) -> None:
        """`settings` are all that a checkpoint has to agree in, besides the model."""
        self._problem, self._options, variables = problem, options, problem.variables
        self._columns = columns = sampling.search_columns(problem, options.variables)
        ranges = (problem.x_upper - problem.x_lower)[: len(variables)]
        shares = sampling.unit_points(len(columns), options)
        points = problem.x_lower[columns] + shares * ranges[columns]
        self._discrete = np.array([not variable.is_continuous() for variable in variables], bool)
        points[:, self._discrete[columns]] = points[:, self._discrete[columns]].round()
        self._ranges = ranges[columns]
        self.ledger = Ledger(problem.sense, ranges, options.distinct_tol)
        self.notes: list[str] = []

        base, self._file = values_of(variables), None
        if options.checkpoint_file:
            sampled = sorted(variables[k].name for k in columns)
            self._file = CheckpointFile(
                options.checkpoint_file, problem, {**settings, "variables": sampled}
            )
            base, self._saved = self._file.open(base)
        self.points = np.vstack([base[columns], points])
        self._job = StartJob(
            root=problem.model.model(),
            model=problem.model,
            variables=variables,
            constraint_count=len(problem.constraints),
            base=base,
            columns=columns,
            solver=solver,
            homotopy_solves=options.homotopy_solves,
            initialize=options.initialize or None,
        )

    def run(self, deadline: float, observer: Callable[[Record], Any]) -> Status | None:
        """Returns what stopped the search early. An observer that returns True stops it."""
        self._observer = observer
        self._cut_short: Record | None = None
        if self._file is not None and self._saved:
            self.notes.append(f"{len(self._saved)} results were read from the checkpoint file.")
            for key in sorted(self._saved):
                self.ledger.add(key, self._saved[key])
        with Dispatcher(self._job, self._options.executor, deadline) as self._dispatcher:
            try:
                self._solve(enumerate(map(Start, range(len(self.points)), self.points)))
                if self._has_states():
                    self._reach_failed_starts()
            except Stopped as stopped:
                return stopped.status
            except KeyboardInterrupt:
                return Status.INTERRUPTED
            finally:
                if self._file is not None:
                    self._file.save(self.ledger.records)
                    self.notes += filter(None, [self._file.trouble])
                if self._cut_short is not None:
                    self.ledger.add(max(self.ledger.records, default=-1) + 1, self._cut_short)
                self.ledger.close()
                self.notes += self._dispatcher.notes
        return None

    def _reach_failed_starts(self) -> None:
        records, key = self.ledger.records, len(self.points)
        failed = [k for k in range(1, key) if not records[k].status.solved]
        checkpoints = _Checkpoints(self.points[failed] / self._ranges, failed)
        fresh = [self._state(records[k]) for k in self.ledger.optima if k < key] or [
            np.nan_to_num(self._job.base)
        ]
        while checkpoints.has_starts():
            for state in fresh:
                checkpoints.add(state, state[self._columns] / self._ranges)
            starts = [Start(k, self.points[k], origin) for k, origin in checkpoints.take(_ROUND)]
            keys = range(key, key + len(starts))
            self._solve(zip(keys, starts, strict=True))
            fresh = [x for k in keys if (x := records[k].reached) is not None]
            fresh += [self._state(records[k]) for k in keys if k in self.ledger.optima]
            key += len(starts)

    def _solve(self, starts: Iterable[tuple[int, Start]]) -> None:
        open_starts = {key: start for key, start in starts if key not in self.ledger.records}
        for key, record in self._dispatcher.run(open_starts.items()):
            if record is None:
                number, _, origin = open_starts[key]
                record = Record(number, Status.STALLED, "This start kills the worker that runs it.")
                record.by_homotopy = origin is not None
            if record.status is Status.INTERRUPTED or (
                record.status is Status.TIME_LIMIT and self._dispatcher.is_late()
            ):
                self._cut_short = record  # never saved, so that a later run repeats it
                raise Stopped(record.status)
            self.ledger.add(key, record)
            if self._file is not None:
                self._file.save_if_due(self.ledger.records)
            if self._observer(record):
                raise Stopped(Status.CALLBACK)

    def _has_states(self) -> bool:
        """Whether the equations can be met with the search variables held, as a homotopy needs."""
        problem = self._problem
        states = np.count_nonzero(problem.x_lower < problem.x_upper) - len(self._columns)
        equations = np.count_nonzero(problem.c_lower == problem.c_upper)
        own = len(problem.definitions.rows)
        return bool(self._options.homotopy_solves and own < equations <= states) and (
            not self._discrete.any()
        )

    @staticmethod
    def _state(record: Record) -> Floats:
        assert record.vectors is not None
        return record.vectors.x


class _Checkpoints:
    """For each start that is left, the nearest converged state. No other state is kept."""

    def __init__(self, places: Floats, numbers: list[int]) -> None:
        self._places, self._numbers = places, numbers
        self._distance, self._left = np.full(len(numbers), np.inf), np.ones(len(numbers), bool)
        self._origins: dict[int, Floats] = {}

    def has_starts(self) -> bool:
        return bool(self._left.any())

    def add(self, state: Floats, place: Floats) -> None:
        distance = np.linalg.norm(self._places - place, axis=1)
        nearer = (self._left & (distance < self._distance)).nonzero()[0]
        self._distance[nearer] = distance[nearer]
        self._origins.update(dict.fromkeys(nearer.tolist(), state))

    def take(self, count: int) -> list[tuple[int, Floats]]:
        left = self._left.nonzero()[0]
        chosen = left[np.argsort(self._distance[left], kind="stable")[:count]]
        self._left[chosen] = False
        return [(self._numbers[k], self._origins.pop(k)) for k in chosen.tolist()]
