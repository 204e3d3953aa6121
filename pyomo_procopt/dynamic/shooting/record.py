"""What shooting leaves on a ContinuousSet: the solution between points comes by integration."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.dynamic.record import Curve, values_of
from pyomo_procopt.dynamic.shooting.box import Intervals
from pyomo_procopt.dynamic.simulate_controls import Table

SCHEME = "MULTIPLE-SHOOTING"


@dataclass
class ShootingRecord:
    box: Intervals
    #: The member at the first time of each control and of all data, with its shape.
    controls: list[tuple[Any, str]]
    data: list[Any]
    #: The members of the model's equations that the box has replaced.
    replaced: list[Any]
    #: For each column of (x, v) that is an Integral, its piece on each interval.
    pieces: dict[int, list[Any]]
    _dense: list[Any] = field(default_factory=list, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_dense": []}

    def times(self) -> Floats:
        return self.box.wiring.times.copy()

    def curve(self, members: dict[float, Any]) -> Curve:
        """What the integrator does not compute, such as an Expression, gets straight lines."""
        wiring, (first, second, *_) = self.box.wiring, members.values()
        for column, output in enumerate(wiring.outputs[0].tolist()):
            if output >= 0 and wiring.results[output] is second:
                return self._integrated(column, values_of(members))
        shape = next((shape for member, shape in self.controls if member is first), "linear")
        if shape == "linear" and not any(member is first for member in self.data):
            return Table(wiring.times, values_of(members), linear=True)
        return Table(wiring.times[1:], values_of(members)[1:])

    def load_integrals(self, table: Floats) -> None:
        """From the values of (x, v) at every point of a simulation."""
        for column, pieces in self.pieces.items():
            rises = np.diff(table[self.box.wiring.segments, column]).tolist()
            for piece, rise in zip(pieces, rises, strict=True):
                piece.set_value(rise)

    def _integrated(self, column: int, values: Floats) -> Curve:
        numbers, times = self.box.present_numbers(), self.box.wiring.times
        if not self._dense or (self._dense[0] != numbers).any():
            self._dense[:] = numbers, self.box.dense()
        integrator = self._dense[1]
        if column >= integrator.system.n_states:
            values[0] = np.nan  # the model may have no equation for it at the first time

        def curve(at: Floats) -> Floats:
            between = integrator.at(at, consistent=column >= integrator.system.n_states)[:, column]
            nearest = np.minimum(times.searchsorted(at), len(times) - 1)
            on_grid = (times[nearest] == at) & ~np.isnan(values[nearest])
            return np.where(on_grid, values[nearest], between)

        return curve
