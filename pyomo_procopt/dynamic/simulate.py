"""Solve a pyomo.dae model as an initial value problem."""

from numbers import Real
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyomo_procopt._arrays import Floats
from pyomo_procopt._wording import listed
from pyomo_procopt.dynamic.analysis import analyse
from pyomo_procopt.dynamic.checkpoint import Checkpoint
from pyomo_procopt.dynamic.collocation.options import count
from pyomo_procopt.dynamic.dae import Dae
from pyomo_procopt.dynamic.errors import DaeError
from pyomo_procopt.dynamic.grid import extend, merge, subdivide
from pyomo_procopt.dynamic.record import Curve, attached
from pyomo_procopt.dynamic.simulate_controls import (
    Table,
    chosen_controls,
    formula_curve,
    given_formula,
    given_table,
    own_table,
)
from pyomo_procopt.dynamic.simulate_data import data_members, with_switches
from pyomo_procopt.dynamic.simulate_flow import ATOL, RTOL, Flow, Ramp, level, tolerance
from pyomo_procopt.dynamic.simulate_grid import as_declared, time_set
from pyomo_procopt.dynamic.simulate_jumps import refuse_jumps
from pyomo_procopt.dynamic.simulate_result import Simulation, Source
from pyomo_procopt.dynamic.simulate_sensitivity import converged_slopes, scalars
from pyomo_procopt.dynamic.simulate_start import Start
from pyomo_procopt.dynamic.timeline import Key, Series, Timeline, is_discretised
from pyomo_procopt.integrate.integrator import Failure, Integrator

_DEFAULT_TIMES = 101


def simulate(
    model: Any,
    *,
    wrt: Any = None,
    controls: Any = None,
    times: Any = None,
    sensitivities: Any = None,
    rtol: float = RTOL,
    atol: float = ATOL,
    load: bool = True,
) -> Simulation:
    """Integrate a model from its initial conditions. docs/simulation.md has the details.

    ``controls`` lists the controls, which keep the values they have, or maps each to a profile: a
    number, ``{time: value from then on}``, or a function of the time. ``times`` are the times to
    report, or their number. ``sensitivities`` lists parameters and initial values.

    A discretised model gets the solution in its unfixed variables, unless ``load`` is false.
    Any other model is left as it was.
    """
    rtol, atol = tolerance("rtol", rtol), tolerance("atol", atol)
    time = time_set(model, wrt)
    with PauseGC():
        timeline = Timeline(model, time)
        problem = _Problem(timeline, chosen_controls(timeline, controls))
        asked = problem.report_times(times)
        parameters = scalars(sensitivities, timeline)
        result = problem.solve(asked, parameters, rtol, atol)
        if load and is_discretised(time):
            problem.load()
    return result


