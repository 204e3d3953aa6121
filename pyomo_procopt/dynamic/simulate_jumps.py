"""Finds equations that jump at a time which depends on the solution.

An integrator gets across such a jump, but derivatives of its steps miss that the time of the
jump moves. They would be wrong, and an optimiser would take a wrong point for the optimum.
Kinks do no such harm.
"""

from collections.abc import Container

import numpy as np

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt.dynamic.dae import Dae
from pyomo_procopt.dynamic.errors import DaeError
from pyomo_procopt.dynamic.simulate_flow import Flow, level
from pyomo_procopt.tape import ops
from pyomo_procopt.tape.folding import arguments, evaluate, fold

_COMPARISONS = ops.LESS, ops.AT_MOST
_ROUNDINGS = ops.FLOOR, ops.CEIL
_SAMPLES, _MOST_SECANTS = 3, 60


def refuse_jumps(dae: Dae, flow: Flow, varying: Container[int], purpose: str) -> None:
    """Each comparison is tried both ways, at a few points where its two sides are equal.

    `varying` has the ``id`` of the inputs in which derivatives may be taken.
    """
    if np.isin(flow.equations.graph.nodes.op, _COMPARISONS + _ROUNDINGS).any():
        with np.errstate(all="ignore"):
            row = _Search(dae, flow, varying).jumping_equation()
        if row is not None:
            raise DaeError(
                f"{flow.names.equations[row]} may jump at a time that depends on the variables, "
                f"which {purpose} cannot follow. Make it continuous, for instance with a steep "
                "tanh in place of Expr_if, floor or ceil; or scale the time so that the jump "
                "falls on a fixed point"
            )


class _Search:
    def __init__(self, dae: Dae, flow: Flow, varying: Container[int]) -> None:
        time, cuts = dae.time, np.array([dae.wrt.first(), *dae.switches, dae.wrt.last()], float)
        #: A time in each phase, since a comparison may count in one of them only.
        self.times = np.resize((cuts[:-1] + cuts[1:]) / 2, max(_SAMPLES, len(cuts) - 1))
        self.graph, constants, numbers = flow.equations[:3]
        everything = [*flow.x, *flow.v, *flow.inputs, time]
        leaves = [everything[k] for k in numbers]
        self.typical = np.nan_to_num(np.array(list(map(level, leaves)), float), nan=1.0)
        self.folded = fold(self.graph, constants, self.typical, np.ones(len(leaves), bool))
        self.operations = (self.folded.kind > ops.DATA).nonzero()[0]
        self.is_time = np.array([leaf is time for leaf in leaves])
        self.is_solution = numbers < len(flow.x) + len(flow.v)
        self.is_decision = np.array([id(leaf) in varying for leaf in leaves])
        self.random = np.random.default_rng(0)

    def jumping_equation(self) -> int | None:
        kind = self.folded.kind
        for node in np.isin(kind, _COMPARISONS + _ROUNDINGS).nonzero()[0].tolist():
            below = self._inputs_below(node)
            moving = below[self.is_solution[below]]
            if not len(moving) and self.is_decision[below].any():
                moving = below[self.is_time[below]]
            for t in self.times if len(moving) else ():
                if len(rows := self._jumps(node, moving, t)):
                    return int(rows[0])
        return None

    def _inputs_below(self, node: int) -> Ints:
        seen, stack = {node}, [node]
        while stack:
            fresh = set(arguments(self.graph, self.folded, stack.pop()).tolist()) - seen
            seen |= fresh
            stack += fresh
        return np.isin(self.graph.inputs, list(seen)).nonzero()[0]

    def _jumps(self, node: int, moving: Ints, t: float) -> Ints:
        """The rows that differ on the two sides of a switch; if that is not found, anywhere."""
        spread = self.random.uniform(0.0, 0.1, len(self.typical))
        point = self.typical + spread * np.where(self.typical == 0.0, 1.0, self.typical)
        point[self.is_time] = t
        if self.folded.kind[node] in _COMPARISONS:
            for k in moving:
                if (found := self._on_switch(node, point.copy(), k)) is not None:
                    point = found
                    break
        values, roots = self._evaluate(point), self.folded.stand_in[self.graph.roots]
        one_way, own = values[roots], values[node]
        values[node] = 1.0 - own if self.folded.kind[node] in _COMPARISONS else own + 1.0
        evaluate(self.graph, self.folded, self.operations[self.operations > node])
        other_way = values[roots]
        scale = np.abs(one_way) + np.abs(other_way)
        return (np.abs(one_way - other_way) > 1e-9 * scale + 1e-14).nonzero()[0]

    def _on_switch(self, node: int, point: Floats, k: int) -> Floats | None:
        """Move one input by the secant method until the sides of a comparison are equal."""
        left, right = arguments(self.graph, self.folded, node)
        before, gap_before = point[k] * 1.01 or 0.01, np.nan
        for place in (before, *[None] * _MOST_SECANTS):
            trial = point.copy()
            trial[k] = point[k] if place is None else place
            values = self._evaluate(trial)
            gap = values[left] - values[right]
            if abs(gap) <= 1e-14 * (abs(values[left]) + abs(values[right]) + 1e-6):
                return trial
            if place is None and not np.isfinite(gap):
                point[k] = (point[k] + before) / 2
                continue
            if place is None:
                point[k] -= gap * (point[k] - before) / (gap - gap_before)
            before, gap_before = trial[k], gap
        return None

    def _evaluate(self, point: Floats) -> Floats:
        self.folded.values[self.graph.inputs] = point
        evaluate(self.graph, self.folded, self.operations)
        return self.folded.values
