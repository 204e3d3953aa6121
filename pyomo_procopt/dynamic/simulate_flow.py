"""An analysed model as the integrator's equations, and the integrator's failures in its names."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Var, value
from pyomo.core.base.suffix import SuffixFinder

from pyomo_procopt._arrays import Floats
from pyomo_procopt._wording import listed
from pyomo_procopt.dynamic.dae import Dae
from pyomo_procopt.dynamic.errors import DaeError
from pyomo_procopt.dynamic.expressions import substitute
from pyomo_procopt.dynamic.timeline import Timeline
from pyomo_procopt.integrate import steps
from pyomo_procopt.integrate.integrator import Failure, Tolerances
from pyomo_procopt.integrate.program import Equations
from pyomo_procopt.integrate.system import StructurallySingular, System
from pyomo_procopt.model.walk import Unsupported, walk

RTOL, ATOL = 1e-8, 1e-10
_LEAST_RTOL = 1e-13


class IntegrationError(DaeError, ArithmeticError):
    """Names the interval, the time, the state and the cause."""


class Names(NamedTuple):
    """What the integrator's numbers stand for. Integrals are states, after the model's own."""

    time: str
    states: list[str]
    unknowns: list[str]  # a rate has the name of its state
    equations: list[str]

    def system(self, equations: Equations, varying: Any, second_order: bool = False) -> System:
        try:
            return System(equations, np.array(varying, bool), second_order)
        except StructurallySingular as error:
            raise DaeError(
                f"no equation determines {listed(self.unknowns[k] for k in error.args[0])}, or its "
                "derivative, once terms with a factor of zero are dropped; make a state whose "
                "derivative has no weight an algebraic variable"
            ) from None

    def explain(self, failure: Failure, start: float, end: float) -> IntegrationError:
        culprit = self.unknowns[failure.culprit]
        cause = {
            steps.UNDEFINED: f"{self.equations[failure.culprit]} is undefined there or just after; "
            "keep its arguments in range, and give algebraic variables values to start from",
            steps.SINGULAR: "the equations do not determine the derivatives and algebraic "
            "variables there; look for a coefficient that vanishes, or start those elsewhere",
            steps.DIVERGED: f"the equations cannot be solved for {culprit} beyond that; the "
            "solution may end or blow up, or an algebraic variable needs a better start",
            steps.INACCURATE: f"{culprit} changes too fast for any step; the solution may blow "
            "up, so change the controls or the initial values",
            steps.OUT_OF_STEPS: f"{culprit} needs too many steps; look for a switch that "
            "chatters or a very fast oscillation, or raise rtol and atol",
        }[failure.cause]
        pairs = list(zip(self.states, failure.states, strict=False))
        pairs.sort(key=lambda pair: pair[0] != culprit)
        state = listed(f"{name} = {number:.6g}" for name, number in pairs)
        return IntegrationError(
            f"the integration over [{start:g}, {end:g}] fails at {self.time} = {failure.time:.9g}, "
            f"with {state or 'no states'}: {cause}"
        )


class Ramp:
    """The symbols of an input that is linear in time on each segment."""

    def __init__(self, time: Any) -> None:
        self.parts = first, last, begin, end = [Var() for _ in range(4)]
        for part in self.parts:
            part.construct()
        self.formula = first + (last - first) * ((time - begin) / (end - begin))


class Flow:
    """`formulas` replace symbols, by ``id``. `inputs` are then all leaves that are left, other
    than states, rates, algebraic variables and the time: symbols, and the model's own components.
    """

    def __init__(self, dae: Dae, formulas: Mapping[int, Any]) -> None:
        if not dae.equations and not dae.integrals:
            raise DaeError(
                f"the model has no equation that holds at all times of {dae.wrt.name}; declare a "
                "DerivativeVar and a Constraint indexed by that set"
            )
        totals, rates = ([Var() for _ in dae.integrals] for _ in range(2))
        for symbol in totals + rates:
            symbol.construct()
        residuals = [equation.residual for equation in dae.equations]
        residuals += [rate - q.integrand for rate, q in zip(rates, dae.integrals, strict=True)]
        if formulas:
            done: dict[int, Any] = {}
            kept = residuals
            residuals = [substitute(e, lambda s: formulas.get(id(s), s), done) for e in kept]
        self.residuals = residuals
        self._keys = [state.key for state in dae.states] + [()] * len(totals)
        self._keys += [z.key for z in dae.algebraics]
        self.x = [state.symbol for state in dae.states] + totals
        self.v = [state.rate for state in dae.states] + rates + [z.symbol for z in dae.algebraics]
        named = dae.states, dae.integrals, dae.algebraics, dae.equations
        states, integrals, algebraics, equations = map(_labels, named)
        self.names = Names(
            dae.wrt.name,
            states,
            states + integrals + algebraics,
            equations + integrals,
        )
        try:
            walked = walk(residuals)
        except Unsupported as error:
            raise DaeError(f"{self.names.equations[error.args[0]]} {error.args[1]}") from None
        number = {id(symbol): k for k, symbol in enumerate(self.x + self.v)}
        self.inputs = [
            one for one in walked.inputs if id(one) not in number and one is not dae.time
        ]
        number.update((id(one), k) for k, one in enumerate([*self.inputs, dae.time], len(number)))
        leaves = np.array([number[id(one)] for one in walked.inputs], np.int64)
        self.equations = Equations(
            walked.graph, walked.constants, leaves, len(self.x), len(self.inputs)
        )

    def tolerances(
        self, timeline: Timeline, rtol: float, atol: float, between: bool = False
    ) -> Tolerances:
        """`atol` applies to each variable times its scaling factor at the last time."""
        finder, last = SuffixFinder("scaling_factor"), timeline.time.last()
        absolute = np.full(len(self.v), atol)
        for k, key in enumerate(self._keys):
            member = (
                timeline.variables[key].members.get(last) if key in timeline.variables else None
            )
            factor = None if member is None else finder.find(member)
            if isinstance(factor, Real) and 0 < abs(float(factor)) < math.inf:
                absolute[k] /= abs(float(factor))
        return Tolerances(rtol, absolute, between)


def _labels(parts: Any) -> list[str]:
    return [part.name.removesuffix("[:]") for part in parts]


def tolerance(name: str, given: Any) -> float:
    """The option rtol or atol, checked."""
    least, most = (_LEAST_RTOL, 0.1) if name == "rtol" else (1e-300, 1e300)
    try:
        number = float(given) if isinstance(given, Real | str) else math.nan
    except ValueError:
        number = math.nan
    if not least <= number <= most:
        limits = f"from {least:g} to {most:g}" if name == "rtol" else "above 0"
        raise DaeError(f"{name}={given!r} must be a number {limits}")
    return number


def level(component: Any) -> float:
    """The value of a Var or Param. Without one, a free Var is at 0 in its bounds; else NaN."""
    number = value(component, exception=False)
    if number is not None:
        return number
    if not component.is_variable_type() or component.fixed:
        return math.nan
    lower, upper = component.bounds
    return min(
        max(0.0, -math.inf if lower is None else lower), math.inf if upper is None else upper
    )


def limits(variables: list[Any]) -> tuple[Floats, Floats]:
    """The bounds; both are the value of a fixed variable."""
    pairs = [(v.value, v.value) if v.fixed else v.bounds for v in variables]
    lower, upper = np.array(pairs, float).reshape(-1, 2).T
    return np.fmax(lower, -np.inf), np.fmin(upper, np.inf)
