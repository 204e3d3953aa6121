"""Integrates many intervals of one system, and differentiates the results."""

from typing import NamedTuple

import numpy as np

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt.integrate import lu, radau, steps
from pyomo_procopt.integrate.sensitivity import Derivatives, Seeds, differentiate
from pyomo_procopt.integrate.stepping import complete, integrate
from pyomo_procopt.integrate.steps import BEGIN, END, HEAD, SEGMENT, Accuracy, Steps, Task
from pyomo_procopt.integrate.system import System
from pyomo_procopt.integrate.workers import Crew, Worker

_FEWEST_STEPS = 16  # over the whole horizon, so that a pulse in it is not stepped over
_MOST_STEPS, _MOST_NUMBERS = 200_000, 1 << 27  # in the record of one interval
_NEWTON_ERROR = 1e-11  # relative; an optimiser must not see it as noise


class Tolerances(NamedTuple):
    relative: float
    absolute: Floats  # per unknown; for a rate, that of its state
    between: bool = False  # whether they also hold between steps, for `Integrator.at`


class Failure(ArithmeticError):
    """An interval could not be integrated beyond `time`, where it had these `states`.

    `cause` is an outcome from `steps`. With UNDEFINED, `culprit` is an equation; with DIVERGED or
    INACCURATE, it is an unknown.
    """

    def __init__(
        self, cause: int, interval: int, time: float, states: Floats, culprit: int
    ) -> None:
        super().__init__(cause, interval, time, states, culprit)
        self.cause, self.interval, self.time = cause, interval, time
        self.states, self.culprit = states, culprit


