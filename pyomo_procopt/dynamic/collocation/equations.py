"""Replacing a model's derivatives and integrals by their collocation equations."""

from collections.abc import Callable
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Constraint, Expression, Var
from pyomo.dae import DerivativeVar, Integral

from pyomo_procopt.dynamic.checkpoint import Checkpoint
from pyomo_procopt.dynamic.collocation import rules
from pyomo_procopt.dynamic.collocation.record import CollocationRecord
from pyomo_procopt.dynamic.errors import DaeError
from pyomo_procopt.dynamic.record import attached
from pyomo_procopt.dynamic.structure import Structure
from pyomo_procopt.dynamic.timeline import Series, is_discretised


def record_of(time: Any) -> CollocationRecord | None:
    """The record of a set that this transformation discretised."""
    record = attached(time)
    return record if isinstance(record, CollocationRecord) else None


class EquationWriter:
    """Writes what is due for each DerivativeVar and Integral.

    That includes those with respect to a set that was discretised earlier, if they are in blocks
    that the present set has only now added.
    """

    def __init__(self, structure: Structure, checkpoint: Checkpoint) -> None:
        self.structure, self.checkpoint = structure, checkpoint
        self.timeline, self.time = structure.timeline, structure.timeline.time
        self._continuous: set[tuple[int, int]] = set()
        self._prescribed = self._prescribed_series()
        self._in_last_equations: set[Series] | None = None

    def write(self) -> None:
        pure: dict[tuple[int, int], dict[int, Any]] = {}
        mixed = []
        for derivative in self.timeline.derivatives:
            sets = derivative.get_continuousset_list()
            if derivative.ctype is not DerivativeVar:
                continue
            if any(s is not sets[0] for s in sets):
                mixed.append(derivative)
            elif is_discretised(sets[0]):
                key = id(derivative.get_state_var()), id(sets[0])
                pure.setdefault(key, {})[len(sets)] = derivative
        for orders in pure.values():
            self._write_chain(orders)
        for derivative in mixed:
            self._write_mixed(derivative)
        for integral in self.timeline.integrals:
            record = record_of(integral.get_continuousset())
            if integral.ctype is Integral and record is not None:
                self._write_integral(integral, record)

    def _record(self, derivative: Any, time: Any) -> Any:
        record = record_of(time)
        if record is None:
            raise DaeError(
                f"{derivative.name} is in a block that {self.time.name} adds, and {time.name} is "
                f"already discretised; discretise {self.time.name} before {time.name}"
            )
        return record

    def _write_chain(self, orders: dict[int, Any]) -> None:
        """Each derivative is the slope of the one below, so all but the highest are continuous."""
        highest = orders[max(orders)]
        time, state = highest.get_continuousset_list()[0], highest.get_state_var()
        record, position = self._record(highest, time), state._contset[time]
        block, lower = highest.parent_block(), state
        for order in range(1, max(orders) + 1):
            derivative = orders.get(order)
            if derivative is None:
                name = f"{state.local_name}_{time.local_name}_derivative_{order}"
                derivative = _add(block, name, Var(state.index_set(), initialize=0))
            rule = rules.Slope(record.mesh, rules.Line(lower, position), derivative)
            self._constrain(derivative, f"{derivative.local_name}_disc_eq", rule)
            self._make_continuous(lower, derivative, state, time)
            if order in orders:
                self._reclassify_derivative(derivative)
            lower = derivative
        if len(highest.get_continuousset_list()) > 1 and record.mesh.scheme.includes_end:
            lines = self._select(highest, state, time, self._lacks_last_equation, like_last=True)
            closure = rules.Extrapolation(record.mesh, rules.Line(highest, position), lines)
            self._constrain(highest, f"{highest.local_name}_end_eq", closure)

    def _write_mixed(self, derivative: Any) -> None:
        sets, state = derivative.get_continuousset_list(), derivative.get_state_var()
        before = dict(vars(derivative))
        due = [s for s in sets if s is self.time or ("_expr" not in before and is_discretised(s))]
        if len({id(s) for s in due}) < len(due):
            raise DaeError(
                f"{derivative.name} is a mixed derivative of second order in one set; give the "
                "first derivative a Var of its own, and differentiate that"
            )
        self.checkpoint.on_restore(lambda: _reset(derivative, "_expr", before))
        for time in due:
            inner, mesh = vars(derivative).get("_expr", state), self._record(derivative, time).mesh
            derivative.set_derivative_expression(rules.Partial(mesh, inner, state._contset[time]))
            self._make_continuous(state, derivative, state, time, always=True)
        if derivative.is_fully_discretized():
            self._constrain(derivative, f"{derivative.local_name}_disc_eq", rules.Mixed(derivative))
            self._reclassify_derivative(derivative)

    def _make_continuous(
        self, variable: Any, derivative: Any, state: Any, time: Any, always: bool = False
    ) -> None:
        if (id(variable), id(time)) in self._continuous:
            return
        self._continuous.add((id(variable), id(time)))
        record, position = self._record(derivative, time), state._contset[time]
        record.add_state(variable, position)
        if record.mesh.scheme.includes_end:
            return
        prescribed = self._select(variable, state, time, self._prescribed.__contains__)
        exempt: list[Any] = [] if always else [prescribed]
        # Where elements of two sets end, the earlier set's equation is enough, and a boundary
        # condition needs none.
        for other, at in state._contset.items():
            name = f"{variable.local_name}_{other.local_name}_cont_eq"
            earlier, record_of_other = derivative.parent_block().component(name), record_of(other)
            if earlier is not None and record_of_other and record_of_other.mesh:
                exempt.append(rules.ElementEnds(record_of_other.mesh, at))
                ends = rules.ElementEnds(record.mesh, position)
                for index, member in earlier.items():
                    if index in ends and index in prescribed and member.active:
                        member.deactivate()
                        self.checkpoint.on_restore(member.activate)
        rule = rules.Continuity(record.mesh, rules.Line(variable, position), exempt)
        self._constrain(derivative, f"{variable.local_name}_{time.local_name}_cont_eq", rule)

    def _prescribed_series(self) -> set[Series]:
        """Differentiated variables that the model itself determines at every time."""
        structure, now = self.structure, self.structure.now
        controls = set(structure.controls)
        found = controls.union(s for s in structure.used if s not in structure.rates)
        found.update(s for s in structure.rates if now in s.members and s.members[now].fixed)
        for variables in structure.equalities.values():
            free = [s for s in variables if s not in controls and not s.members[now].fixed]
            if len(free) == 1:
                found.add(free[0])
        return found

    def _lacks_last_equation(self, series: Series) -> bool:
        if self._in_last_equations is None:
            last, timeline = self.time.last(), self.timeline
            members = [s.members[last] for s in timeline.constraints.values() if last in s.members]
            self._in_last_equations = {
                variable
                for constraint in members + timeline.timeless_constraints
                if constraint.equality and timeline.is_active(constraint)
                for variable in self.structure.series_in(constraint.expr, last)
            }
        return (
            series in self.structure.matching.equation_of or series in self.structure.slopes
        ) and not (series in self._in_last_equations or series in self.structure.controls)

    def _select(
        self,
        variable: Any,
        state: Any,
        time: Any,
        test: Callable[[Series], bool],
        like_last: bool = False,
    ) -> rules.Selection:
        line, place = rules.Line(variable, state._contset[time]), self.timeline.place
        verdicts = {}
        for index in variable.index_set() if time is self.time else ():
            if line.time(index) == self.structure.now and id(variable[index]) in place:
                verdicts[index] = test(place[id(variable[index])][0])
        return rules.Selection(state, time, verdicts, like_last)

    def _constrain(self, derivative: Any, name: str, rule: Any) -> None:
        _add(derivative.parent_block(), name, Constraint(derivative.index_set(), rule=rule))

    def _reclassify_derivative(self, derivative: Any) -> None:
        self._reclassify(derivative, Var)
        # pyomo.dae's Simulator and IDAES find the derivatives of a discretised model here.
        model, name = self.timeline.model, "_pyomo_dae_reclassified_derivativevars"
        if not hasattr(model, name):
            setattr(model, name, [])
            self.checkpoint.on_restore(lambda: delattr(model, name))
        getattr(model, name).append(derivative)
        self.checkpoint.on_restore(getattr(model, name).pop)

    def _write_integral(self, integral: Any, record: Any) -> None:
        """Members keep their identity, so every expression that holds one sees the new sum."""
        rule, before = rules.Quadrature(record.mesh, integral), dict(vars(integral))
        sums = [(member, member.expr) for member in integral.values()]

        def restore() -> None:
            _reset(integral, "_rule", before)
            for member, expression in sums:
                member.set_value(expression)

        self.checkpoint.on_restore(restore)
        integral._rule = rule
        for index, member in integral.items():
            member.set_value(rule(integral.parent_block(), index))
        self._reclassify(integral, Expression)

    def _reclassify(self, component: Any, ctype: type) -> None:
        block, before = component.parent_block(), component.ctype
        block.reclassify_component_type(component, ctype)
        self.checkpoint.on_restore(lambda: block.reclassify_component_type(component, before))


def _add(block: Any, name: str, component: Any) -> Any:
    block.add_component(unique_component_name(block, name), component)
    return component


def _reset(component: Any, attribute: str, before: dict[str, Any]) -> None:
    vars(component).pop(attribute, None)
    if attribute in before:
        setattr(component, attribute, before[attribute])
