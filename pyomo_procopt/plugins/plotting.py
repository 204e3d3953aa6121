"""The public plot of a dynamic model's solution."""

from typing import Any

from pyomo.core import Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.dae import DerivativeVar

from pyomo_procopt._wording import listed
from pyomo_procopt.dynamic.errors import DaeError
from pyomo_procopt.dynamic.timeline import Timeline, continuous_sets, is_discretised
from pyomo_procopt.dynamic.trajectory import Trajectory, trajectories
from pyomo_procopt.report.plots import draw_trajectories

_MOST_PANELS = 16


def plot_trajectories(*variables: Any) -> Any:
    """Plot solutions over time with their bounds, and return the Matplotlib figure.

    Each argument makes a panel: a Var, Expression or Param, with a curve for each of its other
    indices; a slice such as ``m.u["feed", :]``; or a list of those. A model or block makes a
    panel for each of its variables that depends on time and is neither a derivative nor fixed.
    """
    panels: dict[str, list[Trajectory]] = {}
    for item in variables:
        if isinstance(item, BlockData):
            panels.update(_panels_of_block(item))
        else:
            parts = item if isinstance(item, list | tuple) else [item]
            curves = [curve for part in parts for curve in trajectories(part)]
            if curves:
                panels[", ".join(map(_label, parts))] = curves
    if not panels:
        raise DaeError("there is nothing to plot; give a solved model, or variables such as m.x")
    sets = list(dict.fromkeys(c.axis for curves in panels.values() for c in curves))
    if len(sets) > 1:
        raise DaeError(f"the variables run along different sets ({listed(sets)}); plot them apart")
    return draw_trajectories(panels, sets[0])


def _label(variable: Any) -> str:
    if isinstance(variable, IndexedComponent_slice):
        return str(variable).replace("'", "").replace(" ", "")
    units = variable.get_units() if isinstance(variable, Var) else None
    return variable.name if units is None else f"{variable.name} [{units}]"


def _panels_of_block(block: Any) -> dict[str, list[Trajectory]]:
    sets = continuous_sets(block.model())
    if len(sets) != 1:
        raise DaeError(
            f"the model has {len(sets)} ContinuousSets, not one; name what to plot, with slices "
            "such as m.c[:, 0.5]"
        )
    time = sets[0]
    if not is_discretised(time):
        raise DaeError(f"{time.name} is not discretised; transform and solve the model first")
    groups: dict[str, list[Any]] = {}
    for series in Timeline(block, time).variables.values():
        members = series.members.values()
        component = next(iter(members)).parent_component()
        varies = any(not member.fixed and member.value is not None for member in members)
        if varies and len(members) == len(time) and not isinstance(component, DerivativeVar):
            label, units = ".".join(name for name, _ in series.key), component.get_units()
            groups.setdefault(label if units is None else f"{label} [{units}]", []).append(series)
    if len(groups) > _MOST_PANELS:
        raise DaeError(
            f"{block.name} has {len(groups)} variables that depend on time, too many for one "
            f"figure; name those to plot, from {listed(groups)}"
        )
    return {
        label: [Trajectory(s.name, time, {t: s.members[t] for t in time}) for s in group]
        for label, group in groups.items()
    }
