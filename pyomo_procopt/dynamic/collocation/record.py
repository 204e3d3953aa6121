"""What collocation leaves on a ContinuousSet, and the piecewise polynomials that it implies."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core import Var, value
from pyomo.dae import DerivativeVar

from pyomo_procopt._arrays import Floats
from pyomo_procopt.dynamic.collocation.mesh import Mesh
from pyomo_procopt.dynamic.collocation.schemes import LEGENDRE, RADAU, basis
from pyomo_procopt.dynamic.record import Curve, values_of


@dataclass
class CollocationRecord:
    """States go through an element's start and its collocation points, other quantities through
    the collocation points alone, since they may jump with a control.
    """

    points: list[float]
    stride: int
    degree: int
    #: None if Pyomo made the discretisation.
    mesh: Mesh | None = None
    #: The differentiated Vars; of a Reference, the members at the first time.
    states: list[Any] = field(default_factory=list)
    #: The member of each control at the first time, with the control's shape.
    controls: list[tuple[Any, str]] = field(default_factory=list)

    def add_state(self, state: Any, position: int) -> None:
        if not state.is_reference():
            self.states.append(state)
        elif state.dim() == 1:
            self.states.append(state[self.points[0]])
        else:
            self.states += [v for index, v in state.items() if index[position] == self.points[0]]

    def times(self) -> Floats:
        if self.mesh is None or self.mesh.free_lengths is None:
            return np.array(self.points, dtype=float)
        return np.array([value(self.mesh.time_at(t)) for t in self.points], dtype=float)

    def curve(self, members: dict[float, Any]) -> Curve:
        return self.interpolant(self.times(), values_of(members), self.shape(members))

    def shape(self, members: dict[float, Any]) -> str:
        """``"state"``, or the shape of a control; what is neither is ``"free"``."""
        first = members[self.points[0]]
        owner = first.parent_component() if hasattr(first, "parent_component") else None
        is_state = any(s is first or s is owner for s in self.states)
        return self.control_shape(members, "state" if is_state else "free")

    def control_shape(self, members: dict[float, Any], default: str = "free") -> str:
        first = members[self.points[0]]
        return next((shape for member, shape in self.controls if member is first), default)

    def interpolant(self, times: Floats, values: Floats, shape: str) -> Curve:
        boundaries = times[:: self.stride]
        numbers = {
            "state": np.arange(self.degree + 1),
            "free": np.arange(1, self.degree + 1),
            "linear": np.array([0, self.stride]),
            "constant": np.array([self.stride]),
        }[shape]

        def curve(at: Floats) -> Floats:
            element = np.clip(np.searchsorted(boundaries, at) - 1, 0, len(boundaries) - 2)
            nodes = element[:, None] * self.stride + numbers
            between = (basis(times[nodes], at) * values[nodes]).sum(axis=1)
            nearest = np.minimum(np.searchsorted(times, at), len(times) - 1)
            on_grid = (times[nearest] == at) & ~np.isnan(values[nearest])
            return np.where(on_grid, values[nearest], between)

        return curve


class _StraightLines(CollocationRecord):
    def shape(self, members: dict[float, Any]) -> str:
        return "linear"


def record_of_pyomo(time: Any) -> CollocationRecord:
    """The record for a set that ``dae.collocation`` or ``dae.finite_difference`` discretised."""
    info, points = time.get_discretization_info(), list(time)
    if info["scheme"] in (RADAU, LEGENDRE):
        stride = info["ncp"] + (info["scheme"] == LEGENDRE)
        if points[::stride] == time.get_finite_elements():
            record = CollocationRecord(points, stride, info["ncp"])
            for variable in time.model().component_objects(Var):
                if isinstance(variable, DerivativeVar):
                    state = variable.get_state_var()
                    if any(s is time for s in variable.get_continuousset_list()):
                        record.add_state(state, state._contset[time])
            return record
    return _StraightLines(points, 1, 1)
