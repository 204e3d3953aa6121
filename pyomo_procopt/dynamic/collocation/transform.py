"""The collocation transformation, from options to a plain Pyomo model."""

import logging
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.common.modeling import unique_component_name
from pyomo.core import Block

from pyomo_procopt.dynamic.analysis import analyse
from pyomo_procopt.dynamic.checkpoint import Checkpoint
from pyomo_procopt.dynamic.collocation import controls, lengths, schemes
from pyomo_procopt.dynamic.collocation.equations import EquationWriter
from pyomo_procopt.dynamic.collocation.mesh import Mesh
from pyomo_procopt.dynamic.collocation.options import DEFAULT_ELEMENTS, Options
from pyomo_procopt.dynamic.collocation.record import CollocationRecord
from pyomo_procopt.dynamic.collocation.switches import find_switches
from pyomo_procopt.dynamic.grid import extend, merge, subdivide
from pyomo_procopt.dynamic.record import attach
from pyomo_procopt.dynamic.structure import Structure
from pyomo_procopt.dynamic.timeline import Timeline, undiscretised_set

logger = logging.getLogger(__name__)


@dataclass
class Collocated:
    """A transformation that has been applied. ``checkpoint.restore()`` takes it back."""

    mesh: Mesh
    record: CollocationRecord
    structure: Structure
    checkpoint: Checkpoint


def collocate(model: Any, options: Options, announce: bool = True) -> Collocated:
    """Discretise one ContinuousSet in place. If this raises, the model is as it was."""
    time = undiscretised_set(model, options.wrt)
    given = list(time)
    dae = analyse(model, time, options.controls, check=False) if options.free_lengths else None
    control_grid = _control_grid(given, options.control_intervals)
    switches = find_switches(model, time, options.controls)
    branches = switches.times.union(dae.switches if dae else ())
    pinned = merge(merge(given, branches, "wrt"), control_grid, "control_intervals")
    mesh = Mesh(schemes.scheme(options.scheme, options.ncp), _boundaries(pinned, options))
    with PauseGC(), Checkpoint(model, time) as checkpoint:
        timeline = extend(
            model, time, mesh.points, options.controls, announce=announce, checkpoint=checkpoint
        )
        structure = Structure(timeline, _generic_point(mesh, given), given, options.controls)
        shapes = controls.shapes_of(structure, options.controls, options.control_shape)
        if options.check and _is_dae(timeline):
            structure.check(optional=True)
            controls.require_room_for_equalities(structure, shapes, options.ncp)
        if announce:
            controls.warn_of_fixed_controls(structure)
            if mesh.scheme.includes_end:
                switches.warn_of_early(time, repaired=set(dae.switches) - set(given) if dae else ())
        record = _record(time, mesh)
        record.controls = [(s.members.get(given[0]), shape) for s, shape in shapes.items()]
        if shapes or dae:
            block = Block(concrete=True)
            model.add_component(unique_component_name(model, f"{time.local_name}_mesh"), block)
        if dae:
            lengths.add_lengths(block, mesh, set(pinned), options.free_lengths)
        if shapes:
            control_grid = _nearest(mesh.boundaries, control_grid)
            controls.add_shapes(block, mesh, control_grid, shapes)
            controls.drop_repeats(structure, mesh, control_grid, shapes, checkpoint)
        EquationWriter(structure, checkpoint).write()
        if dae:
            lengths.follow_time(dae, structure, mesh)
    return Collocated(mesh, record, structure, checkpoint)


def _control_grid(given: list[float], intervals: Any) -> list[float]:
    ends = [given[0], given[-1]]
    if intervals is None:
        return []
    if isinstance(intervals, int):
        return subdivide(ends, intervals)
    return merge(ends, intervals, "control_intervals")


def _boundaries(pinned: list[float], options: Options) -> list[float]:
    if options.elements is not None:
        return subdivide(merge(pinned, options.elements, "elements"), options.nfe or 1)
    if options.nfe is not None and len(pinned) - 1 > options.nfe:
        logger.warning(
            "nfe=%d: the times that the model already has, or at which its rules branch, make %d "
            "elements, and all are kept",
            options.nfe,
            len(pinned) - 1,
        )
    return subdivide(pinned, options.nfe or DEFAULT_ELEMENTS)


def _nearest(boundaries: list[float], times: list[float]) -> list[float]:
    """The boundaries that stand for these times, or all of them if there are no times."""
    if not times:
        return boundaries
    numbers = np.interp(times, boundaries, np.arange(len(boundaries))).round().astype(int)
    return [boundaries[k] for k in numbers]


def _generic_point(mesh: Mesh, given: list[float]) -> float:
    """A collocation point near the middle, if possible a new one."""
    old = set(given)
    middle = len(mesh.elements) // 2
    for element in (*mesh.elements[middle:], *mesh.elements[:middle]):
        for t in mesh.nodes(element)[1:]:
            if t not in old:
                return t
    return given[len(given) // 2]


def _is_dae(timeline: Timeline) -> bool:
    """False for a PDE, whose index and conditions the incidence at one time does not show."""
    return not any(
        id(member) in timeline.place
        for derivative in timeline.derivatives
        if any(s is not timeline.time for s in derivative.get_continuousset_list())
        for member in islice(derivative.values(), 1)
    )


def _record(time: Any, mesh: Mesh) -> CollocationRecord:
    """Describe the mesh for ``trajectory``, and as ``dae.collocation`` does for other tools."""
    scheme, record = (
        mesh.scheme,
        CollocationRecord(mesh.points, mesh.stride, mesh.scheme.degree, mesh),
    )
    slopes = np.array(scheme.slopes)
    time._fe = list(mesh.boundaries)
    time.get_discretization_info().update(
        nfe=len(mesh.elements),
        ncp=scheme.degree,
        tau_points=list(scheme.nodes),
        adot=slopes.T.tolist(),
        adotdot=(slopes @ slopes).T.tolist(),
        afinal=None if scheme.includes_end else list(scheme.at_end),
    )
    attach(time, scheme.name, record)
    return record
