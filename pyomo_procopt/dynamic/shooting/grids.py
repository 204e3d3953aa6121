"""The grids for shooting, for the controls and for the path constraints."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from pyomo_procopt._arrays import Ints
from pyomo_procopt.dynamic.dae import Dae
from pyomo_procopt.dynamic.errors import DaeError
from pyomo_procopt.dynamic.grid import merge, subdivide
from pyomo_procopt.dynamic.shooting.options import Options
from pyomo_procopt.dynamic.simulate_data import with_switches


class Grids(NamedTuple):
    """`points` has all times; path constraints hold at each. The others are places in it."""

    points: list[float]
    nodes: Ints
    controls: Ints

    @staticmethod
    def of(dae: Dae, options: Options) -> "Grids":
        points = list(dae.wrt)
        ends = [points[0], points[-1]]
        nodes = _times(ends, options.intervals, "intervals")
        controls = _times(ends, options.control_intervals, "control_intervals") or nodes
        path = _times(ends, options.path_intervals, "path_intervals")
        points = with_switches(dae, merge(points, nodes + controls + path, "intervals"))
        numbers = np.arange(len(points))
        places = (
            np.interp(grid, points, numbers).round().astype(int) for grid in (nodes, controls)
        )
        return Grids(points, *map(np.unique, places))

    def pieces(self) -> tuple[Ints, Ints]:
        """For each segment, the nearest points around it that are nodes or end a control interval.

        An interval takes its controls from these, and so shares none with another interval, even
        if a control interval spans both (Janka 2015, Remark 2.3).
        """
        cuts = np.union1d(self.nodes, self.controls)
        piece = cuts.searchsorted(np.arange(1, len(self.points)))
        return cuts[piece - 1], cuts[piece]


def _times(ends: list[float], given: Any, option: str) -> list[float]:
    if given is None:
        return []
    if isinstance(given, int):
        return subdivide(ends, given)
    if not isinstance(given, Iterable):
        raise DaeError(f"{option}={given!r} must be a number of intervals or a list of times")
    return merge(ends, given, option)
