"""How far a solved Pyomo model is from a KKT point, by Pyomo's own evaluation.

The multipliers come from the suffixes, with Ipopt's signs. For either sense,

    grad objective = sum(dual * grad body) + ipopt_zL_out + ipopt_zU_out

and, when minimising, a positive multiplier belongs to a lower bound.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException
from pyomo.core.expr.visitor import identify_variables

_UNDEFINED = (ArithmeticError, TypeError, ValueError)


class Residuals(NamedTuple):
    """The largest error in each of the KKT conditions."""

    violation: float  # of a constraint or bound, unscaled
    stationarity: float  # an entry of the Lagrangian's gradient, over 1 + its largest term
    complementarity: float  # multiplier times distance to its bound, over max(1, |objective|)

    def faults(self) -> list[str]:
        """The conditions that are not met."""
        return [
            f"{name} {error:.1e}"
            for name, error, tolerance in zip(self._fields, self, TOLERANCES, strict=True)
            if not error <= tolerance
        ]


# Interior-point solvers relax a bound by 1e-8 of its size, so the violation needs more room.
TOLERANCES = Residuals(violation=1e-5, stationarity=1e-6, complementarity=1e-4)


class _Bounded(NamedTuple):
    """A constraint or a variable at the point."""

    value: float
    lower: float
    upper: float
    multiplier: float

    def violation(self) -> float:
        return max(self.lower - self.value, self.value - self.upper, 0.0)

    def complementarity(self, sense: int) -> float:
        if self.lower == self.upper:
            return 0.0
        at_lower = sense * self.multiplier > 0
        distance = self.value - self.lower if at_lower else self.upper - self.value
        return abs(self.multiplier) * min(max(distance, 0.0), 1.0)


def import_multipliers(model: pyo.Block) -> None:
    """Ask the next solve for the multipliers that `residuals` reads."""
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
        if not hasattr(model, name):
            setattr(model, name, pyo.Suffix(direction=pyo.Suffix.IMPORT))


def objective(model: pyo.Block) -> tuple[Any, int]:
    """The active objective's expression and sense: 1 to minimise, -1 to maximise."""
    for active in model.component_data_objects(pyo.Objective, active=True):
        return active.expr, int(active.sense)
    return 0.0, 1


def residuals(model: pyo.Block) -> Residuals:
    """The errors at the model's values; infinite where the model cannot be evaluated."""
    try:
        return _residuals(model)
    except _UNDEFINED:
        return Residuals(math.inf, math.inf, math.inf)


def _residuals(model: pyo.Block) -> Residuals:
    cost, sense = objective(model)
    gradient = _GradientSum()
    gradient.add(cost, -1.0)
    bounded = []
    for row in model.component_data_objects(pyo.Constraint, active=True):
        bounded.append(_bounded(row.body, row, model.dual.get(row, 0.0)))
        gradient.add(row.body, bounded[-1].multiplier)
    for variable in gradient.variables.values():
        multiplier = model.ipopt_zL_out.get(variable, 0.0) + model.ipopt_zU_out.get(variable, 0.0)
        bounded.append(_bounded(variable, variable, multiplier))
        gradient.add_term(variable, multiplier)
    slackness = max((item.complementarity(sense) for item in bounded), default=0.0)
    return Residuals(
        violation=max((item.violation() for item in bounded), default=0.0),
        stationarity=gradient.largest_relative_entry(),
        complementarity=slackness / max(1.0, abs(_finite(pyo.value(cost)))),
    )


def _bounded(expr: Any, component: Any, multiplier: float) -> _Bounded:
    lower, upper = component.lb, component.ub
    return _Bounded(
        _finite(pyo.value(expr, exception=False)),
        -math.inf if lower is None else lower,
        math.inf if upper is None else upper,
        _finite(multiplier),
    )


def _finite(number: float) -> float:
    if not math.isfinite(number):
        raise ValueError(f"{number} is not finite")
    return float(number)


class _GradientSum:
    """A weighted sum of gradients that remembers the largest term of each entry."""

    def __init__(self) -> None:
        self.variables: dict[int, Any] = {}
        self._total: dict[int, float] = defaultdict(float)
        self._largest: dict[int, float] = defaultdict(float)

    def add(self, expr: Any, weight: float) -> None:
        variables = list(identify_variables(expr, include_fixed=False))
        for variable, slope in zip(variables, _slopes(expr, variables), strict=True):
            self.variables[id(variable)] = variable
            self.add_term(variable, weight * slope)

    def add_term(self, variable: Any, term: float) -> None:
        key = id(variable)
        self._total[key] += _finite(term)
        self._largest[key] = max(self._largest[key], abs(term))

    def largest_relative_entry(self) -> float:
        entries = (abs(total) / (1 + self._largest[key]) for key, total in self._total.items())
        return max(entries, default=0.0)


def _slopes(expr: Any, variables: list[Any]) -> list[float]:
    if not variables:
        return []
    try:
        return differentiate(expr, wrt_list=variables, mode=Modes.reverse_numeric)
    except (DifferentiationException, *_UNDEFINED):  # Pyomo has no rule for tanh, Expr_if, ...
        return list(_central_differences(expr, variables))


def _central_differences(expr: Any, variables: list[Any]) -> Iterator[float]:
    for variable in variables:
        centre = variable.value
        step = 1e-6 * max(1.0, abs(centre))
        try:
            variable.set_value(centre + step, skip_validation=True)
            above = pyo.value(expr)
            variable.set_value(centre - step, skip_validation=True)
            below = pyo.value(expr)
        finally:
            variable.set_value(centre, skip_validation=True)
        yield (above - below) / (2 * step)
