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
from pyomo.dae import DerivativeVar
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
#: Refinement gives up after this many rounds, or this growth of the mesh, without progress.
_PATIENCE, _FUTILE_GROWTH = 5, 2.5
#: A barrier blurs a bounded control the more, the shorter its element is. So our own solvers are
#: asked for the first of these tolerances that they reach, and after that for their default.
_SOLVER_TOLERANCES = (1e-12, 1e-10)
_STALLED = (
    "and no longer falls; give a solver with a tighter tolerance, hold the controls' grid with "
    "control_intervals, or raise tol"
)


@dataclass(frozen=True)
class Refinement:
    """How ``refine_mesh`` ended."""

    #: Whether the last solve was optimal and the error estimate met the tolerance.
    converged: bool
    message: str
    #: The estimate of the relative error on the model's mesh; NaN if there is none.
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
    those of ``procopt.collocation`` for the first mesh. The model is left discretised on the best
    mesh, with its solution; if this raises, the model is as it was.
    """
    for name, given in (("tol", tol), ("atol", atol)):
        if not isinstance(given, Real) or not 0 < float(given) < math.inf:
            raise DaeError(f"{name}={given!r} must be a positive number")
    max_elements = count("max_elements", max_elements)
    meshes = _Meshes(model, solver, Options.parse(collocation))
    try:
        converged, message = _refine(meshes, tol, atol / tol, max_elements)
    except BaseException:
        meshes.undo()
        raise
    if not converged:
        logger.warning("refine_mesh: %s", message)
    return Refinement(
        converged, message, meshes.error, meshes.boundaries, meshes.history, meshes.results
    )


def _refine(meshes: "_Meshes", tol: float, floor: float, most: int) -> tuple[bool, str]:
    coarse, best = meshes.solve(None, None), None
    if coarse and 2 * (len(coarse.boundaries) - 1) > most:
        return False, f"halving the first mesh would exceed max_elements={most}; raise that"
    while coarse and (fine := meshes.solve(halved(coarse.boundaries), coarse)):
        error, worst, local = differences(coarse, fine, floor)
        meshes.note(error)
        if error <= tol:
            return True, f"the estimated error {error:.1e} meets tol={tol:g}"
        if best is None or error < best[0]:
            best = error, worst, fine
        boundaries = _split(coarse.boundaries, local, error / tol, meshes.options.ncp + 1)
        if _stalls(meshes.history):
            advice = _STALLED
        elif 2 * (len(boundaries) - 1) > most:
            advice = f"and needs more than max_elements={most}; raise that, ncp or tol"
        else:
            coarse = meshes.solve(boundaries, fine)
            continue
        error, worst, kept = best
        if kept is not fine and not meshes.solve(kept.boundaries, kept):
            break
        meshes.error = error
        return False, f"the estimated error of {worst} is {error:.1e}, above tol={tol:g}, {advice}"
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


def _stalls(history: list[tuple[int, float]]) -> bool:
    best = 0
    for k, (_, error) in enumerate(history):
        if error < 0.9 * history[best][1]:
            best = k
    rounds = len(history) - 1 - best
    return rounds >= _PATIENCE or (
        rounds > 1 and history[-1][0] > _FUTILE_GROWTH * history[best][0]
    )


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
        self.model, self.solver, self.options = model, _solver(solver), replace(options, wrt=time)
        is_ours = isinstance(solver, str) and solver.startswith("procopt_")
        self.tolerances = list(_SOLVER_TOLERANCES) if is_ours else []
        self.values = [
            (v, v.value, v.stale) for v in model.component_data_objects((Var, DerivativeVar))
        ]
        self.applied: Collocated | None = None
        self.boundaries: list[float] = []
        self.history: list[tuple[int, float]] = []
        self.error = math.nan
        self.results: Any = None

    def note(self, error: float) -> None:
        self.error = error
        self.history.append((len(self.boundaries) - 1, error))
        logger.info("%d elements: estimated error %.1e", *self.history[-1])

    def solve(self, boundaries: list[float] | None, start: Snapshot | None) -> Snapshot | None:
        """The solution on a mesh, by default the first; None if the solve fails."""
        options = self.options
        if self.applied is not None:
            self.applied.checkpoint.restore()
            self.applied, options = None, replace(options, nfe=None, elements=boundaries)
        self.applied = collocate(self.model, options, announce=start is None)
        self.boundaries, self.error = self.applied.mesh.boundaries, math.nan
        while start is not None:
            start.start(self.applied)
            if not self.tolerances:
                break
            self.results = self.solver.solve(self.model, options={"tol": self.tolerances[0]})
            if check_optimal_termination(self.results):
                return Snapshot(self.applied)
            del self.tolerances[0]
        self.results = self.solver.solve(self.model)
        return Snapshot(self.applied) if check_optimal_termination(self.results) else None

    def undo(self) -> None:
        if self.applied is not None:
            self.applied.checkpoint.restore()
        for variable, level, stale in self.values:
            variable.set_value(level, skip_validation=True)
            variable.stale = stale
