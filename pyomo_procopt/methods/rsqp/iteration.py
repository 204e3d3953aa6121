"""The optimisation phase: steps B.1 to B.4 at each new point."""

import math

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.methods.basis.partition import Basis
from pyomo_procopt.methods.iterate import Iterate, Point, one_norm
from pyomo_procopt.methods.rsqp.cross_term import CROSS_TERMS
from pyomo_procopt.methods.rsqp.hessian import ReducedHessian
from pyomo_procopt.methods.rsqp.options import ReducedOptions
from pyomo_procopt.methods.rsqp.partition import Partition
from pyomo_procopt.methods.rsqp.subproblem import (
    Direction,
    Subproblem,
    reduced_gradient,
    with_multipliers,
)
from pyomo_procopt.methods.rsqp.subspaces import Subspaces, relative_size

_LONGEST_RANGE_STEP = 0.1  # relative; beyond it, the cross term is no guide
_LARGEST_CROSS = 3.0  # relative to the reduced gradient; it and the multipliers feed each other
_MOST_IDLE_CUTS = 6  # projected steps that do not halve the violation; more could be a cycle
_MOST_OFF_TANGENT = 10.0  # a step further from the null space than this says little about Z'WZ


class Iteration:
    """The current iterate with its QP. `direction` is None if even the relaxed QP failed."""

    iterate: Iterate
    direction: Direction | None
    spaces: Subspaces
    subproblem: Subproblem
    forces: Floats

    def __init__(self, partition: Partition, options: ReducedOptions) -> None:
        self._partition, self._options = partition, options
        self._cuts_left = _MOST_IDLE_CUTS * options.projected_steps
        self._cross_term = CROSS_TERMS[options.cross_term]()

    def restart(self, point: Point) -> None:
        """Choose a basis, forget the curvature, and see whether the QP is consistent."""
        spaces = self._partition.chosen(point)
        spaces = self._partition.improved(spaces) or spaces
        self._begin(spaces, ReducedHessian.first(spaces))

    def resume(self, point: Point, basis: Basis, hessian: ReducedHessian) -> None:
        """Like `restart`, with what an earlier solve has left."""
        spaces = self._partition.at(point, basis)
        if spaces is None or len(basis.redundant) or self._partition.improved(spaces):
            return self.restart(point)
        self._begin(spaces, hessian)

    def move_to(self, point: Point, direction: Direction, alpha: float) -> None:
        """Steps C.2 and C.3, and the next QP, which is warm after a full step (section 3.5)."""
        old, partition = self.spaces, self._partition
        if direction.end and point.infeasibility > 0.5 * old.point.infeasibility:
            self._cuts_left -= 1
        if spaces := partition.at(point, old.basis):
            self._update(old, spaces, direction, alpha)
            self.spaces = spaces
            if better := partition.improved(spaces):
                self._change_basis(better)
        else:
            spaces = partition.chosen(point)
            if not np.array_equal(spaces.basis.rows, old.basis.rows):
                return self._begin(spaces, ReducedHessian.first(spaces))
            self._change_basis(spaces)
        self._pose()
        warm = self.forces if alpha == 1.0 else self.forces[:0]
        self._take(self._projected(warm) or self.subproblem.solve(warm))

    def keep_bounds(self) -> None:
        """Replace a projected direction by the solution of the whole QP."""
        self._take(self.subproblem.solve(self.forces))

    def _begin(self, spaces: Subspaces, hessian: ReducedHessian) -> None:
        self.spaces, self.hessian = spaces, hessian
        self.forces = np.zeros(len(spaces.z) + len(spaces.basis.redundant))
        self._cross_term.reset()
        self._pose()
        found = self.subproblem.solve(self.forces)
        self.is_consistent = found is not None and not found.relaxation
        self._take((self.is_consistent and self._projected(self.forces)) or found)

    def _pose(self) -> None:
        spaces, factor, tol = self.spaces, self.hessian.factor, self._options.tol
        range_step = spaces.range_step(spaces.c)
        size = relative_size(range_step, spaces.point.x)
        self._cross = np.zeros(spaces.z.shape[1])
        if 1e-13 < size <= _LONGEST_RANGE_STEP and len(self._cross):
            cross = self._cross_term.estimate(spaces, range_step, size, self.forces)
            own, limit = (
                one_norm(factor @ cross),
                _LARGEST_CROSS * one_norm(factor @ spaces.gradient),
            )
            if math.isfinite(own):
                self._cross = cross if own <= limit else cross * (limit / own)
        self.subproblem = Subproblem(spaces, range_step, factor, self._cross, tol)

    def _projected(self, warm: Floats) -> Direction | None:
        form, dependents = self.spaces.form, self.spaces.basis.dependents
        own = dependents[: dependents.searchsorted(form.n_own)]  # slacks keep their bounds
        ignored = own[form.x_lower[own] == 0.0]
        return (
            self.subproblem.projected(ignored, warm)
            if self._cuts_left > 0 and len(ignored)
            else None
        )

    def _take(self, found: Direction | None) -> None:
        self.direction = found
        self.forces = found.forces if found and not found.relaxation else 0.0 * self.forces
        self.iterate = with_multipliers(self.spaces, self.forces)

    def _update(self, old: Subspaces, new: Subspaces, direction: Direction, alpha: float) -> None:
        """BFGS on the part of the change in the reduced gradient that the null-space step made."""
        if direction.relaxation:
            return
        change = reduced_gradient(new, self.forces) - reduced_gradient(old, self.forces)
        x, step = old.point.x, alpha * direction.p
        moved, along = new.point.x - x, old.z @ step
        self._cross_term.update(x, moved, change)
        if relative_size(moved - along, x) <= _MOST_OFF_TANGENT * relative_size(along, x):
            self.hessian.update(step, change - alpha * self._cross, alpha)

    def _change_basis(self, spaces: Subspaces) -> None:
        carried = self.hessian.carried(self.spaces.z[spaces.basis.decisions])
        self.spaces, self.hessian = spaces, carried or ReducedHessian.first(spaces)
        self._cross_term.reset()
