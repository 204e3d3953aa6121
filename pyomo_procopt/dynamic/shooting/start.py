"""Starting values for the nodes, by simulation."""

import logging
from typing import Any

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.dynamic.dae import Dae
from pyomo_procopt.dynamic.errors import DaeError
from pyomo_procopt.dynamic.expressions import leaves
from pyomo_procopt.dynamic.shooting.box import Intervals
from pyomo_procopt.dynamic.simulate_flow import Flow, level, limits
from pyomo_procopt.dynamic.simulate_start import Start
from pyomo_procopt.dynamic.timeline import Timeline

logger = logging.getLogger(__name__)

_RUNAWAY = 1e10  # times the largest value that the model gives its states

Values = list[tuple[Any, float]]


def starting_values(
    box: Intervals,
    dae: Dae,
    flow: Flow,
    timeline: Timeline,
    levels: dict[int, float],
    simulated: bool,
) -> Values:
    """Values for the variables at the first time and for the box's outputs.

    If the simulation fails, or if none is wanted, the nodes keep the model's values, or take those
    of the first time. Only the rest is then integrated, each interval from its own node.
    """
    wiring, integrator = box.wiring, box.arrange()
    try:
        box.prepare()
        start = Start(dae, flow, timeline, levels)
        integrator.inputs[0] = [start.value(one) for one in flow.inputs]
        start.load(integrator)
    except DaeError as error:
        logger.warning("the shooting nodes keep the model's values, because %s", error)
        return []
    box.typical = integrator.guesses[0].copy()
    integrator.guesses[1:] = box.typical
    count, first_states = len(dae.states), integrator.states[0].copy()
    known = [wiring.variables[k] for k in wiring.states[0, :count]]
    known += _determined_at_first(dae, timeline, wiring.first_results)
    numbers = np.append(first_states[:count], box.typical).tolist()
    values = [(v, number) for v, number in zip(known, numbers, strict=True) if v is not None]
    values += [(one, start.value(one)) for one in filter(start.determines, dae.parameters)]
    replaced = {id(variable): number for variable, number in values}
    point = np.array([replaced.get(id(v), level(v)) for v in wiring.variables], float)
    lower, upper = limits(wiring.results)
    nodes = wiring.outputs[wiring.segments[1:-1] - 1, :count]
    own = np.array([wiring.results[k].value for k in nodes.ravel()], float).reshape(nodes.shape)
    own = np.clip(np.where(np.isnan(own), first_states[:count], own), lower[nodes], upper[nodes])
    if simulated:
        size = np.abs(np.append(own, first_states)).max(initial=1.0)
        found = _propagated(box, point, lower, upper, _RUNAWAY * size)
        if not isinstance(found, str):
            return values + found
        logger.warning("the shooting nodes keep the model's values, because %s", found)
    lower[nodes] = upper[nodes] = point[wiring.states[1:, :count]] = own
    values += zip([wiring.results[k] for k in nodes.ravel()], own.ravel().tolist(), strict=True)
    for stage in box.propagate(point, lower, upper):
        if not isinstance(stage, ArithmeticError):
            values += zip([wiring.results[k] for k in stage[0]], stage[1].tolist(), strict=True)
    return values


def _determined_at_first(dae: Dae, timeline: Timeline, variables: list[Any]) -> list[Any]:
    """None for those whose equation skips the first time: no solve would update their value."""
    found = (timeline.constraints.get(equation.key or ()) for equation in dae.equations)
    members = [series.members.get(dae.wrt.first()) for series in found if series]
    active = [member for member in members if member is not None and member.active]
    if len(active) == len(members):
        return variables
    held = {id(leaf) for member in active for leaf in leaves(member.expr, dae.wrt)}
    return [variable if id(variable) in held else None for variable in variables]


def _propagated(
    box: Intervals, point: Floats, lower: Floats, upper: Floats, largest: float
) -> Values | str:
    """The outputs of a simulation within the bounds, or why it is of no use."""
    values, results = Values(), box.wiring.results
    is_state = np.zeros(len(results), bool)
    is_state[box.wiring.outputs[:, : len(box.dynamics.names.states)]] = True
    for stage in box.propagate(point, lower, upper):
        if isinstance(stage, ArithmeticError):
            return str(stage)
        outputs, numbers = stage
        if len(box.wiring.states) > 1:
            for k in outputs[is_state[outputs] & (np.abs(numbers) > largest)]:
                return f"{results[k].name} exceeds {largest:.0e} in a simulation"
        values += zip([results[k] for k in outputs.tolist()], numbers.tolist(), strict=True)
    return values
