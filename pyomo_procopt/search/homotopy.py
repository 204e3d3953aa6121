"""One homotopy of a user's model: what is checked, what is left in the model, what is told."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.methods.result import Status, Stopped
from pyomo_procopt.search import naming
from pyomo_procopt.search.continuation import Continuation, State
from pyomo_procopt.search.local import (
    LocalSolver,
    Solved,
    assign,
    free_variables,
    preserved,
    values_of,
)


@dataclass(frozen=True)
class Homotopy:
    """How ``homotopy`` ended."""

    #: Whether the model is converged at the targets.
    converged: bool
    message: str
    #: The share of the distance to the targets that was covered, from 0 to 1.
    progress: float
    #: The parameter values of each converged state on the way, by name; the model has the last.
    path: list[dict[str, float]]
    solves: int


def move(
    model: Any,
    targets: Any,
    ranges: Any,
    solver: LocalSolver,
    max_solves: int,
    write: Callable[[str], None],
) -> Homotopy:
    parameters, target, span = _checked(model, targets, ranges)
    variables, start = free_variables(model), values_of(parameters)
    nearest = _Nearest(start, target, span, [one.name for one in parameters], write)
    walk = Continuation(model, parameters, variables, solver, nearest)
    walk.most_solves, stop, end = max_solves, None, None
    with preserved([*parameters, *variables], "_value"):
        try:
            end = walk.solve(start, values_of(variables), None)
            if end and (start != target).any():
                end = walk.reach(end, target, span)
        except Stopped as stopped:
            stop, end = stopped.status, None
        except KeyboardInterrupt:
            stop, end = Status.INTERRUPTED, None
    state = end or nearest.state
    if state is None:
        message = (
            "The homotopy was interrupted."
            if stop
            else (f"The model does not converge where it is, so solve it first. {nearest.obstacle}")
        )
        return Homotopy(False, message, 0.0, [], walk.solves)
    assert state.solved is not None
    assert state.solved.solution is not None
    assign(parameters, state.p)
    state.solved.solution.load()
    path = [dict(zip(nearest.names, p.tolist(), strict=True)) for p in state.way.points()]
    arrived = bool((state.p == target).all())
    message = f"The targets were reached in {walk.solves} solves."
    if not arrived:
        message = nearest.shortfall(stop, max_solves)
    return Homotopy(arrived, message, nearest.progress(state.p), path, walk.solves)


def _checked(
    model: Any, targets: Any, ranges: Any
) -> tuple[list[Any], Floats, tuple[Floats, Floats]]:
    wishes = {
        id(member): (member, naming.admissible(member, wish))
        for member, wish in naming.settings(model, targets, "targets")
    }
    limits = {}
    for member, ends in naming.settings(model, ranges, "ranges") if ranges else ():
        if not (isinstance(ends, tuple | list) and len(ends) == 2):
            raise ValueError(f"the range of {member.name} is {ends!r}; give (lower, upper)")
        limits[id(member)] = [naming.admissible(member, end) for end in ends]
        wishes.setdefault(id(member), (member, float(member.value)))
    spans = []
    for member, wish in wishes.values():
        if naming.is_discrete(member):
            raise ValueError(f"{member.name} is discrete and cannot move by degrees; relax it")
        ends = [float(member.value), wish]
        lower, upper = limits.get(id(member), sorted(ends))
        if not lower <= min(ends) <= max(ends) <= upper:
            raise ValueError(
                f"the range of {member.name}, {lower:g} to {upper:g}, lacks its present value or "
                "its target; widen it"
            )
        spans.append((wish, lower, upper))
    target, lowers, uppers = np.array(spans, float).T
    return [member for member, _ in wishes.values()], target, (lowers, uppers)


class _Nearest:
    """Watches the solves for the converged state nearest to the target."""

    def __init__(
        self,
        start: Floats,
        target: Floats,
        span: tuple[Floats, Floats],
        names: list[str],
        write: Callable[[str], None],
    ) -> None:
        self._start, self._target, self.names, self._write = start, target, names, write
        self._scale = np.where(span[0] < span[1], span[1] - span[0], 1.0)
        self.state: State | None = None
        #: The message of the first solve that failed.
        self.obstacle = ""

    def __call__(self, p: Floats, solved: Solved, state: State | None) -> None:
        verdict = solved.status.name.lower().replace("_", " ")
        self._write(f"{self.progress(p):7.1%} {solved.iterations:4d}  {verdict:18} {self._at(p)}")
        if state is None:
            self.obstacle = self.obstacle or solved.message
        elif self.state is None or self.progress(p) > self.progress(self.state.p):
            self.state = state

    def progress(self, p: Floats) -> float:
        left, whole = (np.linalg.norm((self._target - q) / self._scale) for q in (p, self._start))
        return float(1 - left / whole) if whole else 1.0

    def shortfall(self, stop: Status | None, max_solves: int) -> str:
        assert self.state is not None
        cause = {
            None: "No way was found; give ranges that leave room for one, or other targets.",
            Status.INTERRUPTED: "It was interrupted.",
        }.get(stop, f"It used up max_solves={max_solves}; raise that, or give other targets.")
        obstacle = f" The first step that failed reported: {self.obstacle}" * bool(self.obstacle)
        return (
            f"The homotopy came {self.progress(self.state.p):.1%} of the way, and the model is "
            f"converged at {self._at(self.state.p)}. {cause}{obstacle}"
        )

    def _at(self, p: Floats) -> str:
        shown = [f"{name} = {number:.6g}" for name, number in zip(self.names[:6], p, strict=False)]
        return ", ".join(shown) + " and more" * (len(p) > len(shown))
