"""The role of each variable and constraint, read from their incidence at one time."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

from pyomo.core import Param
from pyomo.core.base.param import ParamData

from pyomo_procopt._wording import listed
from pyomo_procopt.dynamic.errors import DaeError
from pyomo_procopt.dynamic.expressions import integrand, leaves
from pyomo_procopt.dynamic.inherit import no_value
from pyomo_procopt.dynamic.matching import Matching
from pyomo_procopt.dynamic.timeline import Series, Timeline, positions

_LATER = ". If you complete the model after procopt.collocation, pass check=False"


class Structure:
    """Sorts the series of a model by what they do at ``now``, a time that no rule singles out.

    ``given`` are the times that the user put in the set. Only there can conditions be.
    Without ``limits``, inequalities are left out of the incidence.
    """

    def __init__(
        self,
        timeline: Timeline,
        now: float,
        given: Sequence[float],
        controls: Sequence[Any],
        limits: bool = True,
    ) -> None:
        self.timeline, self.now, self.given = timeline, now, given
        self._limits, self._later = limits, ""
        self.controls = list(dict.fromkeys(s for c in controls for s in timeline.series_of(c)))
        #: The variables at ``now`` in each constraint that is active then.
        self.incidence = {
            series: self.series_in(member.expr, now)
            for series in timeline.constraints.values()
            if (member := series.members.get(now)) is not None and self.reads(member, timeline)
        }
        self.equalities = {s: v for s, v in self.incidence.items() if s.members[now].equality}
        #: Members of the Integrals over time, each with its integrand at ``now``.
        self.integrands = [
            (member, integrand(integral, index, now))
            for integral in timeline.integrals
            if integral.get_continuousset() is timeline.time
            for index, member in integral.items()
        ]
        self.used = dict.fromkeys(v for variables in self.incidence.values() for v in variables)
        for _, expression in self.integrands:
            self.used.update(dict.fromkeys(self.series_in(expression, now)))
            self._require_values(expression)
        #: Each variable that has a DerivativeVar, then its derivatives in rising order.
        self.chains = self._chains()
        #: The derivative of each state. A derivative whose own derivative is used is a state.
        self.rates = self._rates()
        self._sort_unknowns()

    def reads(self, constraint: Any, timeline: Timeline) -> bool:
        return timeline.is_active(constraint) and (self._limits or constraint.equality)

    def series_in(self, expression: Any, t: float) -> list[Series]:
        """The series of the variables that an expression holds at time ``t``."""
        return [series for series, when in self.places_in(expression) if when == t]

    def places_in(self, expression: Any) -> list[tuple[Series, float]]:
        place = self.timeline.place
        return [
            place[id(leaf)]
            for leaf in leaves(expression, self.timeline.time)
            if id(leaf) in place and leaf.is_variable_type()
        ]

    def _require_values(self, expression: Any) -> None:
        """A table's missing entry that only an integrand reads is made after the timeline."""
        for leaf in leaves(expression, self.timeline.time):
            if isinstance(leaf, ParamData) and leaf._value is Param.NoValue:
                table = leaf.parent_component()
                has_data = any(entry._value is not Param.NoValue for entry in table._data.values())
                if has_data and positions(table, self.timeline.time):
                    raise no_value(table.name, self.now)

    def _chains(self) -> list[list[Series]]:
        time, place = self.timeline.time, self.timeline.place
        orders: dict[Series, dict[int, Series]] = {}
        for derivative in self.timeline.derivatives:
            wrt = derivative.get_continuousset_list()
            if not all(s is time for s in wrt):
                continue
            for index, member in derivative._data.items():
                series, t = place[id(member)]
                if t != self.now:
                    continue
                state = place.get(id(derivative.get_state_var()[index]))
                if state is None:
                    raise DaeError(
                        f"{derivative.name} differentiates a variable outside the block that is "
                        "transformed; transform the whole model"
                    )
                orders.setdefault(state[0], {0: state[0]})[len(wrt)] = series
        return [
            [found.get(k) or _undeclared(base, k) for k in range(max(found) + 1)]
            for base, found in orders.items()
        ]

    def _rates(self) -> dict[Series, Series]:
        controls = set(self.controls)
        governed = controls.union(*self.equalities.values())
        rates: dict[Series, Series] = {}
        for chain in self.chains:
            if chain[0] in controls:
                continue
            deciding = governed if governed.intersection(chain) else self.used
            order = max((k for k, series in enumerate(chain) if series in deciding), default=0)
            rates.update(pairwise(chain[: order + 1]))
        return rates

    def _sort_unknowns(self) -> None:
        known = {*self.controls, *self.rates}
        rates = set(self.rates.values())
        derivatives = {series for chain in self.chains for series in chain[1:]}
        #: Derivatives in use of controls and algebraic variables: results, not unknowns.
        self.slopes = [s for s in self.used if s in derivatives and s not in rates]
        known.update(self.slopes)
        rest = [s for s in dict.fromkeys([*self.used, *self.rates.values()]) if s not in known]
        self.inputs = [s for s in rest if s.members[self.now].fixed]
        free = [s for s in rest if not s.members[self.now].fixed]
        self.algebraics = [s for s in free if s not in rates]
        self.matching = Matching(self.equalities)
        self._undetermined = self.matching.add([s for s in free if s in rates] + self.algebraics)
        #: The equations that determine derivatives and algebraic variables.
        self.equations = [s for s in self.equalities if s in self.matching.unknown_of]
        self.matching.add(self.controls)
        determining = set(self.equations)
        #: Inequalities, and equalities that restrict the controls.
        self.path = [s for s in self.incidence if s not in determining]

    def conditions(self) -> list[Any]:
        """The active constraints that hold at single times, or at no time in particular."""
        timeline, found = self.timeline, list(self.timeline.timeless_constraints)
        for series in timeline.constraints.values():
            for t in self.given:
                member = series.members.get(t)
                if (
                    member is not None
                    and timeline.is_active(member)
                    and self._is_special(series, t)
                ):
                    found.append(member)
        return found

    def _is_special(self, series: Series, t: float) -> bool:
        """Whether a rule gives another constraint at ``t`` than at other times."""
        member = series.members[t]
        if series not in self.incidence or member.equality != (series in self.equalities):
            return True
        there, unknown = set(self.series_in(member.expr, t)), self.matching.unknown_of.get(series)
        lacks_unknown = unknown is not None and unknown not in there
        return lacks_unknown or not there.issubset(self.incidence[series])

    def check(self, optional: bool = False) -> None:
        """Raise unless this is an index-1 DAE with all controls listed and all states anchored.

        With ``optional``, the messages say how to skip the check.
        """
        self._later = _LATER if optional else ""
        conditions = self.conditions()
        if self.now != self.given[-1]:
            self._check_rules(conditions)
            self._check_index()
            self._check_controls()
        self._check_initial_conditions(conditions)

    def _check_rules(self, conditions: list[Any]) -> None:
        idle = {s for chain in self.chains for s in chain[1:] if s not in self.used}
        idle.difference_update(self.rates.values())
        for condition in conditions if idle else ():
            for series, _ in self.places_in(condition.expr):
                if series in idle and condition.equality:
                    raise DaeError(
                        f"{series.name} is in {condition.name} but in no equation at new times; "
                        f"write the differential equation as Constraint({self.timeline.time.name}"
                        f", rule=...), not in a loop or a ConstraintList{self._later}"
                    )

    def _check_index(self) -> None:
        surplus = [s for s, v in self.equalities.items() if s not in self.matching.unknown_of and v]
        inputs = set(self.inputs)
        surplus = [s for s in surplus if not inputs.issuperset(self.equalities[s])]
        if not surplus:
            return
        group = self.matching.overdetermined(surplus)
        names = listed(s.name for s in group)
        states = [v.name for s in group for v in self.equalities[s] if v in self.rates]
        if states and (self._undetermined or not self._holds_a_rate(group)):
            free = listed(s.name for s in self._undetermined)
            raise DaeError(
                f"the DAE has an index above 1: {names} restricts the states {listed(states)} and "
                f"determines no derivative or algebraic variable{f', such as {free}' * bool(free)}"
                ". Differentiate it with respect to time until it does, or remove a state; "
                "procopt.collocation takes the model as it is with check=False"
            )
        raise DaeError(
            f"{names}: at each time these are {len(surplus)} more than the unknowns in them; "
            f"remove an equation or unfix a variable{self._later}"
        )

    def _holds_a_rate(self, equations: Iterable[Series]) -> bool:
        rates = set(self.rates.values())
        return any(self.matching.unknown_of.get(s) in rates for s in equations)

    def _check_controls(self) -> None:
        if not self._undetermined:
            return
        rates = set(self.rates.values())
        rivals = [s.name for s in self.matching.rivals(self._undetermined) if s not in rates]
        others = f" (or, in its place, {listed(rivals)})" if rivals else ""
        raise DaeError(
            f"no equation determines {listed(s.name for s in self._undetermined)}{others}. List "
            "a decision in controls=[...]; fix an input to one value at all times, or make it a "
            f"Param with a rule; or add the missing equation{self._later}"
        )

    def _check_initial_conditions(self, conditions: list[Any]) -> None:
        timeline, start = self.timeline, self.given[0]
        members = [series.members.get(start) for series in timeline.constraints.values()]
        at_start = [c for c in members if c is not None and timeline.is_active(c) and c.equality]
        incidence = {id(c): self.series_in(c.expr, start) for c in at_start + conditions}
        known = set(self.controls)
        known.update(s for s in timeline.variables.values() if _is_fixed(s, start))
        matching = Matching(incidence)
        others = dict.fromkeys(s for variables in incidence.values() for s in variables)
        matching.add(s for s in others if s not in known and s not in self.rates)
        missing = matching.add(s for s in self.rates if s not in known)
        if missing:
            unused = [c for c in conditions if c.equality and id(c) not in matching.unknown_of]
            missing = self._not_anchored_later(missing, unused)
        if missing:
            raise DaeError(
                f"no initial condition for {listed(s.name for s in missing)}: fix the value at "
                f"{timeline.time.name} = {start}, or give it by a constraint. To leave it to the "
                f"optimiser, set it equal to a Var without a time index{self._later}"
            )

    def _not_anchored_later(self, states: list[Series], conditions: list[Any]) -> list[Series]:
        """The states whose start no later condition fixes, as in a boundary value problem."""
        later = [[s for s, _ in self.places_in(condition.expr)] for condition in conditions]
        for series in dict.fromkeys([*self.rates, *self.rates.values(), *self.algebraics]):
            if not _is_fixed(series, self.now):
                later += [[series] for t in self.given[1:] if _is_fixed(series, t)]
        if not Matching(dict(enumerate(later))).add(states):
            return []
        return Matching(dict(enumerate(map(self._upstream, later)))).add(states)

    def _upstream(self, variables: list[Series]) -> set[Series]:
        found, stack, controls = set(variables), list(variables), set(self.controls)
        while stack:
            series = stack.pop()
            if series in self.rates:
                sources = [self.rates[series]]
            elif series in self.matching.equation_of and series not in controls:
                sources = self.equalities[self.matching.equation_of[series]]
            else:
                continue
            stack += [s for s in sources if s not in found]
            found.update(sources)
        return found


def _is_fixed(series: Series, t: float) -> bool:
    return t in series.members and series.members[t].fixed


def _undeclared(base: Series, order: int) -> Series:
    """A derivative that has no DerivativeVar, though a higher one has."""
    *path, (name, index) = base.key
    return Series((*path, (name + "'" * order, index)))
