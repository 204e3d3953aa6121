"""Mesh refinement: solve, estimate the error of each element, split the worst, solve again.

The estimate is the difference to the solution with every element halved. It costs a second
solve, but unlike a residual it also sees what the controls lose by their coarse grid.
"""

import logging
import math
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core import Var
from pyomo.opt import SolverFactory, check_optimal_termination

from pyomo_procopt._arrays import Floats
from pyomo_procopt.dynamic.collocation.options import Options, count
from pyomo_procopt.dynamic.collocation.snapshot import Snapshot, differences, halved
from pyomo_procopt.dynamic.collocation.transform import Collocated, collocate
from pyomo_procopt.dynamic.errors import DaeError
from pyomo_procopt.dynamic.timeline import continuous_sets, is_discretised, undiscretised_set

logger = logging.getLogger(__name__)

#: Elements whose error is under this share of the largest wait for a later round: much of it may
#: only be carried in from the worst ones.
_SHARE_OF_WORST = 0.1
_MOST_PIECES = 4
#: Refinement stops when this many rounds in a row fail to lower the estimate by a tenth.
_PATIENCE = 5


@dataclass(frozen=True)
class Refinement:
    """How ``refine_mesh`` ended."""

    #: Whether the last solve was optimal and the error estimate met the tolerance.
    converged: bool
    message: str
    #: The last estimate of the relative error; NaN if there was none.
    error: float
    #: The element boundaries of the mesh that the model now has.
    elements: list[float]
    #: The number of elements and the estimate after each round.
    history: list[tuple[int, float]]
    #: What the last solve returned.
    results: Any


def refine_mesh(
    model: Any,
    solver: Any = "procopt_ip",
    *,
    tol: float = 1e-4,
    atol: float = 1e-8,
    max_elements: int = 2000,
    **collocation: Any,
) -> Refinement:
    """Discretise a model by collocation, and solve it on ever better meshes.

    It stops when no state or Integral changes by more than ``atol + tol * its largest magnitude``
    as the elements are halved. ``solver`` is a name or a solver object, and other keywords are
    those of ``procopt.collocation`` for the first mesh. The model is left discretised on the last
    mesh, with its solution; if this raises, the model is as it was.
    """
    for name, given in (("tol", tol), ("atol", atol)):
        if not isinstance(given, Real) or not 0 < float(given) < math.inf:
            raise DaeError(f"{name}={given!r} must be a positive number")
    max_elements = count("max_elements", max_elements)
    meshes = _Meshes(model, _solver(solver), Options.parse(collocation))
    try:
        converged, message = _refine(meshes, tol, atol / tol, max_elements)
    except BaseException:
        meshes.undo()
        raise
    if not converged:
        logger.warning("refine_mesh: %s", message)
    error = meshes.history[-1][1] if meshes.history else math.nan
    return Refinement(converged, message, error, meshes.boundaries, meshes.history, meshes.results)


def _refine(meshes: "_Meshes", tol: float, floor: float, most: int) -> tuple[bool, str]:
    coarse = meshes.solve(None, None)
    if coarse and 2 * (len(coarse.boundaries) - 1) > most:
        return False, f"halving the first mesh would exceed max_elements={most}; raise that"
    while coarse and (fine := meshes.solve(halved(coarse.boundaries), coarse)):
        error, worst, local = differences(coarse, fine, floor)
        meshes.history.append((len(fine.boundaries) - 1, error))
        logger.info("%d elements: estimated error %.1e", *meshes.history[-1])
        if error <= tol:
            return True, f"the estimated error {error:.1e} meets tol={tol:g}"
        state = f"the estimated error of {worst} is {error:.1e}, above tol={tol:g}"
        boundaries = _split(coarse.boundaries, local, error / tol, meshes.options.ncp + 1)
        if 2 * (len(boundaries) - 1) > most:
            return False, f"{state}; raise max_elements={most}, ncp or tol"
        if _stalls([estimate for _, estimate in meshes.history]):
            return False, (
                f"{state}, and no longer falls; tighten the solver's tolerance, hold the controls' "
                "grid with control_intervals, or raise tol"
            )
        coarse = meshes.solve(boundaries, fine)
    ending = meshes.results.solver.termination_condition
    return False, (
        f"the solve on {len(meshes.boundaries) - 1} elements ended as {ending}; "
        "see its results, or start from more elements or better values"
    )


def _split(boundaries: list[float], local: Floats, excess: float, order: int) -> list[float]:
    """Split the worst elements, aiming at errors that are ``2 * excess`` times smaller."""
    worst = max(float(local.max()), np.finfo(float).tiny)
    target = worst / (2 * excess)
    pieces = np.clip(np.ceil((local / target) ** (1 / order)), 2, _MOST_PIECES).astype(int)
    pieces[local < min(max(target, _SHARE_OF_WORST * worst), local.max())] = 1
    refined = [boundaries[0]]
    for (start, end), n in zip(pairwise(boundaries), pieces.tolist(), strict=True):
        refined += [*(start + (end - start) * k / n for k in range(1, n)), end]
    return refined


def _stalls(errors: list[float]) -> bool:
    earlier, recent = errors[:-_PATIENCE], errors[-_PATIENCE:]
    return bool(earlier) and min(recent) > 0.9 * min(earlier)


def _solver(solver: Any) -> Any:
    found = SolverFactory(solver) if isinstance(solver, str) else solver
    if not hasattr(found, "solve") or (
        isinstance(solver, str) and not found.available(exception_flag=False)
    ):
        raise DaeError(f"solver={solver!r} is not available; give a name such as 'procopt_ip'")
    return found


class _Meshes:
    """Puts one mesh after another on a model, and solves it."""

    def __init__(self, model: Any, solver: Any, options: Options) -> None:
        time = undiscretised_set(model, options.wrt)
        if options.free_lengths:
            raise DaeError("free_lengths and refine_mesh both move the mesh; use one of them")
        for other in continuous_sets(model):
            if other is not time and not is_discretised(other):
                raise DaeError(f"{other.name} is not discretised; do that before refining {time}")
        self.model, self.solver, self.options = model, solver, replace(options, wrt=time)
        self.values = [(v, v.value) for v in model.component_data_objects(Var)]
        self.applied: Collocated | None = None
        self.boundaries: list[float] = []
        self.history: list[tuple[int, float]] = []
        self.results: Any = None

    def solve(self, boundaries: list[float] | None, start: Snapshot | None) -> Snapshot | None:
        """The solution on a mesh, by default the first; None if the solve fails."""
        options = self.options
        if self.applied is not None:
            self.applied.checkpoint.restore()
            self.applied, options = None, replace(options, nfe=None, elements=boundaries)
        self.applied = collocate(self.model, options, announce=start is None)
        self.boundaries = self.applied.mesh.boundaries
        if start is not None:
            start.start(self.applied)
        self.results = self.solver.solve(self.model)
        return Snapshot(self.applied) if check_optimal_termination(self.results) else None

    def undo(self) -> None:
        if self.applied is not None:
            self.applied.checkpoint.restore()
        for variable, level in self.values:
            variable.set_value(level, skip_validation=True)
