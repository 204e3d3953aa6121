"""The block ``m.oed``: what a design predicts, and how to run it."""

from itertools import compress, pairwise
from typing import Any

import numpy as np
from pyomo.core import value
from pyomo.core.base.block import ScalarBlock

from pyomo_procopt._arrays import Floats
from pyomo_procopt.design.campaign import Campaign
from pyomo_procopt.design.components import Interpolated, Settings, local_name
from pyomo_procopt.design.errors import DesignError
from pyomo_procopt.design.rounding import Rounding, rounded_weights
from pyomo_procopt.design.run import Run
from pyomo_procopt.design.statistics import (
    Information,
    Unidentifiable,
    correlation_of,
    describe,
    require_identifiable,
)
from pyomo_procopt.dynamic.timeline import as_tuple, positions
from pyomo_procopt.dynamic.trajectory import Trajectory
from pyomo_procopt.report.design_plots import Sampled, draw_design, draw_ellipses
from pyomo_procopt.report.sheet import Sheet

#: A smaller weight is what an interior-point method leaves of 0.
_UNUSED = 1e-3


class Design(ScalarBlock):
    """docs/experimental-design.md lists the public members."""

    _campaign: Campaign

    @property
    def names(self) -> list[str]:
        """Of the parameters, in the order of all matrices."""
        return list(self._campaign.names)

    @property
    def notes(self) -> list[str]:
        return list(self._campaign.notes)

    @property
    def experiments(self) -> list[Any]:
        """The model, and its copy for each further experiment."""
        return [run.model for run in self._campaign.runs[0]]

    def initialize(self) -> None:
        """Simulate the present decisions, so that all other variables agree with them."""
        self._campaign.simulate()
        self._campaign.follow()

    def information(self, relative: bool | None = None, scenario: int | None = None) -> Floats:
        """The Fisher information matrix, with the prior."""
        units = self._units(relative, scenario)
        return self._campaign.information(self._number(scenario)).matrix / units / units[:, None]

    def covariance(self, relative: bool | None = None, scenario: int | None = None) -> Floats:
        """Of the parameters, as predicted for the present design."""
        campaign, units = self._campaign, self._units(relative, scenario)
        information = campaign.information(self._number(scenario))
        require_identifiable(information, campaign.names, campaign.is_scaled)
        return information.covariance() * units * units[:, None]

    def correlation(self) -> Floats:
        return correlation_of(self.covariance())

    def standard_deviations(self, relative: bool | None = None) -> dict[str, float]:
        deviations = np.sqrt(self.covariance(relative).diagonal().clip(0))
        return dict(zip(self.names, deviations.tolist(), strict=True))

    def round(self) -> Rounding:
        """Fix the weights at whole numbers. Another solve then adapts the controls to them."""
        campaign = self._campaign
        plan, relaxed = rounded_weights(campaign), campaign.value()
        matrix = campaign.known(0) + np.tensordot(plan, campaign.gains(0), 1)
        blind = Information(matrix, campaign.restrictions(0)).blind_directions()
        if campaign.needs_all and len(blind):
            raise Unidentifiable(
                f"the parameters are not identifiable from the {plan.sum():g} whole samples of the "
                f"rounded plan: {describe(blind, campaign.names, campaign.is_scaled)}. Raise "
                "max_samples, max_per_time or budget, add an experiment, or give a prior"
            )
        weights = [sample.weight for run in campaign.runs[0] for sample in run.samples]
        for weight, number in zip(weights, plan.tolist(), strict=True):
            weight.fix(number)
        campaign.follow()
        return Rounding(relaxed, campaign.value())

    def settings(self, experiment: int = 0) -> Settings:
        """The decisions by name, in the form that ``estimate`` takes as its conditions."""
        run = self._experiment(experiment)
        found: Settings = {name: _profile(run, members) for name, members in run.profiles.items()}
        varying = {id(v) for members in run.profiles.values() for v in members.values()}
        for variable in (v for v in run.square.decisions if id(v) not in varying):
            found[local_name(variable, run.model)] = variable.value
        return run.given | found

    def plan(self) -> Sheet:
        """A row for each number to be measured."""
        campaign, rows = self._campaign, []
        for number, run in enumerate(campaign.runs[0]):
            samples = [sample for sample in run.samples if sample.weight.value > _UNUSED]
            samples.sort(key=lambda s: s.place if campaign.channels[s.channel].timed else np.inf)
            for s in samples:
                channel, weight = campaign.channels[s.channel], round(s.weight.value, 3)
                length = s.length if channel.continuous else None
                for name, y, sigma in zip(channel.names, s.quantities, s.sigmas, strict=True):
                    rows.append((number, s.place, name, weight, length, value(y), value(sigma)))
        place = "time" if any(channel.timed for channel in campaign.channels) else "index"
        columns = "experiment", place, "measurement", "weight", "duration", "expected", "sigma"
        shown = [len(campaign.runs[0]) > 1, *[True] * 6]
        shown[1] = any(sample.place is not None for sample in campaign.runs[0][0].samples)
        shown[4] = any(channel.continuous for channel in campaign.channels)
        return Sheet(list(compress(columns, shown)), [list(compress(row, shown)) for row in rows])

    def summary(self) -> str:
        """The standard deviations and the criterion, at the start and now."""
        campaign = self._campaign
        after = campaign.information().deviations()
        rows = []
        for k, (name, scale) in enumerate(zip(campaign.names, campaign.scales(), strict=True)):
            relative = campaign.relative and campaign.is_scaled[k]
            both = campaign.start.deviations()[k], after[k]
            cells = [f"{100 * d:.4g} %" if relative else f"{abs(scale) * d:.4g}" for d in both]
            rows.append((name, value(campaign.runs[0][0].parameters[k]), *cells))
        table = Sheet(("parameter", "nominal", "std. dev. before", "std. dev. after"), rows)
        lines = [
            f"{campaign.criterion}-criterion: {campaign.first:.6g} before, "
            f"{campaign.value():.6g} after",
            f"Sum of the weights: {campaign.first_count:.4g} before, "
            f"{campaign.weights().sum():.4g} after",
        ]
        return "\n".join([str(table), *lines, *(f"Note: {note}" for note in campaign.notes)])

    def plot(self, experiment: int = 0) -> Any:
        """A Matplotlib figure of the controls, and of each measured quantity with its samples."""
        run, panels = self._experiment(experiment), []
        for k, channel in enumerate(self._campaign.channels):
            samples = [sample for sample in run.samples if sample.channel == k]
            places = [channel.label if s.place is None else s.place for s in samples]
            weights = np.array([sample.weight.value for sample in samples])
            for j, name in enumerate(channel.names):
                levels = np.array([value(sample.quantities[j]) for sample in samples])
                curve = _curve(run, samples[0].quantities[j], name) if channel.timed else None
                panels.append(Sampled(name, places, levels, weights * (weights > _UNUSED), curve))
        controls = [Trajectory(name, run.time, members) for name, members in run.profiles.items()]
        return draw_design(controls, panels, "" if run.time is None else run.time.local_name)

    def plot_ellipses(self, level: float = 0.95) -> Any:
        """A Matplotlib figure of the joint confidence region of each pair of parameters."""
        campaign, scales = self._campaign, self._campaign.scales()
        regions = {"after": self.covariance(relative=False)}
        if not len(campaign.start.blind_directions()):
            regions = {"before": campaign.start.covariance() * scales * scales[:, None]} | regions
        centre = np.array([value(parameter) for parameter in campaign.runs[0][0].parameters])
        return draw_ellipses(campaign.names, centre, regions, level)

    def _units(self, relative: bool | None, scenario: int | None) -> Floats:
        scales = self._campaign.scales(self._number(scenario))
        is_relative = self._campaign.relative if relative is None else relative
        return np.ones(len(scales)) if is_relative else scales

    def _number(self, scenario: int | None) -> int:
        if scenario is not None and scenario not in range(count := len(self._campaign.runs) - 1):
            raise DesignError(f"there is no scenario {scenario!r}; there are {count}, from 0")
        return 0 if scenario is None else scenario + 1

    def _experiment(self, number: int) -> Run:
        if number not in range(len(runs := self._campaign.runs[0])):
            raise DesignError(f"there is no experiment {number!r}; there are {len(runs)}, from 0")
        return runs[number]


def _profile(run: Run, members: dict[float, Any]) -> dict[float, float]:
    """A constant control has each value from its time on; any other has it at that time."""
    tied = {id(tie.expr.arg(0)) for tie in run.square.ties}
    knots = sorted(t for t, variable in members.items() if id(variable) not in tied)
    if knots[0] == run.time.first():
        return Interpolated({t: members[t].value for t in knots})
    return {a: members[b].value for a, b in pairwise([run.time.first(), *knots])}


def _curve(run: Run, quantity: Any, name: str) -> Trajectory | None:
    """The whole course of a quantity that is a member of a time-indexed component."""
    if not quantity.is_component_type():
        return None
    component, index = quantity.parent_component(), as_tuple(quantity.index())
    for at in positions(component, run.time)[:1]:
        indices = {t: (*index[:at], t, *index[at + 1 :]) if index[1:] else t for t in run.time}
        if all(one in component for one in indices.values()):
            return Trajectory(name, run.time, {t: component[one] for t, one in indices.items()})
    return None
