"""A model's components sorted along one ContinuousSet."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from pyomo.core import Block, Constraint, Objective, Param, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.set import SetOperator, UnknownSetDimen
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

from pyomo_procopt._wording import listed
from pyomo_procopt.dynamic.errors import DaeError

#: The path from the model to a series: (local name, index) pairs, with ":" in place of the time.
Key = tuple[tuple[str, tuple[Hashable, ...]], ...]


@dataclass(eq=False)
class Series:
    """One scalar variable, mutable Param, constraint or block at all times, like ``x[2,:]``."""

    key: Key
    members: dict[float, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return ".".join(
            f"{name}[{','.join(map(str, index))}]" if index else name for name, index in self.key
        )


class Timeline:
    """Every series of a model as it is now. References are followed to what they refer to.

    A series keeps its key when times are added, so keys carry over to a later timeline.
    """

    def __init__(self, model: Any, time: Any) -> None:
        self.model, self.time = model, time
        self.variables: dict[Key, Series] = {}
        self.params: dict[Key, Series] = {}
        self.constraints: dict[Key, Series] = {}
        self.blocks: dict[Key, Series] = {}
        #: The series and the time of each variable and mutable Param that has one, by ``id``.
        self.place: dict[int, tuple[Series, float]] = {}
        #: Active constraints and objectives that belong to no time.
        self.timeless_constraints: list[Any] = []
        self.objectives: list[Any] = []
        #: DerivativeVar and Integral components with respect to any set.
        self.derivatives: list[Any] = []
        self.integrals: list[Any] = []
        self._in_inactive_block: set[int] = set()
        self._visit(model, (), None, active=True)

    def is_active(self, constraint: Any) -> bool:
        return constraint.active and id(constraint) not in self._in_inactive_block

    def series_of(self, variables: Any) -> list[Series]:
        """The series that a Var, a Reference or a slice covers."""
        if isinstance(variables, IndexedComponent_slice):
            members, name = list(variables), str(variables)
        elif getattr(variables, "ctype", None) in (Var, DerivativeVar):
            members = list(variables.values()) if variables.is_indexed() else [variables]
            name = variables.name
            if not members and variables.model() is self.model.model():
                return []
        else:
            raise DaeError(
                f"{getattr(variables, 'name', repr(variables))} is not a variable; "
                "give a Var such as m.u, or a slice such as m.u['feed', :]"
            )
        if not members or not all(id(v) in self.place and v.is_variable_type() for v in members):
            raise DaeError(
                f"{name} is not a variable of this model indexed by {self.time.name}; "
                "a variable that is constant in time is a decision without being listed"
            )
        return list(dict.fromkeys(self.place[id(v)][0] for v in members))

    def _visit(self, block: Any, path: Key, now: float | None, active: bool) -> None:
        for component in block.component_objects(descend_into=False):
            kind = component.ctype
            if kind in (Var, DerivativeVar) and not component.is_reference():
                self._file(component, self.variables, path, now)
                if isinstance(component, DerivativeVar):
                    self.derivatives.append(component)
            elif kind is Param and component.mutable and not component.is_reference():
                self._file(component, self.params, path, now)
            elif kind is Constraint and not component.is_reference():
                timeless = self._file(component, self.constraints, path, now)
                if active and component.active:
                    self.timeless_constraints += [c for c in timeless if c.active]
                else:
                    self._in_inactive_block.update(map(id, component.values()))
            elif kind is Objective and active:
                self.objectives += [o for o in component.values() if o.active]
            elif isinstance(component, Integral):
                self.integrals.append(component)
            elif isinstance(component, Block) and not component.is_reference():
                for key, t, member in list(self._members(component, path, now)):
                    if t is not None:
                        self.blocks.setdefault(key, Series(key)).members[t] = member
                    self._visit(member, key, t, active and member.active and kind is Block)

    def _file(
        self, component: Any, table: dict[Key, Series], path: Key, now: float | None
    ) -> list[Any]:
        """Enter a component's members in their series, and return those that have no time."""
        if now is None and not positions(component, self.time):
            return list(component._data.values())
        place = None if table is self.constraints else self.place
        for key, t, member in self._members(component, path, now):
            if table is self.params and not _is_member(member, component):
                continue
            series = table.get(key)
            if series is None:
                series = table[key] = Series(key)
            series.members[t] = member
            if place is not None:
                place[id(member)] = series, t
        return []

    def _members(
        self, component: Any, path: Key, now: float | None
    ) -> Iterator[tuple[Key, Any, Any]]:
        name = component.local_name
        found = positions(component, self.time) if now is None else []
        if not found:
            for index, member in component._data.items():
                yield (*path, (name, as_tuple(index))), now, member
        elif component.dim() == 1:
            key = (*path, (name, (":",)))
            for t, member in component._data.items():
                yield key, t, member
        else:
            at = found[0]
            for index, member in component._data.items():
                yield (*path, (name, (*index[:at], ":", *index[at + 1 :]))), index[at], member


