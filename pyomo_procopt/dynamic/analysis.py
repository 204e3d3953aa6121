"""The analysis of a pyomo.dae model: what it says at one generic time, and at single times."""

import math
from collections.abc import Sequence
from itertools import chain, pairwise
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core import ConcreteModel, Var, value
from pyomo.core.expr.numeric_expr import Expr_if

from pyomo_procopt._wording import listed
from pyomo_procopt.dynamic.checkpoint import Checkpoint
from pyomo_procopt.dynamic.clock import Clock
from pyomo_procopt.dynamic.dae import Dae, Equation, PathConstraint, Quadrature, Signal, State
from pyomo_procopt.dynamic.errors import DaeError
from pyomo_procopt.dynamic.expressions import integrand, is_integral, leaves, same, substitute
from pyomo_procopt.dynamic.grid import extend
from pyomo_procopt.dynamic.structure import Structure
from pyomo_procopt.dynamic.timeline import (
    Key,
    Series,
    Timeline,
    as_list,
    is_discretised,
    undiscretised_set,
)

#: Where in an interval rules are tried: a fraction that no grid or table is likely to hold.
_GENERIC = 1 / math.sqrt(5)
MOST_PHASES = 1000


def analyse(
    model: Any, wrt: Any = None, controls: Any = None, *, check: bool = True, limits: bool = True
) -> Dae:
    """Read a model that is not discretised in ``wrt``, and leave it as it was.

    Raises ``DaeError`` for an index above 1, an undeclared control or a missing initial condition
    (unless ``check`` is false), and for what cannot be written at a generic time: a rule that
    needs the time as a number or reads neighbouring times, a constraint that holds on part of the
    horizon only, the derivative of a control, or another set that is not discretised.
    Without ``limits``, inequalities are not read, and so may be of any kind.
    """
    time, controls = undiscretised_set(model, wrt), as_list(controls)
    given = list(time)
    checkpoint = Checkpoint(model, time)
    try:
        now = inside(given[0], given[1])
        timeline = extend(model, time, [now], controls, announce=False)
        _require_one_set(timeline)
        structure = Structure(timeline, now, given, controls, limits)
        if check:
            structure.check()
        if structure.slopes:
            raise DaeError(
                f"{listed(s.name for s in structure.slopes)}: the derivative of a control or an "
                "algebraic variable is not available; make that variable a state, and list its "
                "derivative as the control"
            )
        reader = _Reader(structure, controls)
    finally:
        checkpoint.restore()
    return reader.read(checkpoint)


def inside(start: float, end: float) -> float:
    """The time of an interval at which rules are tried."""
    return start + _GENERIC * (end - start)


def _require_one_set(timeline: Timeline) -> None:
    for derivative in timeline.derivatives:
        sets = derivative.get_continuousset_list()
        for other in (s for s in sets if s is not timeline.time):
            if not is_discretised(other):
                raise DaeError(
                    f"{derivative.name} is a derivative with respect to {other.name}; "
                    f"discretise {other.name} first"
                )
            if any(s is timeline.time for s in sets):
                raise DaeError(
                    f"{derivative.name} is a mixed derivative; give the derivative with respect "
                    f"to {other.name} a Var of its own, and differentiate that"
                )


