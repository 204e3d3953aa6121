"""The transformation ``procopt.oed``, from options to a design problem."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Constraint, Objective, value
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr.numvalue import NumericValue

from pyomo_procopt._wording import listed
from pyomo_procopt.design import copies, start
from pyomo_procopt.design.block import Design
from pyomo_procopt.design.campaign import Campaign
from pyomo_procopt.design.components import local_name, parameters_of
from pyomo_procopt.design.errors import DesignError
from pyomo_procopt.design.experiment import (
    Experiment,
    checkpoint_of,
    equalities_of,
    require_model,
    time_of,
)
from pyomo_procopt.design.labels import labelled, labelled_measurements, labelled_parameters
from pyomo_procopt.design.measurement import name_of
from pyomo_procopt.design.objective import Writer
from pyomo_procopt.design.observable import Observable, observables
from pyomo_procopt.design.options import MOST_PARAMETERS, Options
from pyomo_procopt.design.prior import prior_information
from pyomo_procopt.design.run import Channel, Run, Sampling
from pyomo_procopt.design.sensitivities import Sensitivities
from pyomo_procopt.dynamic.checkpoint import Checkpoint
from pyomo_procopt.dynamic.collocation.options import count
from pyomo_procopt.dynamic.expressions import leaves
from pyomo_procopt.dynamic.grid import merge, subdivide
from pyomo_procopt.dynamic.timeline import as_list


def design(model: Any, options: Options) -> Checkpoint:
    """Transform a model in place. If this raises, the model is as it was."""
    require_model(model)
    if hasattr(model, "oed"):
        raise DesignError(f"{model.name} already has a component oed; build the model again")
    time = time_of(model, options.wrt)
    with PauseGC(), checkpoint_of(model, time) as checkpoint:
        model.oed = block = Design(concrete=True)
        experiment = Experiment(model, time, _controls(model, options), block, checkpoint)
        posing = _Posing(experiment, options)
        campaign = posing.campaign()
        for objective in list(model.component_data_objects(Objective, active=True)):
            checkpoint.on_restore(objective.activate)
            objective.deactivate()
            campaign.note(f"the objective {objective.name} was deactivated for the design")
        copies.add(block, campaign, options)
        start.prepare(campaign)
        Writer(block, campaign, options).write()
        block._campaign = campaign
    return checkpoint


def _controls(model: Any, options: Options) -> Any:
    if options.controls is not None:
        return options.controls
    inputs = [one for one, _ in labelled(model, "experiment_inputs") if one.is_variable_type()]
    for variable in inputs:
        variable.unfix()
    return inputs


class _Posing:
    """Makes the model the first experiment, at the nominal values."""

    def __init__(self, experiment: Experiment, options: Options) -> None:
        self.experiment, self.options, model = experiment, options, experiment.model
        given = labelled_parameters(model) if options.parameters is None else options.parameters
        self.parameters = parameters_of(given, model, experiment.timeline)
        if len(self.parameters) > MOST_PARAMETERS:
            raise DesignError(
                f"{len(self.parameters)} parameters exceed the limit of {MOST_PARAMETERS}; leave "
                "out those that are well known"
            )
        for parameter in self.parameters:
            if any(parameter is control for control in experiment.constants):
                raise DesignError(f"{parameter.name} is in parameters and controls; choose one")
            if parameter.is_variable_type():
                parameter.fix()
        self.names = [local_name(parameter, model) for parameter in self.parameters]
        self.scales = [parameter if value(parameter) else 1.0 for parameter in self.parameters]
        given = options.measurements
        given = labelled_measurements(model) if given is None else given
        self.observed = observables(given, model, experiment.time)
        if options.budget is not None and not any(one.measurement.cost for one in self.observed):
            raise DesignError(
                f"budget={options.budget:g} limits nothing, since no measurement has a cost; give "
                "each a cost=, such as 1 to count the samples"
            )
        self._fixed_controls = [local_name(v, model) for v in experiment.constants if v.fixed]
        self.indicators = _indicators(options.kpi, model)
        self.restrictions = equalities_of(options.constraints, model)

    def campaign(self) -> Campaign:
        options, size = self.options, len(self.names)
        units = np.array([value(scale) if options.relative else 1.0 for scale in self.scales])
        prior = prior_information(options.prior, self.names, units)
        channels = [
            Channel(one.label, one.names, given.cost, one.timed, bool(given.continuous))
            for one in self.observed
            for given in [one.measurement]
        ]
        run = self._run()
        kinds = options.criterion, options.robust == "worst", options.relative
        campaign = Campaign(self.names, channels, [[run]], prior, *kinds, np.zeros(size))
        run.update(channels)
        zeros = [name for name, ok in zip(self.names, campaign.is_scaled, strict=True) if not ok]
        if zeros and options.relative:
            campaign.note(f"{listed(zeros)}: the nominal value is 0, so the covariance is absolute")
        if unknown := [one.label for one in self.observed if one.measurement.sigma is None]:
            campaign.note(f"{listed(unknown)}: sigma is not given, and is taken as 1")
        if fixed := self._fixed_controls:
            campaign.note(f"{listed(fixed)}: in controls but fixed, and so not chosen; unfix it")
        return campaign

    def _run(self) -> Run:
        experiment, model = self.experiment, self.experiment.model
        slopes, boundaries = self._discretise()
        profiles = {
            series.name: {t: series.members[t] for t in experiment.time}
            for series in experiment.profile_series()
        }
        surplus = experiment.roles.surplus + self.restrictions
        given = experiment.square, self.parameters, self.scales, profiles, surplus
        run = Run(model, experiment.time, *given)
        sampling = Sampling(run, experiment.block, slopes, self.options)
        sampling.write(self.observed, [self._places(one, boundaries) for one in self.observed])
        run.indicators = [sampling.row(one, "kpi") for one in self.indicators]
        for c in experiment.restrictions(self.parameters, self.restrictions):
            run.restrictions.append(sampling.row(c.expr.arg(0) - c.expr.arg(1), c.name))
        rows = slopes.finish()
        if experiment.shot is None:  # the sensitivities are then one Newton step away
            experiment.square.solve()
        experiment.square.equations += rows
        if rows or not _is_simulated(experiment):
            experiment.square.solve()
        return run

    def _discretise(self) -> tuple[Sensitivities, list[float]]:
        """Also returns the boundaries of the intervals."""
        experiment, options, time = self.experiment, self.options, self.experiment.time
        needed = [leaf for one in self.observed for leaf in one.leaves()]
        for expression in self.indicators + [c.expr for c in self.restrictions]:
            needed += leaves(expression, None)
        slopes = partial(Sensitivities, experiment, self.parameters, self.names, self.scales)
        if not experiment.open:
            experiment.read(needed, self.restrictions)
            return slopes(), [] if time is None else list(time.get_finite_elements())
        nodes = _grid(time, options.intervals, "intervals")
        given = (
            options.intervals if options.control_intervals is None else options.control_intervals
        )
        knots = _grid(time, given, "control_intervals")
        boundaries = merge(nodes, knots, "intervals")
        times = [t for one in self.observed for t in one.times()]
        keywords = {**options.passed, "control_intervals": knots}
        if options.method == "collocation":
            keywords |= {"elements": boundaries + times}
            experiment.collocate(keywords, needed, self.restrictions)
            return slopes(), boundaries
        if (path := keywords.get("path_intervals")) is not None:
            times += _grid(time, path, "path_intervals")
        experiment.analyse(needed, self.restrictions)
        found = slopes()
        keywords |= {"intervals": nodes, "path_intervals": times}
        found.shoot(needed, keywords)
        return found, boundaries

    def _places(self, observable: Observable, boundaries: list[float]) -> list[Any]:
        if not observable.timed:
            return list(dict.fromkeys(observable.measurement.at or observable.places or ()))
        points, wanted = list(self.experiment.time), observable.times() or boundaries
        numbers = np.interp(wanted, points, np.arange(len(points))).round().astype(int).tolist()
        for t, k in zip(wanted, numbers, strict=True):
            if abs(t - points[k]) > 1e-6 * (points[-1] - points[0]):
                raise DesignError(
                    f"{observable.label}: at={t} is no point of the discretised "
                    f"{self.experiment.time.name}; the nearest is {points[k]}"
                )
        if len(set(numbers)) < len(numbers):
            raise DesignError(f"{observable.label}: at= repeats a time; use replicates= for that")
        places = [points[k] for k in numbers]
        if observable.measurement.at is None:
            return [t for t in places if not self.experiment.open_in(observable.quantities(t))]
        for t in places:
            self.experiment.require_determined(observable.label, observable.quantities(t))
        return places


def _is_simulated(experiment: Experiment) -> bool:
    """Whether shooting has left a solution. Its simulation stays within the bounds."""
    if experiment.shot is None:
        return False
    box = experiment.shot.record.box
    if any(variable.value is None for variable in box.wiring.variables + box.wiring.results):
        return False
    with np.errstate(all="ignore"):
        try:
            box.set_input_values(np.array([variable.value for variable in box.wiring.variables]))
            found = box.evaluate_outputs()
        except ArithmeticError:
            return False
        gaps = [value(c.expr.arg(0) - c.expr.arg(1), False) for c in experiment.square.equations]
    given = [variable.value for variable in box.wiring.results]
    return np.allclose(found, given, 1e-7, 1e-9) and np.allclose(np.array(gaps, float), 0, 0, 1e-8)


def _grid(time: Any, given: Any, option: str) -> list[float]:
    ends = [time.first(), time.last()]
    if isinstance(given, Sequence | np.ndarray) and not isinstance(given, str):
        return merge(ends, given, option)
    return subdivide(ends, count(option, given))


def _indicators(given: Any, model: Any) -> list[Any]:
    found = []
    for one in [given] if isinstance(given, NumericValue) else as_list(given):
        if isinstance(one, IndexedComponent_slice):
            found += list(one)
        elif hasattr(one, "ctype") and one.is_indexed() and one.ctype is not Constraint:
            found += one.values()
        else:
            found.append(one)
    for one in found:
        if not isinstance(one, NumericValue) or not one.is_numeric_type():
            raise DesignError(f"kpi={name_of(one)} is no Pyomo expression; give one, as m.c[20]")
        for leaf in leaves(one, None):
            if leaf.is_component_type() and leaf.model() is not model.model():
                raise DesignError(f"kpi: {leaf.name} belongs to another model; use this model's")
    return found
