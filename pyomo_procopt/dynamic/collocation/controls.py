"""The constraints that give a control its shape."""

import logging
from bisect import bisect_left
from collections.abc import Iterator
from typing import Any

import numpy as np
from pyomo.core import Constraint
from pyomo.dae import ContinuousSet

from pyomo_procopt._wording import listed
from pyomo_procopt.dynamic.checkpoint import Checkpoint
from pyomo_procopt.dynamic.collocation.mesh import Mesh
from pyomo_procopt.dynamic.collocation.rules import combination
from pyomo_procopt.dynamic.collocation.schemes import basis
from pyomo_procopt.dynamic.errors import DaeError
from pyomo_procopt.dynamic.expressions import same
from pyomo_procopt.dynamic.matching import Matching
from pyomo_procopt.dynamic.structure import Structure
from pyomo_procopt.dynamic.timeline import Series, is_discretised

logger = logging.getLogger(__name__)


def shapes_of(structure: Structure, controls: list[Any], shapes: list[str]) -> dict[Series, str]:
    """The shape of each scalar control, checked against the model."""
    found: dict[Series, str] = {}
    for control, shape in zip(controls, shapes, strict=True):
        for series in structure.timeline.series_of(control):
            if found.setdefault(series, shape) != shape:
                raise DaeError(f"{series.name} is in controls with two shapes; list it once")
            _require_other_sets_discretised(series, structure.timeline.time)
    for base, *derivatives in structure.chains:
        used = [s.name for s in derivatives if s in structure.used]
        if used and found.get(base) == "constant":
            raise DaeError(
                f"{base.name} is constant on each interval, so its derivative {listed(used)} has "
                "no meaning; use control_shape='linear', or list the derivative as the control"
            )
    return found


def _require_other_sets_discretised(series: Series, time: Any) -> None:
    member = next(iter(series.members.values()))
    while member.parent_block() is not None:
        component = member.parent_component()
        for other in component.index_set().subsets() if component.is_indexed() else ():
            if isinstance(other, ContinuousSet) and other is not time and not is_discretised(other):
                raise DaeError(
                    f"the control {series.name} also varies along {other.name}; "
                    f"discretise {other.name} first"
                )
        member = member.parent_block()


def require_room_for_equalities(structure: Structure, shapes: dict[Series, str], ncp: int) -> None:
    """An equality with states in it holds at every point, which only a free control can follow."""
    given = {*shapes, *structure.inputs}
    rigid = [series for series, shape in shapes.items() if shape != "free" and ncp > 1]
    if not rigid or not structure.path:
        return
    matching = Matching(structure.equalities)
    matching.add(s for s in structure.matching.equation_of if s not in shapes)
    matching.add(series for series, shape in shapes.items() if shape == "free")
    spare = [
        equality
        for equality, variables in structure.equalities.items()
        if equality not in matching.unknown_of and not given.issuperset(variables)
    ]
    group = matching.overdetermined(spare)
    involved = {variable for equality in group for variable in structure.equalities[equality]}
    if bound := [series.name for series in rigid if series in involved]:
        raise DaeError(
            f"{listed(s.name for s in group)} determines a control ({listed(bound)}) at every "
            "point, so that control cannot keep its shape; leave it out of controls, or use "
            "control_shape='free'"
        )


def warn_of_fixed_controls(structure: Structure) -> None:
    names = [
        series.name
        for series in structure.controls
        if all(t in series.members and series.members[t].fixed for t in structure.given)
    ]
    if names:
        logger.warning(
            "%s: listed in controls, and so free at the new times, but still fixed at the old "
            "ones; unfix it to optimise it, or leave it out of controls to keep it fixed",
            listed(names),
        )


def add_shapes(block: Any, mesh: Mesh, grid: list[float], shapes: dict[Series, str]) -> None:
    """Add ``block.control[name, t]``, which gives each dependent value of a control."""
    ties = {}
    for series, shape in shapes.items():
        name, u = series.name, series.members
        if len(u) < len(mesh.points):
            raise DaeError(f"the control {name} does not exist at every time; index it by the set")
        for t, dependent in _SHAPES[shape](u, mesh, grid):
            ties[name, t] = u[t] == dependent
    block.control = Constraint(list(ties), rule=ties)


def drop_repeats(
    structure: Structure,
    mesh: Mesh,
    grid: list[float],
    shapes: dict[Series, str],
    checkpoint: Checkpoint,
) -> None:
    """Deactivate an equality between controls, like ``u + w == 1``, where their shape implies it.

    Such repeats would make the Jacobian singular, and can outnumber the degrees of freedom.
    """
    place = structure.timeline.place

    def identity(leaf: Any) -> Any:
        series = place.get(id(leaf), (None,))[0]
        return series if series in shapes else id(leaf)

    for series, variables in structure.equalities.items():
        kinds = {shapes.get(variable) for variable in variables}
        shape, generic = next(iter(kinds), None), series.members[structure.now]
        if shape is None or len(kinds) > 1:
            continue
        if shape != "constant" and generic.body.polynomial_degree() != 1:
            continue
        members = [series.members.get(t) for t in mesh.points]
        if all(
            c is not None and c.active and same(c.expr, generic.expr, identity) for c in members
        ):
            for t, _ in _SHAPES[shape](variables[0].members, mesh, grid):
                series.members[t].deactivate()
                checkpoint.on_restore(series.members[t].activate)


def _constant(u: dict[float, Any], mesh: Mesh, grid: list[float]) -> Iterator[tuple[float, Any]]:
    for t in mesh.points:
        end = grid[max(bisect_left(grid, t), 1)]
        if t != end:
            yield t, u[end]


def _linear(u: dict[float, Any], mesh: Mesh, grid: list[float]) -> Iterator[tuple[float, Any]]:
    within_elements = len(grid) == len(mesh.boundaries)
    for t in mesh.points:
        k = bisect_left(grid, t)
        if t != grid[k]:
            start, end = grid[k - 1], grid[k]
            share = (
                mesh.fraction(t) if within_elements else (mesh.time_at(t) - start) / (end - start)
            )
            yield t, (1 - share) * u[start] + share * u[end]


def _free(u: dict[float, Any], mesh: Mesh, grid: list[float]) -> Iterator[tuple[float, Any]]:
    """Where there is no collocation point, the value is that of the element's polynomial."""
    at_start, at_end = basis(np.array(mesh.scheme.nodes[1:]), np.array([0.0, 1.0])).tolist()
    yield mesh.points[0], combination(at_start, [u[t] for t in mesh.nodes(0)[1:]])
    for element in () if mesh.scheme.includes_end else mesh.elements:
        inner = [u[t] for t in mesh.nodes(element)[1:]]
        yield mesh.boundaries[element + 1], combination(at_end, inner)


_SHAPES = {"constant": _constant, "linear": _linear, "free": _free}
