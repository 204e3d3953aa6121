"""Reading the DAE of a model that a transformation has already discretised."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.core import Constraint
from pyomo.dae import ContinuousSet

from pyomo_procopt.dynamic.record import attached
from pyomo_procopt.dynamic.timeline import (
    Timeline,
    continuous_sets,
    is_discretised,
    positions,
    undiscretised_set,
)


def time_set(model: Any, wrt: Any) -> Any:
    """The set that ``wrt`` means, whether it is discretised or not."""
    sets = continuous_sets(model) if hasattr(model, "component_objects") else []
    if wrt is None and sets and all(map(is_discretised, sets)):
        with _unmarked(sets):
            return undiscretised_set(model, None)
    with _unmarked([wrt] if isinstance(wrt, ContinuousSet) else []):
        return undiscretised_set(model, wrt)


@contextmanager
def _unmarked(sets: list[Any]) -> Iterator[None]:
    marks = [dict(one.get_discretization_info()) for one in sets]
    for one in sets:
        one.get_discretization_info().clear()
    try:
        yield
    finally:
        for one, mark in zip(sets, marks, strict=True):
            one.get_discretization_info().update(mark)


@contextmanager
def as_declared(timeline: Timeline) -> Iterator[None]:
    """For a while, leave out the equations that discretise time, and bring back those replaced."""
    time = timeline.time
    added = [(c, c._active, c._rule) for c in _discretising(timeline)]
    replaced = [c for c in getattr(attached(time), "replaced", ()) if not c.active]
    try:
        for constraint, _, _ in added:
            constraint._active, constraint._rule = False, None
        for constraint in replaced:
            constraint._active = True
        with _unmarked([time]):
            yield
    finally:
        for constraint, active, rule in added:
            constraint._active, constraint._rule = active, rule
        for constraint in replaced:
            constraint._active = False


def _discretising(timeline: Timeline) -> list[Any]:
    """Pyomo's transformations and ours give these equations the same names."""
    time = timeline.time
    if not is_discretised(time):
        return []
    spatial = {
        id(derivative.parent_block().component(derivative.local_name + ending))
        for derivative in timeline.derivatives
        if not any(s is time for s in derivative.get_continuousset_list())
        for ending in ("_disc_eq", "_end_eq")
    }
    endings = "_disc_eq", "_end_eq", f"_{time.local_name}_cont_eq"
    blocks = {id(block): block for block in (d.parent_block() for d in timeline.derivatives)}
    return [
        constraint
        for block in blocks.values()
        for constraint in block.component_objects(Constraint, descend_into=False)
        if constraint.local_name.endswith(endings)
        and id(constraint) not in spatial
        and positions(constraint, time)
    ]
