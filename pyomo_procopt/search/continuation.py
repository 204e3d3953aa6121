"""From a converged state to other parameter values: Hokenmaier (2013), 2.1.1, 5.1 and 5.2.3."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.methods.result import Status, Stopped
from pyomo_procopt.search.grid_search import Node, find_way
from pyomo_procopt.search.local import LocalSolver, Solved, assign, assign_solution, values_of


class Steps(NamedTuple):
    """Shares of the way."""

    first: float
    least: float
    most: float


STRAIGHT = Steps(first=0.125, least=1e-3, most=0.25)
_PIECES = 1, 2, 4, 8, 16, 32
#: A step that needs more iterations than this is better halved; after fewer, the next is doubled.
_MOST_ITERATIONS, _FEW_ITERATIONS = 50, 10
#: A correction this large, relatively, may have changed branches. It is believed of short steps.
_JUMP, _SHORT = 0.5, 1 / 64
#: How far guesses for another branch lie from a turning point, relatively.
_LEAPS = 0.5, 1.5, 4.0, 12.0


class OutOfSolves(Stopped):
    """A continuation has used up its `most_solves`."""


class State(NamedTuple):
    """A converged state, and the way that led to it."""

    p: Floats
    x: Floats
    way: "Way"
    solved: Solved | None = None


class Way(NamedTuple):
    end: Floats
    before: "Way | None" = None

    def points(self) -> list[Floats]:
        found, way = [self.end], self.before
        while way is not None:
            found.append(way.end)
            way = way.before
        return found[::-1]


class Continuation:
    """Moves a model's `parameters`, and with them its `variables`; the caller puts both back.

    Raises `Stopped` at a limit or an interrupt.
    """

    def __init__(
        self,
        model: Any,
        parameters: Sequence[Any],
        variables: Sequence[Any],
        solver: LocalSolver,
        observer: Callable[[Floats, Solved, State | None], None] = lambda *_: None,
    ) -> None:
        self._model, self._parameters, self._variables = model, parameters, variables
        self._solver, self._observer = solver, observer
        self._latest: State | None = None
        self.solves, self.most_solves = 0, math.inf
        #: What the last solve reported.
        self.last: Solved

    def solve(self, p: Floats, guess: Floats, origin: State | None, **limits: Any) -> State | None:
        if self.solves >= self.most_solves:
            raise OutOfSolves(Status.ITERATION_LIMIT)
        assign(self._parameters, p)
        assign(self._variables, guess)
        warm = origin is not None and origin is self._latest
        self.last = solved = self._solver(self._model, warm, **limits)
        self.solves += 1
        if solved.status is Status.INTERRUPTED:
            raise Stopped(solved.status)
        self._latest = None
        if solved.status.solved and solved.solution is not None:
            assign_solution(solved.solution)
            way = Way(p, origin.way if origin else None)
            self._latest = State(p, values_of(self._variables), way, solved)
        self._observer(p, solved, self._latest)
        return self._latest

    def reach(
        self, state: State, target: Floats, ranges: tuple[Floats, Floats] | None = None
    ) -> State | None:
        """Straight, or else round by ever finer grids, which span the `ranges`."""
        if reached := self.follow(state, target, STRAIGHT, may_leap=True):
            return reached
        lower, upper = ranges or (np.minimum(state.p, target), np.maximum(state.p, target))
        for pieces in _PIECES if np.count_nonzero(lower < upper) > 1 else ():
            if pieces * np.count_nonzero(state.p != target) > self.most_solves - self.solves:
                break
            axes = [
                _axis(*ends, pieces) for ends in zip(state.p, target, lower, upper, strict=True)
            ]
            if reached := self._go_round(state, target, axes, min(1.0, pieces * STRAIGHT.most)):
                return reached
        return None

    def follow(
        self, state: State, target: Floats, steps: Steps, may_leap: bool = False
    ) -> State | None:
        """Along the straight line, with a secant predictor and the solver as corrector."""
        origin, done, step = state.p, 0.0, steps.first
        slope = heading = np.zeros(len(state.x))
        may_grow = True
        while done < 1 and step >= steps.least:
            step = min(step, 1 - done)
            p = target if done + step >= 1 else origin + (done + step) * (target - origin)
            guess = state.x + step * slope
            new = self._correct(p, guess, state)
            if new is None and may_leap and step <= _SHORT:
                new, may_leap = self._leap(p, state, heading), False
                if new is not None:
                    state, slope, done, may_leap = new, 0.0 * slope, done + step, True
                    step = steps.first
                    continue
            may_halve = step > _SHORT and step / 2 >= steps.least
            if new is None or (may_halve and _jumped(guess, new.x)):
                # After a jump the secant points anywhere, so a second failure does without it.
                step, slope, may_grow = step / 2, slope * may_grow, False
                continue
            slope = heading = np.nan_to_num(new.x - state.x) / step
            state, done = new, done + step
            if may_grow and self.last.iterations <= _FEW_ITERATIONS:
                step = min(2 * step, steps.most)
            step, may_grow = max(step, steps.least), True
        return state if done >= 1 else None

    def _correct(self, p: Floats, guess: Floats, origin: State) -> State | None:
        return self.solve(p, guess, origin, max_iter=_MOST_ITERATIONS, second_try=False)

    def _leap(self, p: Floats, state: State, heading: Floats) -> State | None:
        """At a turning point the parameters turn back while the variables keep their `heading`,
        so that is where the next branch lies, as when a reactor ignites."""
        speed = np.abs(heading / (1 + np.abs(np.nan_to_num(state.x)))).max(initial=0.0)
        for length in _LEAPS if speed else ():
            if new := self._correct(p, state.x + length / speed * heading, state):
                return new
        return None

    def _go_round(
        self, state: State, target: Floats, axes: list[Floats], step: float
    ) -> State | None:
        """An edge is given up after two halvings of `step`, since a finer grid tries again."""

        def node_of(p: Floats) -> Node:
            return tuple(int(axis.searchsorted(at)) for axis, at in zip(axes, p, strict=True))

        def cross(origin: State, node: Node) -> State | None:
            p = np.array([axis[k] for axis, k in zip(axes, node, strict=True)])
            return self.follow(origin, p, Steps(step, step / 4, step))

        return find_way(list(map(len, axes)), node_of(state.p), node_of(target), state, cross)


def _axis(old: float, new: float, lower: float, upper: float, pieces: int) -> Floats:
    """The stretch from old to new, and those beyond it, each in equal pieces."""
    first, last = sorted((old, new))
    stretches = (lower, first), (first, last), (last, upper)
    return np.unique([np.linspace(*ends, pieces + 1) for ends in stretches])


def _jumped(guess: Floats, x: Floats) -> bool:
    return bool((np.abs(x - guess) > _JUMP * (1 + np.maximum(np.abs(x), np.abs(guess)))).any())
