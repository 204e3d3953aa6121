"""Undoing additions to a model.

Rules often close over the model they were written for, so a copy cannot stand in for it. Trial
changes are therefore made in place and taken back.
"""

from collections.abc import Callable
from types import TracebackType
from typing import Any

from pyomo.core import ConstraintList, Suffix, VarList

from pyomo_procopt.dynamic.timeline import all_blocks


class Checkpoint:
    """Remembers which components, members, suffix entries and times a model has.

    ``restore`` removes whatever came later, and runs the actions given to ``on_restore`` for
    other edits. As a context manager it restores if the body raises.
    """

    def __init__(self, model: Any, time: Any) -> None:
        self._time, self._times = time, set(time)
        self._set_state = time._fe, time._changed, dict(time.get_discretization_info())
        self._names: list[tuple[Any, set[str]]] = []
        self._sizes: list[tuple[Any, int]] = []
        self._suffixes: list[tuple[Any, dict[Any, Any]]] = []
        self._actions: list[Callable[[], object]] = []
        for block in all_blocks(model):
            self._names.append((block, set(block._decl)))
            for component in block.component_objects(descend_into=False):
                if type(getattr(component, "_data", None)) is dict:
                    self._sizes.append((component, len(component._data)))
                elif isinstance(component, Suffix):
                    self._suffixes.append((component, dict(component._dict)))

    def on_restore(self, action: Callable[[], object]) -> None:
        self._actions.append(action)

    def restore(self) -> None:
        while self._actions:
            self._actions.pop()()
        for block, names in self._names:
            for name in [name for name in block._decl if name not in names]:
                block.del_component(name)
        for component, size in self._sizes:
            while len(component._data) > size:
                index, _ = component._data.popitem()
                if isinstance(component, ConstraintList | VarList):
                    component.index_set().discard(index)
        for suffix, entries in self._suffixes:
            suffix._dict = dict(entries)
        time = self._time
        time._values = {t: None for t in time._values if t in self._times}
        time._ordered_values = None
        time._fe, time._changed, info = self._set_state
        time._discretization_info = dict(info)

    def __enter__(self) -> "Checkpoint":
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if error is not None:
            self.restore()
