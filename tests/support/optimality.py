"""The KKT conditions of a solved model, from Pyomo's evaluation and central differences alone."""

from typing import NamedTuple

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.expr.visitor import identify_variables


class Residuals(NamedTuple):
    violation: float
    stationarity: float
    complementarity: float  # a multiplier of the wrong sign counts here


def with_multipliers(model):
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
        model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT))
    return model


def slope(expr, variable):
    at = variable.value
    step, values = 1e-6 * max(1.0, abs(at)), []
    for moved in (at + step, at - step, at):
        variable.set_value(moved, skip_validation=True)
        values.append(pyo.value(expr))
    return (values[0] - values[1]) / (2 * step)


def residuals(model):
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    constraints = list(model.component_data_objects(pyo.Constraint, active=True))
    sense = int(objectives[0].sense) if objectives else 1
    terms = [(one.expr, 1.0) for one in objectives]
    terms += [(one.body, -model.dual[one]) for one in constraints]
    forces = ComponentMap()
    for expr, weight in terms:
        for variable in identify_variables(expr, include_fixed=False):
            forces.setdefault(variable, []).append(weight * slope(expr, variable))
    ranges = [(one.lb, pyo.value(one.body), one.ub, model.dual[one]) for one in constraints]
    for variable, parts in forces.items():
        below, above = model.ipopt_zL_out.get(variable, 0), model.ipopt_zU_out.get(variable, 0)
        parts += -below, -above
        ranges += (
            (variable.lb, variable.value, None, below),
            (None, variable.value, variable.ub, above),
        )
    violation = complementarity = 0.0
    for lower, level, upper, multiplier in ranges:
        gaps = 1.0 if lower is None else level - lower, 1.0 if upper is None else upper - level
        violation = max(violation, -min(gaps))
        gap = gaps[0] if sense * multiplier > 0 else gaps[1]
        complementarity = max(complementarity, abs(gap * multiplier) / (1 + abs(multiplier)))
    errors = (abs(sum(parts)) / (1 + max(map(abs, parts))) for parts in forces.values())
    return Residuals(violation, max(errors, default=0.0), complementarity)


def assert_kkt(model, tolerance=1e-5):
    found = residuals(model)
    assert all(error <= tolerance for error in found), found


def state(model):
    """All that a solve may change, for comparing before and after."""
    variables = model.component_data_objects(pyo.Var)
    suffixes = model.component_objects(pyo.Suffix)
    return (
        [(v.name, repr(v.value), v.fixed, v.stale) for v in variables],
        [(s.name, list(map(repr, s.values()))) for s in suffixes],
        [one.name for one in model.component_objects()],
    )
