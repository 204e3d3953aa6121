"""Whole numbers of samples: the nearest plan that meets all limits, improved by exchanges."""

from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Constraint, value
from pyomo.core.expr.visitor import identify_variables
from pyomo.repn import generate_standard_repn
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import csr_array

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt.design.campaign import Campaign
from pyomo_procopt.design.errors import DesignError

_MOST_NUMBERS = 2_000_000  # in the matrices of all exchanges that are compared at once
_SECONDS = 30.0


class Rounding(NamedTuple):
    """The criterion before and after."""

    relaxed: float
    rounded: float

    @property
    def loss(self) -> float:
        """The share by which the criterion grew."""
        return self.rounded / self.relaxed - 1

    def __str__(self) -> str:
        return (
            f"Rounding took the criterion from {self.relaxed:.6g} to {self.rounded:.6g} "
            f"({self.loss:+.2%})."
        )


def rounded_weights(campaign: Campaign) -> Floats:
    """Fixed weights stay as they are."""
    weights = [sample.weight for run in campaign.runs[0] for sample in run.samples]
    free = np.array([not weight.fixed for weight in weights]).nonzero()[0]
    plan = campaign.weights()
    if len(free):
        variables = [weights[k] for k in free]
        limits = _limits(campaign.runs[0][0].model, variables)
        bounds = Bounds(*np.array([variable.bounds for variable in variables], float).T)
        relaxed = plan[free]
        plan[free] = _nearest(relaxed, limits, bounds)
        _exchange(campaign, plan, free, relaxed, limits, bounds)
    return plan


def _limits(model: Any, variables: list[Any]) -> LinearConstraint:
    """The linear constraints on weights alone, the user's own among them."""
    column = {id(variable): k for k, variable in enumerate(variables)}
    entries, sides = [(0.0, 0, 0)], [(-np.inf, np.inf)]
    for c in model.component_data_objects(Constraint, active=True):
        if all(id(v) in column for v in identify_variables(c.body, include_fixed=False)):
            form = generate_standard_repn(c.body, quadratic=False)
            if form.is_linear() and form.linear_vars:
                pairs = zip(form.linear_coefs, form.linear_vars, strict=True)
                entries += [(factor, len(sides), column[id(v)]) for factor, v in pairs]
                lower, upper = -np.inf if c.lb is None else c.lb, np.inf if c.ub is None else c.ub
                sides.append((lower - value(form.constant), upper - value(form.constant)))
    factors, rows, columns = zip(*entries, strict=True)
    places = np.array([rows, columns], np.int32)  # SciPy 1.13's milp takes no other type
    matrix = csr_array((factors, tuple(places)), shape=(len(sides), len(variables)), dtype=float)
    return LinearConstraint(matrix, *np.array(sides).T)


def _nearest(relaxed: Floats, limits: LinearConstraint, bounds: Bounds) -> Floats:
    """In the 1-norm, among the weights' floors and ceilings."""
    near = np.where(np.abs(relaxed - relaxed.round()) < 1e-6, relaxed.round(), relaxed)
    floor = np.floor(near).clip(bounds.lb, np.maximum(bounds.ub - 1, bounds.lb))
    for lower in (floor, bounds.lb):
        found = milp(
            1 - 2 * (near - floor),
            integrality=np.ones(len(near)),
            bounds=Bounds(lower, np.minimum(floor + 1, bounds.ub)),
            constraints=limits,
            options={"time_limit": _SECONDS},
        )
        if found.x is not None:
            return np.round(found.x) + 0.0
    raise DesignError("no plan of whole samples meets the limits on the weights; loosen one")


def _exchange(
    campaign: Campaign,
    plan: Floats,
    free: Ints,
    relaxed: Floats,
    limits: LinearConstraint,
    bounds: Bounds,
) -> None:
    """Move or add one sample at a time while that helps, among the least decided weights."""
    gains = [campaign.gains(scenario) for scenario in campaign.judged]
    known = [campaign.known(scenario) for scenario in campaign.judged]
    room = int(np.sqrt(_MOST_NUMBERS / max(gains[0][0].size, limits.A.shape[0])))
    pool = np.argsort(-np.abs(relaxed - plan[free]), kind="stable")[:room]
    usage = np.vstack((limits.A[:, pool].toarray().T, np.zeros(limits.A.shape[0])))
    moves = [np.concatenate((own[free[pool]], 0 * own[:1])) for own in gains]
    most = max(np.ceil(relaxed.sum() - 1e-3), plan[free].sum())
    while True:
        now = plan[free[pool]]
        out = np.append(now > bounds.lb[pool], plan[free].sum() < most).nonzero()[0]
        into = (now < bounds.ub[pool]).nonzero()[0]
        out, into = out.repeat(len(into)), np.tile(into, len(out))
        used = limits.A @ plan[free] + usage[into] - usage[out]
        allowed = ((used >= limits.lb - 1e-9) & (used <= limits.ub + 1e-9)).all(axis=1)
        out, into = out[allowed], into[allowed]
        if not len(out):
            return
        present = [h + np.tensordot(plan, own, 1) for h, own in zip(known, gains, strict=True)]
        tried = campaign.judge([h + m[into] - m[out] for h, m in zip(present, moves, strict=True)])
        if not tried[best := tried.argmin()] < (1 - 1e-9) * campaign.judge(present):
            return
        plan[free[pool[into[best]]]] += 1
        if out[best] < len(pool):
            plan[free[pool[out[best]]]] -= 1
