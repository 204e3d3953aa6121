"""Further experiments and scenarios, each a copy of the first experiment (Janka 2015, 4.4.1)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pyomo.core import Block, ConstraintList, Reals, value

from pyomo_procopt._wording import listed
from pyomo_procopt.design.campaign import Campaign
from pyomo_procopt.design.components import Settings, apply, assign, settings_of
from pyomo_procopt.design.errors import DesignError
from pyomo_procopt.design.options import Options
from pyomo_procopt.design.run import Run
from pyomo_procopt.dynamic.timeline import Timeline, as_list

_SPREAD = 0.05  # equal experiments would stay equal, at a saddle point


def add(block: Any, campaign: Campaign, options: Options) -> None:
    first = campaign.runs[0][0]
    if len(options.experiments) == 1 and not options.experiments[0] and not options.scenarios:
        return
    timeline = _timeline(first)
    plans = [settings_of(one, first.model, timeline, "experiments") for one in options.experiments]
    scenarios = [_scenario(one, campaign, timeline) for one in options.scenarios]
    campaign.runs[0] += [_copy(first) for _ in plans[1:]]
    random = np.random.default_rng(0)
    for run, plan in zip(campaign.runs[0], plans, strict=True):
        if plan:
            run.given = plan
            apply(plan, run.model, _timeline(run), options.passed.get("control_shape") == "linear")
        elif run is not first:
            run.square.perturb(_SPREAD, random)
    campaign.runs += [[_copy(run) for run in campaign.runs[0]] for _ in scenarios]

    block.copies, block.shared = Block(concrete=True), ConstraintList()
    for k, run in enumerate(campaign.runs[0][1:], 1):
        block.copies.add_component(f"experiment_{k}", run.model)
    for s, (runs, numbers) in enumerate(zip(campaign.runs[1:], scenarios, strict=True)):
        for k, (run, nominal) in enumerate(zip(runs, campaign.runs[0], strict=True)):
            block.copies.add_component(f"scenario_{s}_experiment_{k}", run.model)
            _follow(run, nominal, numbers, block.shared)
    campaign.simulate()


def _timeline(run: Run) -> Timeline | None:
    return None if run.time is None else Timeline(run.model, run.time)


def _copy(run: Run) -> Run:
    run.model.oed._run = run
    try:
        twin = run.model.clone()
    finally:
        del run.model.oed._run
    return twin.oed.__dict__.pop("_run")


def _scenario(given: Any, campaign: Campaign, timeline: Timeline | None) -> list[float]:
    """The value of every parameter."""
    names, run = campaign.names, campaign.runs[0][0]
    if not isinstance(given, Mapping) and all(map(np.isscalar, numbers := as_list(given))):
        if len(numbers) != len(names):
            raise DesignError(f"scenarios: {given} must have a value for each of {listed(names)}")
        given = list(zip(run.parameters, numbers, strict=True))
    settings: Settings = settings_of(given, run.model, timeline, "scenarios")
    if others := [name for name in settings if name not in names]:
        raise DesignError(f"scenarios: {listed(others)} is not among the parameters; list it there")
    for name, is_scaled in zip(names, campaign.is_scaled, strict=True):
        if is_scaled and settings.get(name) == 0:
            raise DesignError(
                f"scenarios: {name} is 0, and has no relative error; use a small value"
            )
    return [settings.get(name, value(p)) for name, p in zip(names, run.parameters, strict=True)]


def _follow(run: Run, nominal: Run, numbers: list[float], shared: Any) -> None:
    """Give a copy other parameters, and the decisions of its original."""
    for parameter, number in zip(run.parameters, numbers, strict=True):
        assign(parameter, number)
    for own, given in zip(run.square.decisions, nominal.square.decisions, strict=True):
        own.domain, own.bounds, own.fixed = Reals, (None, None), False
        shared.add(own == given)
    limits = [run.model.oed.max_samples, run.model.oed.max_per_time]
    for constraint in [*run.surplus, *run.square.ties, *limits]:
        constraint.deactivate()
    run.model.oed.weight.fix()
