"""The objective and violation of an NL problem at a point, without our derivative kernels."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import pyomo.environ as pyo

from harness.optimality import objective

Row = tuple[float | None, float, float | None]  # lower bound, value, upper bound


class Point(NamedTuple):
    objective: float  # negated if the problem maximises, so that lower is better
    violation: float


def evaluate(nl_file: Path, x: list[float]) -> Point:
    """Evaluate with CasADi, which shares no code with us, else with Pyomo on `read_nl`'s model."""
    try:
        cost, rows = _with_casadi(nl_file, x)
    except (ImportError, RuntimeError):  # CasADi cannot read if-then-else, among others
        cost, rows = _with_pyomo(nl_file, x)
    return Point(cost, relative_violation(rows) if math.isfinite(cost) else math.inf)


def relative_violation(rows: Iterable[Row]) -> float:
    """The largest violation, each relative to the larger of 1 and its value."""
    worst = 0.0
    for lower, value, upper in rows:
        if not math.isfinite(value):
            return math.inf
        below = 0.0 if lower is None else lower - value
        above = 0.0 if upper is None else value - upper
        worst = max(worst, max(below, above) / max(1.0, abs(value)))
    return worst


def _with_casadi(nl_file: Path, x: list[float]) -> tuple[float, Iterable[Row]]:
    import casadi

    nl = casadi.NlpBuilder()
    nl.import_nl(str(nl_file))
    functions = casadi.Function("nl", [casadi.vertcat(*nl.x)], [nl.f, casadi.vertcat(*nl.g)])
    cost, bodies = functions(x)
    values = x + bodies.full().ravel().tolist()
    rows = zip([*nl.x_lb, *nl.g_lb], values, [*nl.x_ub, *nl.g_ub], strict=True)
    return float(cost) if cost.numel() else 0.0, rows


def _with_pyomo(nl_file: Path, x: list[float]) -> tuple[float, Iterable[Row]]:
    from pyomo_procopt.model.nl import read_nl

    model = read_nl(nl_file)
    variables = list(model.component_data_objects(pyo.Var))
    for variable, value in zip(variables, x, strict=True):
        variable.set_value(value, skip_validation=True)
    rows = [(v.lb, v.value, v.ub) for v in variables]
    constraints = model.component_data_objects(pyo.Constraint, active=True)
    rows += [(row.lb, _value(row.body), row.ub) for row in constraints]
    cost, sense = objective(model)
    return sense * _value(cost), rows


def _value(expr: object) -> float:
    try:
        return float(pyo.value(expr))
    except (ArithmeticError, TypeError, ValueError):
        return math.nan