class _Problem:
    """A model's DAE, with every input as a function of time."""

    def __init__(self, timeline: Timeline, controls: dict[Series, Any]) -> None:
        self.timeline, time = timeline, timeline.time
        record = attached(time)
        self.points: Floats = record.times() if record else np.array(list(time), float)
        self.first, self.last = self.points[[0, -1]].tolist()
        listed_controls = [next(iter(series.members.values())) for series in controls]
        with as_declared(timeline):
            self.dae = dae = analyse(timeline.model, time, listed_controls, limits=False)
            self.tables = _data_tables(dae, timeline, listed_controls, self.points)
        self.profiles = {series.key: profile for series, profile in controls.items()}
        formulas, self.ramps = {}, {}
        for control in dae.controls:
            key, profile = id(control.symbol), self.profiles[control.key]
            if profile is None:
                self.tables[key] = own_table(timeline.variables[control.key], timeline, self.points)
            elif callable(profile):
                formulas[key] = given_formula(control.name, profile, dae.time)
            else:
                self.tables[key] = given_table(control.name, profile, self.first, self.last)
            if key in self.tables and self.tables[key].linear:
                self.ramps[key] = Ramp(dae.time)
        self.curves: dict[int, Curve] = dict(self.tables)
        self.curves.update(
            (key, formula_curve(formula, dae.time)) for key, formula in formulas.items()
        )
        self.flow = Flow(dae, formulas | {key: ramp.formula for key, ramp in self.ramps.items()})

    def report_times(self, times: Any) -> Floats:
        ends = [self.first, self.last]
        if times is None and is_discretised(self.timeline.time):
            return self.points.copy()
        if times is None:
            even = subdivide(ends, _DEFAULT_TIMES - 1)
            return np.array(merge(self.points.tolist(), even, "times"))
        if isinstance(times, Real | str):
            number = count("times", times)
            return np.array(subdivide(ends, number - 1) if number > 1 else ends[1:], float)
        times = list(times) if hasattr(times, "__iter__") else times
        merge(ends, times, "times")
        return np.clip(np.array(times, float), *ends)

    def solve(self, times: Floats, parameters: list[Any], rtol: float, atol: float) -> Simulation:
        dae, flow = self.dae, self.flow
        breaks = [t for table in self.tables.values() for t in table.breaks()] + dae.switches
        if parameters:
            breaks += times.tolist()
        grid = np.array(merge([self.first, self.last], breaks, "controls"), float)
        levels = self._levels(grid)
        start = Start(dae, flow, self.timeline, {key: row[0] for key, row in levels.items()})
        if start.open_states:
            raise DaeError(
                f"no initial condition gives {listed(start.open_states)}, and a simulation needs "
                f"one: fix the value at {dae.wrt.name} = {self.first:g}"
            )
        start.warn_of_unmet()
        slopes = self._start_slopes(start, parameters)
        if parameters:
            refuse_jumps(dae, flow, slopes, "sensitivities")
        system = flow.names.system(flow.equations, [id(one) in slopes for one in flow.inputs])
        tolerances = flow.tolerances(self.timeline, rtol, atol, between=True)
        integrator = Integrator(system, grid, np.array([0, len(grid) - 1]), tolerances)
        for k, one in enumerate(flow.inputs):
            integrator.inputs[:, k] = levels[id(one)] if id(one) in levels else start.value(one)
            if np.isnan(integrator.inputs[:, k]).any():
                raise DaeError(f"{one.name.partition('#')[0]} has no value; give it one")
        start.load(integrator)
        self.integrator, self.start = integrator, start
        try:
            integrator.run()
            return self._result(times, parameters, slopes, rtol)
        except Failure as failure:
            raise flow.names.explain(failure, self.first, self.last) from None

    def load(self) -> None:
        """Put the solution into the unfixed variables of a discretised model."""
        table, time = self.integrator.at(self.points), self.timeline.time
        for key, source in self._sources().items():
            series = self.timeline.variables.get(key)
            if series is None or (not isinstance(source, int) and self.profiles.get(key) is None):
                continue
            values = table[:, source] if isinstance(source, int) else source(self.points)
            for t, number in zip(time, values.tolist(), strict=True):
                if (member := series.members.get(t)) is not None and not member.fixed:
                    member.set_value(number, skip_validation=True)
        for parameter in filter(self.start.determines, self.dae.parameters):
            parameter.set_value(self.start.value(parameter), skip_validation=True)
        if hasattr(record := attached(time), "load_integrals"):
            record.load_integrals(table)

    def _levels(self, grid: Floats) -> dict[int, Floats]:
        """The value of each input symbol on each segment, by ``id``."""
        middle = (grid[:-1] + grid[1:]) / 2
        levels = {key: curve(middle) for key, curve in self.curves.items()}
        for key in levels.keys() - (self.tables.keys() - self.ramps.keys()):
            levels[key] = self.curves[key](grid[:-1])
        for key, ramp in self.ramps.items():
            values = self.tables[key](grid)
            parts = values[:-1], values[1:], grid[:-1], grid[1:]
            levels.update(zip(map(id, ramp.parts), parts, strict=True))
        return levels

    def _start_slopes(self, start: Start, parameters: list[Any]) -> dict[int, Floats]:
        states = {state.key for state in self.dae.states}
        for one in parameters:
            series, t = self.timeline.place.get(id(one), (None, None))
            if series is not None and (series.key not in states or t != self.first):
                raise DaeError(
                    f"sensitivities: {one.name} belongs to one time, and is not an initial state; "
                    "use a Var or Param without a time index, which a profile may contain"
                )
        slopes = start.slopes(parameters) if parameters else {}
        for one in filter(start.determines, parameters):
            raise DaeError(
                f"sensitivities: the equations determine {one.name}; fix it in their place, or "
                "list the quantities that it follows from"
            )
        return slopes

    def _sources(self) -> dict[Key, Source]:
        dae, nx = self.dae, len(self.flow.x)
        sources: dict[Key, Source] = {s.rate_key: nx + k for k, s in enumerate(dae.states)}
        sources.update((state.key, k) for k, state in enumerate(dae.states))
        sources.update((z.key, 2 * nx + k) for k, z in enumerate(dae.algebraics))
        sources.update((u.key, self.curves[id(u.symbol)]) for u in (*dae.controls, *dae.data))
        return sources

    def _result(
        self, times: Floats, parameters: list[Any], slopes: dict[int, Floats], rtol: float
    ) -> Simulation:
        integrator, flow = self.integrator, self.flow
        totals = slice(len(self.dae.states), len(flow.x))
        if parameters:
            zero = np.zeros(len(parameters))
            x, v, inputs = (
                np.array([slopes.get(id(one), zero) for one in part]).reshape(-1, len(zero))
                for part in (flow.x, flow.v, flow.inputs)
            )
            table = np.concatenate(
                ([np.vstack((x, v))], converged_slopes(integrator, x, inputs, rtol))
            )
        values = integrator.ends[-1, totals].tolist()
        integrals = [(q.integral, n) for q, n in zip(self.dae.integrals, values, strict=True)]
        given = self.timeline, self._sources(), integrals, integrator.at
        result = Simulation(*given, (self.first, self.last), times, integrator.n_steps)
        if parameters:
            rows = np.interp(times, integrator.times, np.arange(len(table))).round().astype(int)
            result._add_sensitivities(parameters, table[rows], table[-1, totals])
        return result


def _data_tables(
    dae: Dae, timeline: Timeline, controls: list[Any], points: Floats
) -> dict[int, Table]:
    """The values of the data. Switches need new members, which are made and taken back."""
    if not dae.data:
        return {}
    model, time, given = timeline.model, timeline.time, list(timeline.time)
    grid, checkpoint = with_switches(dae, given), Checkpoint(model, time)
    try:
        if len(grid) > len(given):
            timeline = extend(model, time, grid, controls, announce=False)
        ends = np.interp(grid[1:], given, points)
        return {
            id(signal.symbol): Table(
                ends, np.array(list(map(level, data_members(dae, signal, timeline, grid))), float)
            )
            for signal in dae.data
        }
    finally:
        checkpoint.restore()