def _is_member(entry: Any, param: Any) -> bool:
    """False for the formula that a ``Clock`` puts in a member's place."""
    return entry.is_component_type() and entry.parent_component() is param


def as_tuple(index: Any) -> tuple[Any, ...]:
    return index if type(index) is tuple else () if index is None else (index,)


def positions(component: Any, time: Any) -> list[int]:
    """Where the time stands in a component's index. ``m.t - {0}`` counts as the time, too."""
    if not component.is_indexed():
        return []
    found, offset = [], 0
    for factor in component.index_set().subsets(expand_all_set_operators=False):
        if factor.dimen is UnknownSetDimen and factor.isfinite() and not len(factor):
            return []  # an empty set has no dimension, and leaves no members to place
        if factor is time or (
            isinstance(factor, SetOperator)
            and factor.dimen == 1
            and any(s is time for s in factor.subsets(expand_all_set_operators=True))
        ):
            if offset < 0:
                raise DaeError(
                    f"{component.name}: a set of unknown dimension comes before {time.name} in "
                    "its index; declare that set with dimen="
                )
            found.append(offset)
        offset = offset + factor.dimen if offset >= 0 and isinstance(factor.dimen, int) else -1
    return found


def all_blocks(block: Any) -> Iterator[Any]:
    """A block and all blocks below it, active or not."""
    yield block
    for component in block.component_objects(descend_into=False):
        if isinstance(component, Block) and not component.is_reference():
            for member in component._data.values():
                yield from all_blocks(member)


def continuous_sets(model: Any) -> list[Any]:
    return list(model.component_objects(ContinuousSet, descend_into=True))


def is_discretised(time: Any) -> bool:
    return "scheme" in time.get_discretization_info()


def undiscretised_set(model: Any, wrt: Any) -> Any:
    """The set that a ``wrt`` option means, checked."""
    if not isinstance(model, BlockData) or not model.parent_component().is_constructed():
        raise DaeError("the model must be a ConcreteModel; call create_instance() on it first")
    if wrt is None:
        candidates = continuous_sets(model)
        if not candidates:
            raise DaeError(f"{model.name} has no ContinuousSet; declare time as one")
        remaining = [s for s in candidates if not is_discretised(s)] or candidates[:1]
        if len(remaining) > 1:
            names = listed(s.name for s in remaining)
            raise DaeError(f"the model has several ContinuousSets ({names}); choose one with wrt=")
        wrt = remaining[0]
    if not isinstance(wrt, ContinuousSet):
        raise DaeError(f"wrt={getattr(wrt, 'name', repr(wrt))} must be a ContinuousSet")
    if wrt.model() is not model.model():
        raise DaeError(f"wrt={wrt.name} belongs to another model; give this model's own set")
    owner = wrt.parent_block()
    while owner is not None and owner is not model:
        owner = owner.parent_block()
    if owner is None:
        raise DaeError(f"{wrt.name} is declared outside {model.name}; transform the whole model")
    if is_discretised(wrt):
        raise DaeError(
            f"{wrt.name} is already discretised ({wrt.get_discretization_info()['scheme']}); "
            "build the model again, or use create_using to keep an undiscretised one"
        )
    return wrt


def as_list(components: Any) -> list[Any]:
    """An option that takes several components, given as none, one or many."""
    if components is None:
        return []
    single = isinstance(components, IndexedComponent_slice | str) or hasattr(components, "ctype")
    return [components] if single or not isinstance(components, Iterable) else list(components)
