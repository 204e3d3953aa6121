"""The relaxed problem: Hokenmaier (2013), eq. 3.42 for l1, and Janka (2015), eq. 6.11 for l2.

    minimise    [f +] penalty violation + proximity / 2 |D (x - reference)|^2
    subject to  lower <= body - slack / scale <= upper

In l1, slack = above - below with both nonnegative, and violation = sum weight (above + below).
In l2, the slack is free, and violation = sum weight slack^2 / 2.
"""

import math
from typing import Any

from pyomo.core import (
    Constraint,
    Expression,
    Integers,
    NonNegativeReals,
    Objective,
    Param,
    Reals,
    Var,
    quicksum,
)
from pyomo.core.base.block import BlockData
from pyomo.core.expr.relational_expr import EqualityExpression, RangedExpression
from pyomo.dae import ContinuousSet

from pyomo_procopt.dynamic.slacks.block import NAME, Relaxed, SlackRelaxation
from pyomo_procopt.dynamic.slacks.options import Options
from pyomo_procopt.dynamic.slacks.selection import free_variables, grey_boxes, select


def relax(model: Any, options: Options) -> SlackRelaxation:
    objectives = _check(model, options)
    variables = free_variables(model) if options.bounds is not False or options.proximity else []
    relaxed = select(model, options, variables)
    block = SlackRelaxation(concrete=True)
    model.add_component(NAME, block)
    try:
        block._relaxed = relaxed
        slacks = (_l1_slacks if options.norm == "l1" else _l2_slacks)(block, relaxed)
        _loosen(block, relaxed, slacks)
        _set_objective(block, options, objectives, variables)
    except BaseException:
        block.undo()
        raise
    return block


def _check(model: Any, options: Options) -> list[Any]:
    """Returns the active objectives."""
    if not isinstance(model, BlockData):
        raise TypeError(f"a {type(model).__name__} cannot be relaxed; pass a model or one block")
    if not model.parent_component().is_constructed():
        raise ValueError(f"model {model.name} is abstract; relax model.create_instance(data)")
    if hasattr(model, NAME) and not isinstance(model.component(NAME), SlackRelaxation):
        raise ValueError(f"{model.name} has something called {NAME} already; rename it")
    for block in model.block_data_objects():
        if isinstance(block, SlackRelaxation):
            raise ValueError(f"{model.name} is relaxed already; call {block.name}.undo() first")
    for time in model.component_objects(ContinuousSet, active=True):
        if "scheme" not in time.get_discretization_info():
            raise ValueError(f"{time.name} has not been discretised; do that before relaxing")
    for box in grey_boxes(model):
        if box.get_external_model().has_objective():
            raise ValueError(
                f"{box.name} has an objective of its own, which cannot take a penalty; make it an "
                "output, and use that in an Objective"
            )
    objectives = list(model.component_data_objects(Objective, active=True))
    if options.penalty is not None and len(objectives) != 1:
        raise ValueError(
            f"penalty needs one active objective, and {model.name} has {len(objectives)}; "
            "leave penalty out to minimise the violation alone"
        )
    return objectives


def _start(one: Relaxed) -> float:
    """The slack with which the present values satisfy the relaxed constraint."""
    excess = one.excess() * one.scale
    return excess if math.isfinite(excess) else 0.0


def _l1_slacks(block: Any, relaxed: list[Relaxed]) -> list[Any]:
    starts = list(map(_start, relaxed))
    above = {k: max(starts[k], 0.0) for k, one in enumerate(relaxed) if one.upper is not None}
    below = {k: max(-starts[k], 0.0) for k, one in enumerate(relaxed) if one.lower is not None}
    block.above = Var(list(above), domain=NonNegativeReals, initialize=above)
    block.below = Var(list(below), domain=NonNegativeReals, initialize=below)
    terms: list[list[Any]] = [[] for _ in relaxed]
    costs = []
    for sign, part in ((-1.0, block.above), (1.0, block.below)):
        for k, slack in part.items():
            terms[k].append(sign / relaxed[k].scale * slack)
            costs.append(relaxed[k].weight * slack)
    block.violation = Expression(expr=quicksum(costs))
    return list(map(sum, terms))


def _l2_slacks(block: Any, relaxed: list[Relaxed]) -> list[Any]:
    block.slack = Var(range(len(relaxed)), initialize=dict(enumerate(map(_start, relaxed))))
    pairs = list(zip(relaxed, block.slack.values(), strict=True))
    block.violation = Expression(expr=quicksum(0.5 * one.weight * s**2 for one, s in pairs))
    return [-1.0 / one.scale * slack for one, slack in pairs]


def _loosen(block: Any, relaxed: list[Relaxed], terms: list[Any]) -> None:
    """Constraints change in place, so they keep their names, duals and scaling factors."""
    block.bounds = Constraint([k for k, one in enumerate(relaxed) if one.component.ctype is Var])
    for k, (one, term) in enumerate(zip(relaxed, terms, strict=True)):
        owner, body = one.component, one.body + term
        if owner.ctype is Var:
            block.bounds[k] = RangedExpression((one.lower, body, one.upper), False)
            wide = Reals if owner.is_continuous() else Integers if owner.is_integer() else None
            wide = owner._domain if wide is None else wide
            block._bounds.append((owner, owner._lb, owner._ub, owner._domain, wide))
            owner._lb, owner._ub, owner._domain = None, None, wide
        else:
            before = owner.expr
            if before.__class__ is EqualityExpression:
                after = EqualityExpression((body, one.upper))
            else:
                after = RangedExpression((one.lower, body, one.upper), False)
            block._relations.append((owner, before, after))
            owner.set_value(after)


def _set_objective(
    block: Any, options: Options, objectives: list[Any], variables: list[Any]
) -> None:
    cost = block.violation
    if options.penalty is not None:
        block.penalty = Param(mutable=True, domain=NonNegativeReals, initialize=options.penalty)
        cost = block.penalty * cost
    if options.proximity:
        block.proximity = Param(mutable=True, domain=NonNegativeReals, initialize=options.proximity)
        known = (v for v in variables if v.value is not None and math.isfinite(v.value))
        distance = quicksum(((v - v.value) / max(1.0, abs(v.value))) ** 2 for v in known)
        cost = cost + 0.5 * block.proximity * distance
    if options.penalty is None:
        block.objective = Objective(expr=cost)
    else:
        own = objectives[0]
        block.objective = Objective(expr=own.expr + int(own.sense) * cost, sense=own.sense)
    for objective in objectives:
        block._objectives.append(objective)
        objective.deactivate()
