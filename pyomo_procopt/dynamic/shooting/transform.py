"""The multiple shooting transformation: the structured NLP of Janka (2015), eq. 2.13."""

import logging
from dataclasses import dataclass
from functools import partial
from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.common.modeling import unique_component_name
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core import Block, Constraint, Expression, Var, quicksum, value

from pyomo_procopt._wording import listed
from pyomo_procopt.dynamic.analysis import analyse
from pyomo_procopt.dynamic.checkpoint import Checkpoint
from pyomo_procopt.dynamic.dae import Dae, Signal
from pyomo_procopt.dynamic.errors import DaeError
from pyomo_procopt.dynamic.grid import extend
from pyomo_procopt.dynamic.record import attach
from pyomo_procopt.dynamic.shooting import constraints
from pyomo_procopt.dynamic.shooting.box import Dynamics, Intervals
from pyomo_procopt.dynamic.shooting.grids import Grids
from pyomo_procopt.dynamic.shooting.guard import Guard
from pyomo_procopt.dynamic.shooting.options import Options
from pyomo_procopt.dynamic.shooting.record import SCHEME, ShootingRecord
from pyomo_procopt.dynamic.shooting.start import starting_values
from pyomo_procopt.dynamic.shooting.wiring import wire
from pyomo_procopt.dynamic.simulate_data import data_members
from pyomo_procopt.dynamic.simulate_flow import Flow, Ramp, level
from pyomo_procopt.dynamic.simulate_jumps import refuse_jumps
from pyomo_procopt.dynamic.timeline import Key, Timeline, undiscretised_set

logger = logging.getLogger(__name__)


@dataclass
class Shot:
    """A transformation that has been applied. ``checkpoint.restore()`` takes it back."""

    grids: Grids
    timeline: Timeline
    #: The variable of each state at every point, whether or not the model declares it.
    states: dict[Key, list[Any]]
    block: Any
    record: ShootingRecord
    checkpoint: Checkpoint


def shoot(model: Any, options: Options, dae: Dae | None = None) -> Shot:
    """Transform a model in place. If this raises, the model is as it was.

    `dae` may be the model's own with more states, algebraic variables and equations, such as
    sensitivities. A state whose key is not in the model gets variables in the new block, and starts
    fixed if its symbol is fixed. Other unknowns that are not in the model stay inside the box.
    """
    time = undiscretised_set(model, options.wrt)
    with PauseGC():
        dae = dae or analyse(model, time, options.controls)
        grids = Grids.of(dae, options)
        with Checkpoint(model, time) as checkpoint:
            given = list(time)
            timeline = extend(model, time, grids.points, options.controls)
            _warn_of_fixed_controls(dae, timeline, given)
            return _Writer(dae, grids, timeline, options, checkpoint).write()


def _warn_of_fixed_controls(dae: Dae, timeline: Timeline, given: list[float]) -> None:
    controls = (timeline.variables[control.key] for control in dae.controls)
    fixed = [u.name for u in controls if all(t in u.members and u.members[t].fixed for t in given)]
    if fixed:
        logger.warning(
            "%s: listed in controls, and so free at the new times, but still fixed at the old "
            "ones; unfix it to optimise it, or leave it out of controls to keep it fixed",
            listed(fixed),
        )