class Integrator:
    """Interval i has the segments `segments[i]:segments[i + 1]`, whose ends are in `times`.

    Fill in `states`, `inputs` and `guesses`, and call `run`. Results, derivatives and dense output
    all belong to the last run.
    """

    def __init__(
        self,
        system: System,
        times: Floats,
        segments: Ints,
        tolerances: Tolerances,
        threads: int | None = None,
    ) -> None:
        self.system, self.times, self._crew = system, times, Crew(system, threads)
        nx, n, count = system.n_states, system.size, len(segments) - 1
        self.states, self.guesses = np.zeros((count, nx)), np.zeros((count, n))
        self.inputs = np.zeros((len(times) - 1, system.n_inputs))
        #: v at the start of each interval; x and v at the end of each segment.
        self.starts, self.ends = np.zeros((count, n)), np.zeros((len(times) - 1, nx + n))
        spans = np.column_stack((times[:-1], times[1:]))
        given = segments, spans, self.states, self.inputs, self.guesses
        self._task = Task(
            *given, self.starts, self.ends, np.zeros((count, 3), np.int64), np.zeros(count)
        )
        self._all = np.arange(count)
        relative, absolute, between = tolerances
        longest = float(times[-1] - times[0]) / _FEWEST_STEPS
        newton = min(_NEWTON_ERROR / relative, 1e-2)
        self._accuracy = Accuracy(float(relative), absolute, newton, longest, between)
        room = np.append(0, (8 + 4 * np.diff(segments) + 2 * _FEWEST_STEPS // count).cumsum())
        rows = np.empty((room[-1], HEAD + nx + n + radau.STAGES * n))
        self._log = Steps(rows, room, np.zeros(count, np.int64), np.zeros(count, np.int64))

    @property
    def n_steps(self) -> int:
        return int(self._log.counts.sum())

    def run(self, interval: int | None = None) -> Floats:
        """Integrate one interval or all, and return `ends`. Raises `Failure`."""
        waiting = self._all if interval is None else self._all[interval : interval + 1]
        outcomes = self._task.outcomes[:, 0]
        while len(waiting):
            outcomes[waiting] = steps.WAITING
            self._crew.run("values", self._integrate, waiting)
            waiting = waiting[outcomes[waiting] != steps.DONE]
            if len(failed := waiting[outcomes[waiting] > steps.NO_ROOM]):
                raise self._failure(failed[0])
            if len(full := waiting[outcomes[waiting] == steps.OUT_OF_STEPS]):
                self._enlarge(full, 4 * self._log.counts[full])
        return self.ends

    def jacobian(self, seeds: Seeds) -> Floats:
        """The derivatives of `ends`, with the directions along a third axis."""
        return self._differentiate(seeds, self.ends[:0]).slopes

    def hessian(self, seeds: Seeds, weights: Floats) -> Floats:
        """For each interval, the second derivatives of the sum of `weights * ends`."""
        halves = self._differentiate(seeds, weights).curvatures
        return halves + halves.transpose(0, 2, 1)

    def at(self, times: Floats, consistent: bool = True) -> Floats:
        """x and v at any times; at the end of a segment, they belong to that segment.

        x lies on the collocation polynomial. v solves the equations there, if it is to be
        `consistent`, and is interpolated otherwise.
        """
        nx, n, rows = self.system.n_states, self.system.size, self._log.rows
        taken = self._taken()
        segments = rows[taken, SEGMENT].astype(np.int64)
        segment = np.clip(self.times.searchsorted(times) - 1, 0, len(self.times) - 2)
        offset = times - self.times[segment]
        # Complex numbers sort by their real part first.
        step = (segments + 1j * rows[taken, END]).searchsorted(segment + 1j * offset)
        step = taken[np.minimum(step, segments.searchsorted(segment, "right") - 1)]
        h = rows[step, END] - rows[step, BEGIN]
        fraction = (offset - rows[step, BEGIN]) / h
        x, v = rows[step, HEAD : HEAD + nx], np.zeros((len(times), n))
        rises, values = h[:, None] * radau.integrated_basis(fraction), radau.basis(fraction)
        for j in range(radau.STAGES):
            stage = rows[step, HEAD + nx + n + j :: radau.STAGES]
            x += rises[:, j, None] * stage[:, :nx]
            v += values[:, j, None] * stage
        if consistent:
            self._complete(np.column_stack((segment, offset)), x, v)
        return np.hstack((x, v))

    def settle(self) -> bool:
        """Make the first interval's guess consistent with its states, if that is possible."""
        return self._complete(np.zeros((1, 2)), self.states[:1], self.guesses[:1])

    def forget(self) -> None:
        """Let the next run choose its steps afresh."""
        self._log.reusable[:] = 0

    def halve_steps(self) -> None:
        """Let the next run take two steps for each of the last."""
        self._enlarge(self._all, 2 * self._log.counts + 8)
        rows, room, counts, reusable = self._log
        tail = HEAD + self.system.n_states + self.system.size
        for first, count in zip(room, counts, strict=False):
            own = rows[first : first + 2 * count]
            own[:] = own[:count].repeat(2, axis=0)
            for half, nodes in enumerate((radau.NODES / 2, (1 + radau.NODES) / 2)):
                stages = own[half::2, tail:].reshape(count, -1, radau.STAGES)
                own[half::2, tail:] = (stages @ radau.basis(nodes).T).reshape(count, -1)
            own[::2, END] = own[1::2, BEGIN] = 0.5 * (own[::2, BEGIN] + own[::2, END])
        reusable[:] = 2 * counts

    def _complete(self, places: Floats, x: Floats, v: Floats) -> bool:
        worker, task = self._crew.first, self._task._replace(starts=np.empty_like(v[:1]))
        complete(places, x, v, worker.host.machine, worker.newton, self._accuracy, task)
        worker.host.reraise()
        return bool((places[:, 0] >= 0).all())

    def _taken(self) -> Ints:
        _, room, counts, _ = self._log
        return np.arange(counts.sum()) + (room[:-1] - counts.cumsum() + counts).repeat(counts)

    def _integrate(self, worker: Worker, intervals: Ints) -> None:
        machine, task = worker.host.machine, self._task
        integrate(intervals, machine, worker.newton, worker.point, self._accuracy, task, self._log)
        if (task.outcomes[intervals, 0] == steps.NO_ROOM).any():
            worker.newton = worker.newton._replace(lu=worker.newton.lu.enlarged())

    def _differentiate(self, seeds: Seeds, weights: Floats) -> Derivatives:
        width, second = int(seeds.active.max()), len(weights) > 0
        out = Derivatives(
            np.zeros((*self.ends.shape, width)),
            weights,
            np.empty((len(self._log.rows) if second else 1, radau.STAGES * self.system.size)),
            np.zeros((len(self._all) * second, width, width)),
        )

        def job(worker: Worker, intervals: Ints) -> int:
            work = worker.linearisation
            if work is None or work.states.shape[1] != width:
                work = self.system.linearisation(width)
            given = self._task, self._log, seeds, out
            while (
                outcome := differentiate(intervals, worker.host.machine, work, *given)
            ) == lu.NO_ROOM:
                work = work._replace(lu=work.lu.enlarged())
                out.curvatures[intervals if second else []] = 0.0
            worker.linearisation = work
            return outcome

        if lu.SINGULAR in self._crew.run("hessian" if second else "jacobian", job, self._all):
            out.slopes[:] = out.curvatures[:] = np.nan
        return out

    def _enlarge(self, intervals: Ints, wanted: Ints) -> None:
        old, taken = self._log, self._taken()
        sizes = np.diff(old.room)
        most = min(_MOST_STEPS, _MOST_NUMBERS // old.rows.shape[1])
        for interval in intervals[
            old.counts[intervals] >= most + 4 * np.diff(self._task.segments)[intervals]
        ]:
            old.reusable[interval] = 0
            raise self._failure(interval, steps.OUT_OF_STEPS)
        sizes[intervals] = np.maximum(sizes[intervals], wanted)
        room = np.append(0, sizes.cumsum())
        self._log = old._replace(rows=np.empty((room[-1], old.rows.shape[1])), room=room)
        self._log.rows[self._taken()] = old.rows[taken]

    def _failure(self, interval: int, cause: int | None = None) -> Failure:
        outcome, segment, culprit = self._task.outcomes[interval].tolist()
        states = self.ends[segment, : self.system.n_states].copy()
        time = float(self._task.reached[interval])
        return Failure(cause or outcome, int(interval), time, states, culprit)
