"""A model as one experiment: its time, its decisions, and its equations on a grid."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Constraint, ConstraintList, Param, Var
from pyomo.core.base.block import BlockData
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_procopt.design.components import members_of
from pyomo_procopt.design.errors import DesignError
from pyomo_procopt.design.roles import Roles, reached
from pyomo_procopt.design.square import Square
from pyomo_procopt.dynamic.analysis import analyse
from pyomo_procopt.dynamic.checkpoint import Checkpoint
from pyomo_procopt.dynamic.collocation.options import Options as CollocationOptions
from pyomo_procopt.dynamic.collocation.transform import collocate
from pyomo_procopt.dynamic.dae import Dae
from pyomo_procopt.dynamic.errors import DaeError
from pyomo_procopt.dynamic.expressions import leaves
from pyomo_procopt.dynamic.matching import Matching
from pyomo_procopt.dynamic.shooting.options import Options as ShootingOptions
from pyomo_procopt.dynamic.shooting.transform import Shot, shoot
from pyomo_procopt.dynamic.simulate import simulate
from pyomo_procopt.dynamic.simulate_flow import level
from pyomo_procopt.dynamic.simulate_grid import time_set
from pyomo_procopt.dynamic.timeline import (
    Key,
    Timeline,
    as_list,
    continuous_sets,
    is_discretised,
)
from pyomo_procopt.model.components import collect


def require_model(model: Any) -> None:
    if not isinstance(model, BlockData) or not model.parent_component().is_constructed():
        raise DesignError(
            f"a {type(model).__name__} is no concrete model; give a ConcreteModel, or call "
            "create_instance() or get_labeled_model() first"
        )


def time_of(model: Any, wrt: Any) -> Any:
    """None for a steady state, and for several discretised sets of which none is named."""
    sets = continuous_sets(model)
    if wrt is None and len(sets) != 1 and all(map(is_discretised, sets)):
        return None
    return time_set(model, wrt)


def checkpoint_of(model: Any, time: Any) -> Checkpoint:
    """One that also puts back values, and which variables were fixed."""
    if time is None:
        time = ContinuousSet(bounds=(0, 1))
        time.construct()
    checkpoint = Checkpoint(model, time)
    variables = model.component_data_objects((Var, DerivativeVar))
    states = [(v, v.value, v.fixed) for v in variables]
    params = [
        (member, member._value)
        for param in model.component_objects(Param)
        if param.mutable
        for member in param._data.values()
    ]

    def restore() -> None:
        for variable, number, fixed in states:
            variable._value, variable.fixed = number, fixed
        for member, number in params:
            member._value = number

    checkpoint.on_restore(restore)
    return checkpoint


class Experiment:
    """Changes the model under a checkpoint. `block` is in the model, and takes what is added.

    Call `analyse` and then `shoot`, or `collocate`, or, if the model is not `open`, `read`.
    """

    dae: Dae
    roles: Roles
    square: Square

    def __init__(
        self, model: Any, time: Any, controls: Any, block: Any, checkpoint: Checkpoint
    ) -> None:
        self.model, self.time, self.block, self.checkpoint = model, time, block, checkpoint
        self.open = time is not None and not is_discretised(time)
        self.timeline: Any = None if time is None else Timeline(model, time)
        #: The entries of `controls` that vary in time, and the single variables of the others.
        self.profiles: list[Any] = []
        self.constants: list[Any] = []
        for entry in as_list(controls):
            members = members_of(entry, model, "controls", Var)
            if len(members) > 1 and all(self.place(v)[0] for v in members):
                self.profiles.append(entry)
            else:
                self.constants += members
        #: With shooting: the symbol of each unknown of the DAE, and which symbols move which.
        self.symbols: dict[Key, Any] = {}
        self.edges: dict[int, list[int]] = {}
        self.shot: Shot | None = None
        self._skipped: set[int] = set()
        for box in model.component_objects(descend_into=True, active=True):
            if box.ctype.__name__ == "ExternalGreyBoxBlock":
                raise DesignError(
                    f"{box.name} is a grey box, whose equations cannot be read; give the model "
                    "as it was before any shooting or design, with its equations as Constraints"
                )

    def place(self, leaf: Any) -> tuple[Any, Any]:
        """The series and the time, or None twice."""
        unplaced = None, None
        return self.timeline.place.get(id(leaf), unplaced) if self.timeline else unplaced

    def symbol(self, leaf: Any) -> Any:
        """What stands for a leaf in the DAE."""
        series = self.place(leaf)[0]
        return self.symbols.get(series.key, leaf) if series else leaf

    def is_later(self, leaf: Any) -> bool:
        """Whether the integrator computes this variable."""
        return self.symbol(leaf) is not leaf and self.place(leaf)[1] != self.time.first()

    def profile_series(self) -> list[Any]:
        return [series for entry in self.profiles for series in self.timeline.series_of(entry)]

    def open_in(self, quantities: Sequence[Any]) -> list[Any]:
        """Their variables that belong to a time for which an equation is skipped."""
        found = (leaf for y in quantities if self._skipped for leaf in leaves(y, None))
        return [leaf for leaf in found if id(leaf) in self._skipped]

    def require_determined(self, label: str, quantities: Sequence[Any]) -> None:
        for variable in self.open_in(quantities):
            raise DesignError(
                f"{label} is measured where no equation determines {variable.name}; let its "
                "equation hold there too, list it in controls, or leave that time out"
            )

    def analyse(self, measured: Sequence[Any], excluded: Sequence[Any]) -> Dae:
        """`measured` are leaves. The `excluded` constraints determine no variable."""
        held = self._hold()
        try:
            self.dae = dae = analyse(self.model, self.time, self.profiles)
        except DaeError as error:
            raise _with_advice(error) from None
        _release(held)
        self.timeline = Timeline(self.model, self.time)
        for state in dae.states:
            self.symbols[state.key] = state.symbol
        given = {signal.key for signal in (*dae.controls, *dae.data)}
        for state in (s for s in dae.states if s.rate_key not in given):
            self.symbols.setdefault(state.rate_key, state.rate)
        self.symbols.update((z.key, z.symbol) for z in dae.algebraics)
        sources = self._trace(dae)
        first, tables = self.time.first(), self.timeline.constraints
        equations = [tables[e.key].members.get(first) for e in dae.equations if e.key in tables]
        everything = equations + dae.initial + dae.final + dae.conditions
        self._sort(everything, measured, excluded, sources, dae.parameters)
        return dae

    def shoot(self, dae: Dae, keywords: dict[str, Any]) -> Shot:
        options = ShootingOptions.parse({**keywords, "wrt": self.time, "controls": self.profiles})
        self.shot = shot = shoot(self.model, options, dae)
        self.checkpoint.on_restore(shot.checkpoint.restore)
        self.timeline = shot.timeline
        self._make_square(list(shot.block.control.values()), shot.block.intervals)
        return shot

    def collocate(
        self, keywords: dict[str, Any], measured: Sequence[Any], excluded: Sequence[Any]
    ) -> None:
        given = {**keywords, "wrt": self.time, "controls": self.profiles}
        held, name = self._hold(), unique_component_name(self.model, f"{self.time.local_name}_mesh")
        try:
            done = collocate(self.model, CollocationOptions.parse(given))
        except DaeError as error:
            raise _with_advice(error) from None
        self.checkpoint.on_restore(done.checkpoint.restore)
        ties = list(self.model.component(name).control.values()) if self.profiles else []
        Square([], [], ties).tie()
        with suppress(DaeError):  # a boundary value problem starts from the model's values
            simulate(self.model, wrt=self.time, controls=self.profiles)
        _release(held)
        self.timeline, first = Timeline(self.model, self.time), self.time.first()
        later = [
            c
            for c in done.structure.conditions()
            if any(self.place(leaf)[1] not in (None, first) for leaf in leaves(c.expr, None))
        ]
        self.read(measured, excluded, later, ties)

    def read(
        self,
        measured: Sequence[Any],
        excluded: Sequence[Any],
        later: Sequence[Any] = (),
        ties: Sequence[Any] = (),
    ) -> None:
        """For a model that consists of plain constraints."""
        self._sort(collect(self.model).constraints, measured, excluded, {}, [], later)
        self._make_square(list(ties), None)

    def _hold(self) -> list[Any]:
        """Fix the single decisions for a while, as an initial value may be one. And write a value
        that is fixed at a later time as the condition that it is."""
        first, controls = self.time.first(), set(self.profile_series())
        moving = {
            id(member)
            for derivative in self.timeline.derivatives
            for member in chain(derivative.values(), derivative.get_state_var().values())
        }
        self.block.fixed_later = ConstraintList()
        for series in (s for s in self.timeline.variables.values() if s not in controls):
            is_input = all(v.fixed and id(v) not in moving for v in series.members.values())
            for t, variable in series.members.items():
                if variable.fixed and t != first and not is_input:
                    variable.unfix()
                    self.block.fixed_later.add(variable == variable.value)
        held = [variable for variable in self.constants if not variable.fixed]
        for variable in held:
            variable.fix(_start(variable), skip_validation=True)
        return held

    def _trace(self, dae: Dae) -> dict[int, list[Any]]:
        """Fill in `edges`. Returns, for each symbol, the model's variables that it follows from."""
        found = [list(leaves(equation.residual, None)) for equation in dae.equations]
        matching = Matching(dict(enumerate([id(leaf) for leaf in row] for row in found)))
        matching.add([id(s.rate) for s in dae.states] + [id(z.symbol) for z in dae.algebraics])
        for row, unknown in matching.unknown_of.items():
            for leaf in found[row]:
                self.edges.setdefault(id(self.symbol(leaf)), []).append(unknown)
        for state in dae.states:
            self.edges.setdefault(id(state.rate), []).append(id(state.symbol))
        tables, first = self.timeline.variables, self.time.first()
        starts = [tables[s.key].members[first] for s in dae.states if s.key in tables]
        sources: dict[int, list[Any]] = {}
        for variable in (v for v in starts + dae.parameters if not v.fixed):
            for node in reached(self.edges, [id(self.symbol(variable))]):
                sources.setdefault(node, []).append(variable)
        return sources

    def _sort(
        self,
        constraints: Iterable[Any],
        measured: Sequence[Any],
        excluded: Sequence[Any],
        sources: dict[int, list[Any]],
        inputs: Sequence[Any],
        later: Sequence[Any] = (),
    ) -> None:
        skipped, conditions = set(map(id, excluded)), set(map(id, later))
        groups: tuple[dict[int, Any], dict[int, Any]] = {}, {}
        for c in constraints:
            if c is not None and c.active and c.equality and id(c) not in skipped:
                late = self.symbols and any(map(self.is_later, leaves(c.expr, None)))
                groups[bool(late) or id(c) in conditions][id(c)] = c
        chosen = set(map(id, self._listed()))
        preferred = {id(leaf) for leaf in measured}.difference(map(id, inputs))

        def free(leaf: Any) -> list[Any]:
            found = sources.get(id(self.symbol(leaf)), []) if self.is_later(leaf) else [leaf]
            return [v for v in found if v.is_variable_type() and not (v.fixed or id(v) in chosen)]

        def rank(variable: Any) -> int:
            return 0 if self.place(variable)[0] else 1 if id(variable) in preferred else 2

        equalities = [list(group.values()) for group in groups]
        self.roles = roles = Roles(equalities, free, rank, [*measured, *inputs])
        self._skipped = {id(v) for v in roles.undetermined if self.place(v)[0]}
        for variable in roles.determined:
            for leaf in roles.leaves[id(roles.equation_of[id(variable)])]:
                self.edges.setdefault(id(self.symbol(leaf)), []).append(id(self.symbol(variable)))
        for variable in chain(self._listed(), roles.undetermined):
            if variable.value is None:
                variable.set_value(_start(variable), skip_validation=True)

    def _listed(self) -> list[Any]:
        series = self.profile_series() if self.profiles else []
        return [v for one in series for v in one.members.values()] + self.constants

    def _make_square(self, ties: list[Any], box: Any) -> None:
        equations = list(self.roles.equation_of.values())
        self.square = Square(equations, self._listed() + self.roles.undetermined, ties, box)

    def restrictions(self, parameters: Sequence[Any], listed: Sequence[Any]) -> list[Any]:
        """The equality constraints of the estimation problem: those listed, and those that hold
        parameters and no free variable."""
        own, found = set(map(id, parameters)), list(listed)
        for c in self.roles.surplus:
            held = self.roles.leaves[id(c)]
            if own.intersection(map(id, held)) and all(leaf.is_fixed() for leaf in held):
                found.append(c)
        return found


def equalities_of(given: Any, model: Any) -> list[Any]:
    found = [c for one in as_list(given) for c in members_of(one, model, "constraints", Constraint)]
    for c in (c for c in found if not c.equality):
        raise DesignError(f"constraints: {c.name} is an inequality; list equalities only")
    return found


def _start(variable: Any) -> float:
    lower, upper = variable.bounds
    if variable.value is None and lower is not None and upper is not None:
        return float(lower + upper) / 2
    return level(variable)


def _release(variables: list[Any]) -> None:
    for variable in variables:
        variable.unfix()


def _with_advice(error: DaeError) -> DaeError:
    if not str(error).startswith("no initial condition"):
        return error
    cause = str(error).partition(". To leave")[0]
    return DaeError(f"{cause}. To have it chosen, list it in controls, as in controls=[m.x[0]]")
