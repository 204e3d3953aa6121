"""Puts a model through the conditions of its trials, and copies each into the fit."""

import dataclasses
from bisect import bisect_left
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, Constraint, Reference

from pyomo_procopt._wording import listed
from pyomo_procopt.design.components import Interpolated, Settings, apply, assign
from pyomo_procopt.design.errors import DesignError
from pyomo_procopt.design.experiment import Experiment, checkpoint_of
from pyomo_procopt.design.least_squares import Copy, LeastSquares
from pyomo_procopt.design.observable import Observable
from pyomo_procopt.design.observations import Observation, Trial
from pyomo_procopt.design.square import Unsolved
from pyomo_procopt.dynamic.dae import Dae
from pyomo_procopt.dynamic.errors import DaeError
from pyomo_procopt.dynamic.expressions import leaves, substitute
from pyomo_procopt.dynamic.grid import extend, merge
from pyomo_procopt.dynamic.timeline import Timeline, is_discretised


@dataclasses.dataclass
class Subject:
    """A model, and what the fit needs to know of it. The model is left as it was."""

    model: Any
    time: Any
    parameters: list[Any]
    controls: list[Any]
    observed: list[Observable]
    restrictions: list[Any]
    intervals: int
    #: Options of the shooting method.
    passed: dict[str, Any]

    def enter(self, fit: LeastSquares, trials: Sequence[tuple[int, Trial]]) -> None:
        """Each trial has the number of its experiment. A steady model is read once for many."""
        is_open = self.time is not None and not is_discretised(self.time)
        batches: dict[Any, list[tuple[int, Trial]]] = {}
        for k, (number, trial) in enumerate(trials):
            batches.setdefault(k if is_open else tuple(trial.settings), []).append((number, trial))
        for batch in batches.values():
            checkpoint = checkpoint_of(self.model, self.time)
            try:
                block = Block(concrete=True)
                self.model.add_component(unique_component_name(self.model, "estimation"), block)
                self._enter(
                    fit, batch, Experiment(self.model, self.time, self.controls, block, checkpoint)
                )
            finally:
                checkpoint.restore()

    def _enter(
        self, fit: LeastSquares, batch: list[tuple[int, Trial]], experiment: Experiment
    ) -> None:
        for parameter, shared in zip(self.parameters, fit.theta, strict=True):
            assign(parameter, shared.value)
            if parameter.is_variable_type():
                parameter.fix()
        self.declare(experiment, batch[0][1].settings)
        measured = [leaf for one in self.observed for leaf in one.leaves()]
        if experiment.open:
            self._shoot(experiment, batch[0][1], measured, fit)
        else:
            experiment.read(measured, self.restrictions)
        for number, trial in batch:
            if not experiment.open:
                linear = self.passed["control_shape"] == "linear"
                apply(trial.settings, self.model, experiment.timeline, linear)
                with suppress(Unsolved):  # it may have a solution at better parameters
                    experiment.square.solve()
            is_first, copy = not fit.points, Copy(fit, experiment, self.parameters)
            for constraint in self.restrictions + (self._on_parameters() if is_first else []):
                copy.restrict(constraint)
            for observation in self._on_grid(trial.observations):
                copy.observe(number, self.observed[observation.channel], observation)

    def declare(self, experiment: Experiment, settings: Settings) -> None:
        """A free variable that the conditions set is a control."""
        series = experiment.timeline.variables.values() if experiment.timeline else ()
        by_name, known = {one.name: one for one in series}, set(experiment.profile_series())
        for name in settings:
            if name in by_name:
                members = list(by_name[name].members.values())
                if by_name[name] not in known and not all(v.is_fixed() for v in members):
                    experiment.profiles.append(Reference(members))
                continue
            member = self.model.find_component(name)
            if any(member is parameter for parameter in self.parameters):
                raise DesignError(f"conditions: {name} is a parameter; set its guess in the model")
            if member.is_variable_type():
                experiment.constants.append(member)

    def _shoot(
        self, experiment: Experiment, trial: Trial, measured: list[Any], fit: LeastSquares
    ) -> None:
        """The nodes lie on sampling times, so that data can start them."""
        time, settings = self.time, trial.settings
        ends, linear = [time.first(), time.last()], self._is_linear(settings)
        settings = {name: dict(e) if isinstance(e, dict) else e for name, e in settings.items()}
        apply(settings, self.model, experiment.timeline, linear)
        try:
            dae = experiment.analyse(measured, self.restrictions)
        except DaeError as error:
            raise _with_advice(error) from None
        dae = _with_variables(dae, self.parameters, fit)
        sampled = {o.place for o in trial.observations if self.observed[o.channel].timed}
        candidates = merge(ends, sampled, "data")
        chosen = np.linspace(0, len(candidates) - 1, self.intervals + 1).round().astype(int)
        breaks = [t for entry in settings.values() if isinstance(entry, dict) for t in entry]
        points = merge(list(time), candidates + breaks, "conditions")
        apply(
            settings,
            self.model,
            extend(self.model, time, points, experiment.profiles, announce=False),
            linear,
        )
        nodes = [candidates[k] for k in chosen]
        grid = {"intervals": nodes, "control_intervals": points}
        shape = "linear" if linear else "constant"
        experiment.shoot(dae, {**self.passed, **grid, "control_shape": shape})
        apply(settings, self.model, experiment.timeline, linear)

    def _is_linear(self, settings: Settings) -> bool:
        """Unless the shape is given, the profiles of a design keep theirs."""
        if shape := self.passed["control_shape"]:
            return bool(shape == "linear")
        ramps = [name for name, entry in settings.items() if isinstance(entry, Interpolated)]
        steps = [name for name, entry in settings.items() if type(entry) is dict and len(entry) > 1]
        if ramps and steps:
            raise DesignError(
                f"conditions: {listed(ramps)} is linear between its times and {listed(steps)} is "
                "not; choose one shape for all with control_shape="
            )
        return bool(ramps)

    def _on_grid(self, observations: list[Observation]) -> list[Observation]:
        points, found = [] if self.time is None else list(self.time), []
        for observation in observations:
            if self.observed[observation.channel].timed:
                k = bisect_left(points, t := observation.place)
                near = min(points[max(k - 1, 0) : k + 1], key=lambda point: abs(point - t))
                if abs(near - t) > 1e-6 * (points[-1] - points[0]):
                    raise DesignError(
                        f"the data have {self.time.name} = {t:g}, which is no point of that "
                        "discretised set; give the model before its discretisation"
                    )
                observation = observation._replace(place=near)
            found.append(observation)
        return found

    def _on_parameters(self) -> list[Any]:
        """The constraints that hold parameters and no free variable, and are no path limits."""
        own, known, found = set(map(id, self.parameters)), set(map(id, self.restrictions)), []
        paths = () if self.time is None else Timeline(self.model, self.time).constraints.values()
        known.update(id(c) for one in paths for c in one.members.values() if not c.equality)
        for c in self.model.component_data_objects(Constraint, active=True):
            held = []
            for leaf in leaves(c.expr, None):
                if not leaf.is_fixed():
                    break
                held.append(id(leaf))
            else:
                found += [c] * (id(c) not in known and not own.isdisjoint(held))
        return found


def _with_advice(error: DaeError) -> DaeError:
    """A fit has no decisions."""
    cause, is_open, _ = str(error).partition(". List a decision")
    if is_open:
        return DaeError(f"{cause}. Give an input its values in conditions, or add the equation")
    cause, is_open, _ = str(error).partition(". To have it chosen")
    if is_open:
        return DaeError(f"{cause}. To have it estimated, list it in parameters, as m.x[0]")
    return error


def _with_variables(dae: Dae, parameters: list[Any], fit: LeastSquares) -> Dae:
    """The integrator differentiates in variables only, so Params give way to the fit's own."""
    pairs = zip(parameters, fit.theta, strict=True)
    shared, done = {id(p): own for p, own in pairs if not p.is_variable_type()}, dict[int, Any]()

    def rewritten(part: Any, name: str) -> Any:
        formula = substitute(getattr(part, name), lambda leaf: shared.get(id(leaf), leaf), done)
        return dataclasses.replace(part, **{name: formula})

    equations = [rewritten(equation, "residual") for equation in dae.equations]
    integrals = [rewritten(integral, "integrand") for integral in dae.integrals]
    return dataclasses.replace(dae, equations=equations, integrals=integrals)
