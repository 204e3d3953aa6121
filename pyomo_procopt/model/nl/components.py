"""Components on a new model, nested and indexed so that Pyomo gives them the file's names."""

from collections import Counter
from collections.abc import Hashable
from typing import Any, NamedTuple

from pyomo.core import Block, ConcreteModel, Expression, RangeSet, Set, Suffix

from pyomo_procopt.model.nl.names import split_name

#: Solvers look these up by name, so no other component may take it.
_SOLVER_SUFFIXES = frozenset(
    ["dual", "scaling_factor", "ipopt_zL_in", "ipopt_zU_in", "ipopt_zL_out", "ipopt_zU_out"]
)
# Pyomo reserves the attributes of a scalar block even on the members of an indexed one.
_RESERVED = _SOLVER_SUFFIXES.union(dir(Block()))


class Slot(NamedTuple):
    """The place of one variable, constraint, objective or expression."""

    component: Any
    key: Hashable

    def get(self) -> Any:
        return self.component[self.key]

    def set(self, expression: Any) -> Any:
        self.component[self.key] = expression
        return self.get()


class Components:
    """Declares components on ``model``. A name that is taken gets ``_2``, ``_3``, ... added."""

    def __init__(self, name: str) -> None:
        self.model = ConcreteModel(name=name)
        self._declared: dict[tuple[int, str, type, bool], Any] = {}
        self._clashes: Counter[str] = Counter()
        self._suffixes: dict[str, Any] = {}
        self._shared: Any = None

    def add(self, name: str, component: Any, block: Any = None) -> Any:
        """Add ``component`` to a block, or to the model, as ``name`` or the next free one."""
        block = self.model if block is None else block
        free = name
        while hasattr(block, free) or free in _RESERVED:
            self._clashes[name] += 1
            free = f"{name}_{self._clashes[name] + 1}"
        block.add_component(free, component)
        return component

    def numbered(self, ctype: type, name: str, count: int) -> list[Slot]:
        """The slots ``name[0]`` to ``name[count - 1]``."""
        if not count:
            return []
        component = self.add(name, ctype(RangeSet(0, count - 1)))
        return [Slot(component, index) for index in range(count)]

    def named(self, ctype: type, name: str) -> Slot:
        """A slot whose Pyomo name is ``name``, on the blocks which that name passes through."""
        *path, (label, index) = split_name(name)
        block = self.model
        for step in path:
            block = self._slot(block, Block, *step)[0].get()
        slot, is_new = self._slot(block, ctype, label, index)
        return slot if is_new else Slot(self.add(name, ctype()), None)

    def suffix(self, name: str) -> Any:
        """The export suffix ``name``, declared at its first use."""
        if name not in self._suffixes:
            direction = Suffix.IMPORT_EXPORT if name == "dual" else Suffix.EXPORT
            self._suffixes[name] = suffix = Suffix(direction=direction, datatype=Suffix.INT)
            (self.model.add_component if name in _SOLVER_SUFFIXES else self.add)(name, suffix)
        return self._suffixes[name]

    def share(self, node: Any) -> Any:
        """``node`` as a leaf or a named expression, which a solver visits only once."""
        if type(node) is float or node.is_component_type():
            return node
        if self._shared is None:
            self._shared = self.add("shared", Expression(Set(dimen=1)))
        index = len(self._shared)
        self._shared.index_set().add(index)
        return Slot(self._shared, index).set(node)

    def _slot(self, block: Any, ctype: type, label: str, index: Hashable) -> tuple[Slot, bool]:
        """The slot ``block.label[index]``, and whether this is its first use."""
        key = id(block), label, ctype, index is None
        is_new = key not in self._declared
        if is_new:
            component = ctype() if index is None else ctype(Set(dimen=None))
            self._declared[key] = self.add(label, component, block)
        component = self._declared[key]
        if index is not None and (is_new := index not in component.index_set()):
            component.index_set().add(index)
        return Slot(component, index), is_new
