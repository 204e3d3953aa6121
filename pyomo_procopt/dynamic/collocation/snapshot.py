"""A solution detached from its mesh: to start another mesh from, and to compare with it."""

from itertools import pairwise

import numpy as np
from pyomo.core import value

from pyomo_procopt._arrays import Floats
from pyomo_procopt.dynamic.collocation.transform import Collocated
from pyomo_procopt.dynamic.expressions import integrand
from pyomo_procopt.dynamic.record import Curve, values_of
from pyomo_procopt.dynamic.timeline import Key, Series


class Snapshot:
    """The curves of all variables, and the Integrals' shares of each element."""

    def __init__(self, applied: Collocated) -> None:
        mesh, record, structure = applied.mesh, applied.record, applied.structure
        self.boundaries, self.points = mesh.boundaries, record.times()
        self.curves: dict[Key, Curve] = {}
        for key, series in structure.timeline.variables.items():
            if len(series.members) == len(mesh.points):
                members = {t: series.members[t] for t in mesh.points}
                shape = "state" if series in structure.rates else record.control_shape(members)
                self.curves[key] = record.interpolant(self.points, values_of(members), shape)
        self.states: list[Series] = [s for s in structure.rates if s.key in self.curves]
        lengths, weights = np.diff(mesh.boundaries), np.array(mesh.scheme.weights)
        self.shares: dict[str, Floats] = {}
        for member, _ in structure.integrands:
            integral, index = member.parent_component(), member.index()
            samples = [
                [value(integrand(integral, index, t), exception=False) for t in mesh.nodes(k)[1:]]
                for k in mesh.elements
            ]
            self.shares[member.name] = lengths * (np.array(samples, dtype=float) @ weights)

    def start(self, applied: Collocated) -> None:
        """Give the free variables of another discretisation of the model these values."""
        for key, series in applied.structure.timeline.variables.items():
            if key in self.curves:
                values = self.curves[key](np.array(list(series.members), dtype=float))
                for member, level in zip(series.members.values(), values.tolist(), strict=True):
                    if not member.fixed and level == level:
                        lower, upper = member.bounds
                        level = level if lower is None else max(level, lower)
                        level = level if upper is None else min(level, upper)
                        member.set_value(level, skip_validation=True)


def halved(boundaries: list[float]) -> list[float]:
    return [boundaries[0], *(t for a, b in pairwise(boundaries) for t in ((a + b) / 2, b))]


def differences(coarse: Snapshot, fine: Snapshot, floor: float) -> tuple[float, str, Floats]:
    """How far a solution is from the one on its halved mesh.

    Returns the largest difference in a state or running Integral, the name of what has it, and
    for each coarse element the largest difference that arises inside it. A difference is relative
    to ``floor`` plus the quantity's largest magnitude.
    """
    elements = len(coarse.boundaries) - 1
    starts = np.array(coarse.boundaries[:-1], dtype=float)
    inside = fine.points[1:].reshape(elements, -1)
    at = np.column_stack([starts, inside]).ravel()
    gaps: dict[str, Floats] = {}
    for state in coarse.states:
        better = fine.curves[state.key](at)
        gap = (better - coarse.curves[state.key](at)) / (floor + np.abs(better).max())
        gaps[state.name] = gap.reshape(elements, -1)
    for name, shares in coarse.shares.items():
        better = fine.shares[name].reshape(elements, 2).sum(axis=1)
        running = np.append(0, np.cumsum(better - shares)) / (floor + np.abs(better).sum())
        gaps[name] = np.column_stack([running[:-1], running[1:]])
    largest, worst, local = 0.0, "", np.zeros(elements)
    for name, gap in gaps.items():
        gap = np.nan_to_num(gap)
        local = np.maximum(local, np.abs(gap - gap[:, :1]).max(axis=1))
        if np.abs(gap).max() > largest:
            largest, worst = float(np.abs(gap).max()), name
    return largest, worst, local