class _Reader:
    """Turns a structure into a ``Dae`` by running the model's rules on a ``Clock``."""

    def __init__(self, structure: Structure, controls: Sequence[Any]) -> None:
        self.structure, self.controls = structure, controls
        self.model, self.wrt = structure.timeline.model, structure.timeline.time
        self.holder = ConcreteModel()
        self.holder.time = Var(initialize=structure.now)
        self.signals: dict[Key, Signal] = {}
        self.parameters: dict[int, Any] = {}
        self.conditions = structure.conditions()
        self.kinds = {s.key: _kind(s.members[structure.now]) for s in structure.incidence}
        for series in [*structure.used, *structure.controls, *structure.rates]:
            self.signal(series, structure.now)
        for series in structure.rates.values():
            self.signal(series, structure.now)

    def signal(self, series: Series, now: float) -> Signal:
        if series.key not in self.signals:
            symbol, member = Var(), series.members.get(now)
            self.holder.add_component(f"{series.name}#{len(self.signals)}", symbol)
            if member is not None:
                symbol.set_value(value(member, exception=False))
                if member.is_variable_type():
                    symbol.bounds = member.bounds
            self.signals[series.key] = Signal(series.name, series.key, symbol)
        return self.signals[series.key]

    def read(self, checkpoint: Checkpoint) -> Dae:
        structure = self.structure
        formulas, switches = self._all_phases(checkpoint)
        states, equations = self._states()
        equations += [Equation(s.name, s.key, formulas[s.key][0]) for s in structure.equations]
        unknown = {s.key for s in [*structure.algebraics, *structure.controls, *structure.rates]}
        unknown.update(s.key for s in set(structure.rates.values()).difference(structure.inputs))
        initial, final, others = self._sorted_conditions()
        return Dae(
            wrt=self.wrt,
            time=self.holder.time,
            states=states,
            algebraics=[self.signals[s.key] for s in structure.algebraics],
            controls=[self.signals[s.key] for s in structure.controls],
            data=[signal for key, signal in self.signals.items() if key not in unknown],
            parameters=list(self.parameters.values()),
            equations=equations,
            path=[
                PathConstraint(s.name, s.key, body, s in structure.equalities)
                for s in structure.path
                for body in formulas[s.key]
            ],
            integrals=[
                Quadrature(member.name, member, formulas[id(member)][0])
                for member, _ in structure.integrands
            ],
            initial=initial,
            final=final,
            conditions=others,
            switches=switches,
            symbols=self.holder,
        )

    def _states(self) -> tuple[list[State], list[Equation]]:
        """A derivative that is also a state, a control or data gets a second symbol."""
        structure, states = self.structure, []
        links: list[Equation] = []
        known = {*structure.rates, *structure.controls, *structure.inputs}
        for series, derivative in structure.rates.items():
            signal, rate = self.signals[series.key], self.signals[derivative.key].symbol
            if derivative in known:
                twin = Var(initialize=rate.value)
                self.holder.add_component(f"d/dt {series.name}#{len(links)}", twin)
                links.append(Equation(f"d/dt {series.name}", None, twin - rate))
                rate = twin
            states.append(State(signal.name, signal.key, signal.symbol, rate, derivative.key))
        return states, links

    def _sorted_conditions(self) -> tuple[list[Any], list[Any], list[Any]]:
        given = self.structure.given
        groups: tuple[list[Any], list[Any], list[Any]] = [], [], []
        for condition in self.conditions:
            times = {t for _, t in self.structure.places_in(condition.expr)}
            if any(is_integral(leaf, self.wrt) for leaf in leaves(condition.expr, self.wrt)):
                times = set(given)
            groups[0 if times == {given[0]} else 1 if times == {given[-1]} else 2].append(condition)
        return groups

    def _all_phases(self, checkpoint: Checkpoint) -> tuple[dict[Any, Any], list[float]]:
        """Read the rules between every two thresholds, and join the results by ``Expr_if``."""
        first, last = self.structure.given[0], self.structure.given[-1]
        phases, unread = [], [(first, last)]
        while unread:
            start, end = unread.pop()
            clock = Clock(inside(start, end))
            try:
                formulas = self._phase(clock)
            finally:
                checkpoint.restore()
            cuts = sorted(t for t in clock.thresholds if start < t < end)
            for a, b in pairwise([start, *cuts, end]):
                if a < clock.near < b:
                    phases.append((b, formulas))
                else:
                    unread.append((a, b))
            if len(phases) + len(unread) > MOST_PHASES:
                raise DaeError(
                    f"the rules branch on {self.wrt.name} at over {MOST_PHASES} times; put such "
                    "a profile in a mutable Param, and set its values after the transformation"
                )
        phases.sort(key=lambda phase: phase[0])
        joined = {key: list(bodies) for key, bodies in phases[-1][1].items()}
        for (end, earlier), (_, later) in reversed(list(pairwise(phases))):
            for key, bodies in earlier.items():
                for k, body in enumerate(bodies):
                    if not same(body, later[key][k]):
                        joined[key][k] = Expr_if(self.holder.time <= end, body, joined[key][k])
        return joined, [end for end, _ in phases[:-1]]

    def _phase(self, clock: Clock) -> dict[Any, list[Any]]:
        """The bodies of each constraint, by key, and each integrand, by ``id``."""
        structure, now = self.structure, clock.near
        with clock.running(self.wrt):
            timeline = extend(
                self.model, self.wrt, [now], self.controls, announce=False, build=clock.build
            )
            active = {
                key: series.members[now]
                for key, series in timeline.constraints.items()
                if now in series.members and structure.reads(series.members[now], timeline)
            }
            found: dict[Any, Any] = {key: _bodies(member) for key, member in active.items()}
            for member, _ in structure.integrands:
                try:
                    body = integrand(member.parent_component(), member.index(), clock)
                    found[id(member)] = [body]
                except DaeError as error:
                    raise _not_symbolic([member.name], error.__cause__) from error
        self._require_same_constraints(timeline, clock, active)

        def replace(leaf: Any) -> Any:
            if leaf is clock:
                return self.holder.time
            series, t = timeline.place.get(id(leaf), (None, None))
            if series is not None and (t is clock or t == now):
                return self.signal(series, now).symbol
            if leaf.is_variable_type() and not leaf.fixed:
                self.parameters[id(leaf)] = leaf
            return leaf.value if leaf.is_parameter_type() and leaf.is_constant() else leaf

        for body in chain.from_iterable(found.values()):
            for leaf in leaves(body, self.wrt):
                if is_integral(leaf, self.wrt):
                    raise DaeError(
                        f"{leaf.name} is used at every time; set a Var without a time index "
                        "equal to it, and use that"
                    )
        done: dict[int, Any] = {}
        return {
            key: [substitute(e, replace, done) for e in bodies] for key, bodies in found.items()
        }

    def _require_same_constraints(
        self, timeline: Timeline, clock: Clock, active: dict[Key, Any]
    ) -> None:
        lost = [s for s in self.structure.incidence if s.key not in active]
        if lost and clock.failures:
            raise _not_symbolic([s.name for s in lost], next(iter(clock.failures.values())))
        lost += [
            timeline.constraints[key]
            for key, c in active.items()
            if _kind(c) != self.kinds.get(key)
        ]
        if lost:
            raise DaeError(
                f"{listed(s.name for s in lost)} holds on a part of the horizon only; make it "
                "hold throughout, with a loose limit elsewhere, or use procopt.collocation"
            )


def _bodies(constraint: Any) -> list[Any]:
    """A constraint as expressions that are zero, or at most zero."""
    sides = constraint.expr.args
    if constraint.equality:
        return [sides[0] - sides[1]]
    return [a - b for a, b in pairwise(sides) if not _is_absent(a) and not _is_absent(b)]


def _is_absent(limit: Any) -> bool:
    return limit is None or (limit.__class__ in native_types and math.isinf(limit))


def _kind(constraint: Any) -> tuple[bool, int]:
    return constraint.equality, len(_bodies(constraint))


def _not_symbolic(names: list[str], error: BaseException | None) -> DaeError:
    cause = " ".join(str(error).split()).split(". ")[0]
    return DaeError(
        f"{listed(names)}: the rule, or a Param or Expression in it, needs the time as a number "
        f"({cause}). Use pyo.exp, pyo.sin and their kin in place of math or NumPy, and compare "
        "the time with plain numbers only; or use procopt.collocation on a fixed grid"
    )
