"""A start at which the criterion is defined."""

from contextlib import suppress

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.design.campaign import Campaign
from pyomo_procopt.design.errors import DesignError
from pyomo_procopt.design.square import Unsolved
from pyomo_procopt.design.statistics import Information, describe, null_space, require_identifiable

_NEARLY_SINGULAR = 1e-11
_RIDGE = 1e-9  # of the diagonal
_SHARES = (0.2, 0.5, 0.02)  # of the way to a random design


def prepare(campaign: Campaign) -> None:
    """Regularise a singular start, and choose the scales of the information matrices."""
    found = [campaign.information(scenario) for scenario in range(len(campaign.runs))]
    if not null_space(found[0].restrictions).size:
        raise DesignError("the constraints determine every parameter; nothing is left to estimate")
    if campaign.criterion == "D" and len(found[0].restrictions):
        units = 1.0 if campaign.relative else campaign.scales()
        campaign.projection = null_space(found[0].restrictions / units)
    given = found
    if len(blind := _blind(found)):
        found = _regularise(campaign, describe(blind, campaign.names, campaign.is_scaled))
    elif campaign.runs[0][0].indicators:  # the best design for a kpi is often singular
        campaign.ridge = _ridge(found)
    campaign.sizes = [np.sqrt(_positive(one.matrix.diagonal() + campaign.ridge)) for one in found]
    campaign.start, campaign.first_count = given[0], float(campaign.weights().sum())
    campaign.first = float(campaign.judge([given[scenario].matrix for scenario in campaign.judged]))


def _positive(diagonal: Floats) -> Floats:
    return np.where(diagonal > 1e-26 * diagonal.max(), diagonal, diagonal.max() or 1.0)


def _ridge(found: list[Information]) -> Floats:
    return _RIDGE * _positive(np.min([one.matrix.diagonal() for one in found], axis=0))


def _blind(found: list[Information]) -> Floats:
    return max((one.blind_directions(_NEARLY_SINGULAR) for one in found), key=len)


def _regularise(campaign: Campaign, cause: str) -> list[Information]:
    """What stays hidden at several random designs is taken to be hidden at every design."""
    random, scenarios = np.random.default_rng(0), range(len(campaign.runs))
    decisions = [v for run in campaign.runs[0] for v in run.square.decisions if not v.fixed]
    start, probed = [variable.value for variable in decisions], not decisions
    for share in [*_SHARES, 0.0] if decisions else []:
        for variable, number in zip(decisions, start, strict=True):
            variable.set_value(number, skip_validation=True)
        for run in campaign.runs[0]:
            run.square.perturb(share, random)
        with suppress(Unsolved):
            campaign.simulate()
            probed |= share > 0
            if not len(_blind([campaign.information(scenario) for scenario in scenarios])):
                break
    found = [campaign.information(scenario) for scenario in scenarios]
    for information in found if probed and campaign.needs_all else ():
        require_identifiable(information, campaign.names, campaign.is_scaled)
    campaign.ridge = _ridge(found)
    moved = start != [variable.value for variable in decisions]
    campaign.note(
        f"the start is singular ({cause}), so it was regularised: "
        f"{'the decisions were moved a little, and ' * moved}the criterion sees the diagonal of "
        f"the information matrix raised by {_RIDGE:g} of its size at the start"
    )
    return found