class _Writer:
    def __init__(
        self, dae: Dae, grids: Grids, timeline: Timeline, options: Options, checkpoint: Checkpoint
    ) -> None:
        self.dae, self.grids, self.timeline = dae, grids, timeline
        self.options, self.checkpoint = options, checkpoint
        self.block = Block(concrete=True)
        name = unique_component_name(timeline.model, f"{dae.wrt.local_name}_shooting")
        timeline.model.add_component(name, self.block)
        self.shapes = self._shapes()
        self.ramps = {
            id(u.symbol): Ramp(dae.time) for u in dae.controls if self.shapes[u.key] == "linear"
        }
        self.flow = Flow(dae, {key: ramp.formula for key, ramp in self.ramps.items()})
        params = {id(signal.symbol) for signal in dae.data if signal.key in timeline.params}
        variables = {id(one) for one in self.flow.inputs if one.is_variable_type()} - params
        refuse_jumps(dae, self.flow, variables, "shooting")

    def write(self) -> Shot:
        dae, flow, grids, options = self.dae, self.flow, self.grids, self.options
        guard = Guard(dae, self.timeline)
        states, sources, pieces = self._states(), self._sources(), self._integrals()
        self._tie_controls()
        starts = [[members[k] for k in grids.nodes[:-1]] for members in states.values()]
        starts += [[0.0] * (len(grids.nodes) - 1) for _ in dae.integrals]
        inputs = [sources.get(id(one), [one] * (len(grids.points) - 1)) for one in flow.inputs]
        outputs, labels = self._outputs(states, pieces)
        wiring = wire(grids, starts, inputs, outputs, (len(flow.x), len(flow.v)))
        if not wiring.variables:
            raise DaeError("the model has no state, control or parameter; solve it as it is")
        places = zip(*(part.tolist() for part in (wiring.outputs >= 0).nonzero()), strict=True)
        times = list(map(str, grids.points[1:]))
        names = [f"{labels[column]} at {times[segment]}" for segment, column in places]
        tolerances = flow.tolerances(self.timeline, options.rtol, options.atol)
        dynamics = Dynamics(flow.equations, flow.names, tolerances, options.threads)
        box = Intervals(dynamics, wiring, names, guard)
        self.block.intervals = ExternalGreyBoxBlock(concrete=True)
        self.block.intervals.set_external_model(box, wiring.variables, wiring.results)

        levels = {key: _level(row[0]) for key, row in sources.items()}
        simulated = options.initialize == "simulate"
        self._assign(starting_values(box, dae, flow, self.timeline, levels, simulated))
        record = self._record(box, pieces)
        return Shot(grids, self.timeline, states, self.block, record, self.checkpoint)

    def _shapes(self) -> dict[Key, str]:
        shapes: dict[Key, str] = {}
        for control, shape in zip(self.options.controls, self.options.control_shape, strict=True):
            for series in self.timeline.series_of(control):
                if shapes.setdefault(series.key, shape) != shape:
                    raise DaeError(f"{series.name} is in controls with two shapes; list it once")
        return shapes

    def _members(self, key: Key) -> list[Any]:
        series = self.timeline.variables.get(key)
        return [series.members.get(t) if series else None for t in self.grids.points]

    def _everywhere(self, signal: Signal) -> list[Any]:
        members = self._members(signal.key)
        if any(member is None for member in members):
            raise DaeError(f"{signal.name} does not exist at every time; index it by the whole set")
        return members

    def _states(self) -> dict[Key, list[Any]]:
        points, known = self.grids.points, self.timeline.variables
        if hidden := [state for state in self.dae.states if state.key not in known]:
            self.block.state = Var([state.name for state in hidden], self.dae.wrt)
        for state in hidden:
            if state.symbol.fixed:
                self.block.state[state.name, points[0]].fix(state.symbol.value)
        return {
            state.key: self._everywhere(state)
            if state.key in known
            else [self.block.state[state.name, t] for t in points]
            for state in self.dae.states
        }

    def _sources(self) -> dict[int, list[Any]]:
        """What each input symbol stands for on each segment, by ``id``."""
        dae, points, (begins, ends) = self.dae, self.grids.points, self.grids.pieces()
        sources = {id(s.symbol): data_members(dae, s, self.timeline, points) for s in dae.data}
        for control in dae.controls:
            members, ramp = self._everywhere(control), self.ramps.get(id(control.symbol))
            sources[id(control.symbol)] = [members[k] for k in (begins if ramp else ends)]
            if ramp:
                parts = ([row[k] for k in at] for row in (members, points) for at in (begins, ends))
                sources.update(zip(map(id, ramp.parts), parts, strict=True))
        return sources

    def _integrals(self) -> dict[int, list[Any]]:
        """Make each Integral the sum of one variable per interval."""
        integrals, count = self.dae.integrals, len(self.grids.nodes) - 1
        self.block.integral = Var([q.name for q in integrals], range(count))
        pieces = {}
        for column, q in enumerate(integrals, len(self.dae.states)):
            pieces[column] = [self.block.integral[q.name, k] for k in range(count)]
            self.checkpoint.on_restore(partial(q.integral.set_value, q.integral.expr))
            q.integral.set_value(quicksum(pieces[column]))
        return pieces

    def _outputs(
        self, states: dict[Key, list[Any]], pieces: dict[int, list[Any]]
    ) -> tuple[dict[int, list[Any]], dict[int, str]]:
        """The variables and the name of each column of (x, v) that the model shows."""
        dae, nx = self.dae, len(self.flow.x)
        outputs = dict(enumerate(states.values()))
        for column, own in pieces.items():
            outputs[column] = [None] * len(self.grids.points)
            for node, piece in zip(self.grids.nodes[1:], own, strict=True):
                outputs[column][node] = piece
        elsewhere = {signal.key for signal in (*dae.states, *dae.controls, *dae.data)}
        for column, state in enumerate(dae.states, nx):
            if state.rate_key not in elsewhere:
                outputs[column] = self._members(state.rate_key)
        outputs.update((k, self._members(z.key)) for k, z in enumerate(dae.algebraics, 2 * nx))
        own_names = self.flow.names.unknowns
        names = own_names[:nx] + [f"d/dt {name}" for name in own_names[:nx]] + own_names[nx:]
        return outputs, dict(enumerate(names))

    def _tie_controls(self) -> None:
        rows, values = {}, []
        for control in self.dae.controls:
            members = self._members(control.key)
            for k, equal in constraints.ties(self.grids, members, self.shapes[control.key]).items():
                rows[control.name, self.grids.points[k]] = members[k] == equal
                values.append((members[k], value(equal, exception=False)))
        self.block.control = Constraint(list(rows), rule=rows)
        self._assign([pair for pair in values if pair[1] is not None])

    def _assign(self, values: list[tuple[Any, float]]) -> None:
        values = [pair for pair in values if not pair[0].fixed]
        self.checkpoint.on_restore(partial(_restore, [(v, v._value, v._stale) for v, _ in values]))
        for variable, number in values:
            variable.set_value(number, skip_validation=True)

    def _record(self, box: Intervals, pieces: dict[int, list[Any]]) -> ShootingRecord:
        """Take out what the box replaces, and mark the model as discretised."""
        dae, timeline, first = self.dae, self.timeline, self.grids.points[0]
        constant = {key for key, shape in self.shapes.items() if shape == "constant"}
        replaced = constraints.replaced_equations(dae, timeline)
        replaced += constraints.repeated_path(dae, timeline, self.grids, constant)
        self.checkpoint.on_restore(lambda: [member.activate() for member in replaced])
        for member in replaced:
            member.deactivate()
        for derivative in timeline.derivatives:
            if all(s is dae.wrt for s in derivative.get_continuousset_list()):
                self._reclassify(derivative, Var)
        for integral in timeline.integrals:
            if integral.get_continuousset() is dae.wrt:
                self._reclassify(integral, Expression)
        tables = timeline.variables | timeline.params
        controls = [(tables[u.key].members[first], self.shapes[u.key]) for u in dae.controls]
        data = [tables[signal.key].members.get(first) for signal in dae.data]
        record = ShootingRecord(box, controls, data, replaced, pieces)
        dae.wrt._fe = [self.grids.points[k] for k in self.grids.nodes]
        attach(dae.wrt, SCHEME, record)
        return record

    def _reclassify(self, component: Any, ctype: type) -> None:
        block, before = component.parent_block(), component.ctype
        block.reclassify_component_type(component, ctype)
        self.checkpoint.on_restore(lambda: block.reclassify_component_type(component, before))


def _level(source: Any) -> float:
    return source if isinstance(source, int | float) else level(source)


def _restore(saved: list[tuple[Any, Any, int]]) -> None:
    for variable, number, stale in saved:
        variable._value, variable._stale = number, stale
