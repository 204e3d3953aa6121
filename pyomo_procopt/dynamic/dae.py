"""A pyomo.dae model as the index-1 system

    0 = residual(rate, state, algebraic, control, data, parameter, time)

with one equation per state and algebraic variable.

* Quantities that vary in time appear as *symbols*: scalar Vars of a private model, with the
  bounds and a typical value of what they stand for. The time itself is the symbol ``Dae.time``.
* Quantities without a time (a final time, fixed Vars, mutable Params) appear as themselves.
* Higher derivatives are reduced to first order. An ``if t < 5`` in a rule becomes an
  ``Expr_if``, and 5 is listed in ``Dae.switches``.

To put a solution back, add times with ``grid.extend`` under a ``Checkpoint``. The ``Timeline``
that it returns has the model's own objects: ``timeline.variables[signal.key].members[t]``, and
likewise ``timeline.params`` and ``timeline.constraints``.
"""

from dataclasses import dataclass
from typing import Any

from pyomo_procopt.dynamic.timeline import Key


@dataclass(frozen=True, eq=False)
class Signal:
    """A scalar quantity that varies in time."""

    name: str
    key: Key
    symbol: Any


@dataclass(frozen=True, eq=False)
class State(Signal):
    """A differential state. ``rate`` is the symbol of its derivative, an unknown of the DAE.

    ``rate_key`` finds the DerivativeVar. Where the model declares a second derivative without
    the first, the first has a key that no timeline holds.
    """

    rate: Any
    rate_key: Key


@dataclass(frozen=True, eq=False)
class Equation:
    """``residual == 0``. The key is None for an equation that reduces a derivative's order."""

    name: str
    key: Key | None
    residual: Any


@dataclass(frozen=True, eq=False)
class PathConstraint:
    """``body <= 0``, or ``body == 0``, at all times. A range gives two, with the same key."""

    name: str
    key: Key
    body: Any
    equality: bool


@dataclass(frozen=True, eq=False)
class Quadrature:
    """``integral`` is the model's own member of an Integral; give it a value by ``set_value``."""

    name: str
    integral: Any
    integrand: Any


@dataclass(frozen=True, eq=False)
class Dae:
    """A model as an index-1 DAE with conditions; the module's docstring has the conventions."""

    #: The ContinuousSet, and the symbol for the time.
    wrt: Any
    time: Any
    states: list[State]
    algebraics: list[Signal]
    controls: list[Signal]
    #: Fixed Vars and mutable Params with a time index. Like a control, each has on an interval
    #: the value of its member at the interval's end. A Param whose rule is a formula in the
    #: time is not here: the formula is part of the equations.
    data: list[Signal]
    #: The model's own unfixed variables that equations, path constraints and integrands hold
    #: at all times: a free final time, a rate constant, or a value such as ``x[0]``.
    parameters: list[Any]
    equations: list[Equation]
    path: list[PathConstraint]
    integrals: list[Quadrature]
    #: The model's own constraints on the first time alone, on the last time alone, and all other
    #: constraints that do not hold at every time. Values fixed at single times are not listed.
    initial: list[Any]
    final: list[Any]
    conditions: list[Any]
    #: Times inside the horizon at which a rule changes its formula.
    switches: list[float]
    #: Owns the symbols.
    symbols: Any
