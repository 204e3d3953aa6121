"""The solution between grid points."""

from typing import Any

import numpy as np
from pyomo.core import Expression, Param, Reference, Var
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.dae import ContinuousSet

from pyomo_procopt._wording import listed
from pyomo_procopt.dynamic.collocation.record import record_of_pyomo
from pyomo_procopt.dynamic.errors import DaeError
from pyomo_procopt.dynamic.record import attached, values_of
from pyomo_procopt.dynamic.timeline import as_tuple, is_discretised, positions

_SLICE = "a slice such as m.u['feed', :]"


class Trajectory:
    """A function of time, for a number or an array.

    ``name`` says what it shows and ``axis`` names the ContinuousSet. ``times`` are the grid's
    points, and ``values``, ``lower`` and ``upper`` the solution and its bounds there. A missing
    bound is infinite.
    """

    def __init__(self, name: str, time: Any, members: dict[float, Any]) -> None:
        record = attached(time) or record_of_pyomo(time)
        self.name, self.axis = name, time.name
        self.times = record.times()
        self.values = values_of(members)
        bounds = [getattr(member, "bounds", (None, None)) for member in members.values()]
        self.lower = np.array([-np.inf if b[0] is None else b[0] for b in bounds], dtype=float)
        self.upper = np.array([np.inf if b[1] is None else b[1] for b in bounds], dtype=float)
        if np.isnan(self.values).all():
            raise DaeError(f"{name} has no values; solve the model first")
        self._curve = record.curve(members)

    def __call__(self, times: Any) -> Any:
        at = np.asarray(times, dtype=float)
        first, last = self.times[0], self.times[-1]
        slack = 1e-9 * (last - first)
        outside = ~((at >= first - slack) & (at <= last + slack))
        if outside.any():
            raise DaeError(
                f"{self.name}: the time {at[outside].flat[0]} is outside the horizon; "
                f"ask for times in [{first}, {last}]"
            )
        found = self._curve(np.clip(at.ravel(), first, last))
        return found.reshape(at.shape) if at.ndim else float(found[0])

    def __repr__(self) -> str:
        return f"<trajectory of {self.name} on [{self.times[0]:g}, {self.times[-1]:g}]>"


def trajectory(variable: Any) -> Trajectory:
    """The solution as a function of time: ``trajectory(m.x)(0.37)``.

    ``variable`` is a Var, Expression or Param indexed by a discretised ContinuousSet alone, or a
    slice that leaves only that set open, such as ``m.u["feed", :]`` or ``m.state[:].c``. The
    function keeps the values that the model has now.
    """
    name, component, time = _resolve(variable)
    if component.dim() > 1:
        sets = listed(s.name for s in component.index_set().subsets())
        raise DaeError(f"{name} is indexed by {sets}; choose one curve with {_SLICE}")
    return Trajectory(name, time, {t: _member(component, t, name) for t in time})


def trajectories(variable: Any) -> list[Trajectory]:
    """A trajectory for each combination of the indices other than the time."""
    name, component, time = _resolve(variable)
    if component.dim() == 1:
        return [trajectory(variable)]
    at, found = positions(component, time)[0], []
    for index in component.index_set():
        if index[at] == time.first():
            head, tail = index[:at], index[at + 1 :]
            label = f"{name}[{','.join(map(str, (*head, ':', *tail)))}]"
            if isinstance(variable, IndexedComponent_slice):
                label = ",".join(map(str, head + tail))
            members = {t: _member(component, (*head, t, *tail), name) for t in time}
            found.append(Trajectory(label, time, members))
    return found


def _resolve(variable: Any) -> tuple[str, Any, Any]:
    """The name, the indexed component and the ContinuousSet that an argument stands for."""
    if isinstance(variable, IndexedComponent_slice):
        name = str(variable).replace("'", "").replace(" ", "")
        if next(iter(variable), None) is None:
            raise DaeError(f"{name} selects nothing; check its indices")
        component = Reference(variable)
    else:
        name, component = getattr(variable, "name", repr(variable)), variable
    is_numeric = isinstance(component, Var | Expression | Param)
    factors = component.index_set().subsets() if is_numeric and component.is_indexed() else ()
    sets = [s for s in factors if isinstance(s, ContinuousSet)]
    if not sets:
        raise DaeError(
            f"{name} is not a Var, Expression or Param indexed by a ContinuousSet; give a whole "
            f"variable such as m.x, or {_SLICE}"
        )
    if len(sets) > 1:
        names = listed(s.name for s in sets)
        raise DaeError(f"{name} runs along several sets ({names}); leave one open, with {_SLICE}")
    if not is_discretised(sets[0]):
        raise DaeError(f"{sets[0].name} is not discretised; transform and solve the model first")
    return name, component, sets[0]


def _member(component: Any, index: Any, name: str) -> Any:
    try:
        return component[index]
    except (KeyError, ValueError):
        raise DaeError(
            f"{name} is not defined at {', '.join(map(str, as_tuple(index)))}; "
            "give it a rule that covers every time"
        ) from None
