"""The directions in which each interval is differentiated, and the patterns that follow."""

import numpy as np

from pyomo_procopt._arrays import Bools, Floats, Ints
from pyomo_procopt.dynamic.shooting.wiring import Wiring
from pyomo_procopt.integrate.sensitivity import Seeds
from pyomo_procopt.integrate.system import System
from pyomo_procopt.linalg.sparse import Pattern


class Sparsity:
    """The banded Jacobian and the block-diagonal Hessian of Janka (2015), eqs. 2.16 and 2.18.

    `free` says which of the wiring's numbers are decisions. The rows are the listed `outputs`.
    """

    def __init__(self, system: System, wiring: Wiring, free: Bools, outputs: Ints) -> None:
        self.outputs, row = outputs, np.full(len(wiring.results) + 1, -1)
        row[outputs] = np.arange(len(outputs))
        rows = row[wiring.outputs]
        self.seeds, columns = directions_of(wiring, free)
        moves = _moves(system, wiring, self.seeds, columns.shape[1])
        interval, count = wiring.interval_of_segment(), wiring.outputs.shape[1]
        in_play = np.arange(columns.shape[1]) < self.seeds.active[:, None]
        present = moves[:, :, :count].transpose(0, 2, 1)[interval]
        present &= (rows >= 0)[:, :, None] & in_play[:, None, :]
        segment, result, direction = present.nonzero()
        self.jacobian = Pattern(rows[segment, result], columns[interval[segment], direction])
        self._slopes = np.flatnonzero(present)

        curved = np.logical_or.reduce(
            moves[:, :, np.unique(np.concatenate(system.program.hessian))], 2
        )
        present = curved[:, :, None] & curved[:, None, :] & np.tri(columns.shape[1], dtype=bool)
        block, first, second = present.nonzero()
        self.hessian = Pattern(columns[block, first], columns[block, second]).lower()
        self._curvatures = np.flatnonzero(present)

    def jacobian_entries(self, slopes: Floats) -> Floats:
        return slopes.take(self._slopes)

    def hessian_entries(self, curvatures: Floats) -> Floats:
        return curvatures.take(self._curvatures)


def directions_of(wiring: Wiring, free: Bools) -> tuple[Seeds, Ints]:
    """The seeds, and the input of the box that each interval's directions stand for."""
    states, inputs = np.full(wiring.states.shape, -1), np.full(wiring.inputs.shape, -1)
    active, lists, is_free = np.zeros(len(inputs), np.int64), [], free.tolist()
    for interval, sources in enumerate(wiring.states.tolist()):
        found: dict[int, int] = {}
        states[interval] = [found.setdefault(k, len(found)) if is_free[k] else -1 for k in sources]
        for segment in range(*wiring.segments[interval : interval + 2]):
            sources = wiring.inputs[segment].tolist()
            inputs[segment] = [
                found.setdefault(k, len(found)) if is_free[k] else -1 for k in sources
            ]
            active[segment] = len(found)
        lists.append(list(found))
    width = int(active.max())
    columns = np.array([own + [-1] * (width - len(own)) for own in lists], np.int64)
    return Seeds(states, inputs, active), columns


def _moves(system: System, wiring: Wiring, seeds: Seeds, width: int) -> Bools:
    """For each interval and direction, the leaves that it can move."""
    count = system.n_states + system.size
    moves = np.zeros((len(seeds.states), width, count + system.n_inputs), bool)
    owners = np.arange(len(seeds.states)), wiring.interval_of_segment()
    for table, intervals, first in zip(
        (seeds.states, seeds.inputs), owners, (0, count), strict=True
    ):
        used = np.flatnonzero((table >= 0).any(axis=0))
        for k, reach in zip(used, system.influence(first + used), strict=True):
            seeded = table[:, k] >= 0
            moves[intervals[seeded], table[seeded, k]] |= reach
    return moves
