"""How a solution moves with some of its variables: the implicit function theorem on the KKT system.

An active bound is a stiff spring, as in a barrier method. Bounds that are active but dependent,
such as those of trace fractions, then do no harm.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve, qr

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt.linalg.kkt import Inertia, KKTSystem
from pyomo_procopt.linalg.sparse import Pattern
from pyomo_procopt.methods.basis.partition import Basis, Shape
from pyomo_procopt.methods.basis.selection import choose_basis
from pyomo_procopt.methods.iterate import Iterate
from pyomo_procopt.methods.rsqp.partition import refuse_dense
from pyomo_procopt.methods.rsqp.subspaces import relative_size

_DIFFERENCE_STEP = 1e-5
MOST_DECISIONS = 2000


class NotIsolated(Exception):
    """The solution is not a strict minimum, or the rows do not let the parameters move."""


def stiffness(force: Floats, gap: Floats, x: Floats) -> Floats:
    """0 for a bound that is further away than its multiplier is large."""
    ratio = force / np.maximum(gap, 1e-11 * np.maximum(1.0, np.abs(x)))
    return np.where(ratio > 1.0, np.minimum(ratio**2, np.maximum(ratio, 1e11 * force)), 0.0)


def tangents(iterate: Iterate, parameters: Ints, springs: Floats, anchors: Floats) -> Floats:
    """Row k is dx/dp_k. Row k of `anchors` has the motion of the active bounds with p_k, and a 1
    in that parameter's column, if it has one; `parameters` are those columns."""
    moves = _moves(iterate, parameters, springs, anchors)
    _require_consistent(iterate, anchors + moves, moves[:, parameters])
    return anchors + moves


def with_faint_bounds(
    iterate: Iterate, parameters: Ints, springs: Floats, forces: Floats, gaps: Floats
) -> Floats:
    """Adds springs for active bounds whose multipliers are small only in the model's units.

    A barrier stays well away from those. Newton's step to a barrier parameter of 0 closes their
    gaps and leaves the others, in any units.
    """
    doubtful = (springs == 0) & (forces != 0) & (gaps > 0) & np.isfinite(gaps)
    if not doubtful.any():
        return springs
    barrier = np.where(doubtful, np.abs(forces) / gaps, springs)
    onto = np.where(doubtful, -np.sign(forces) * gaps, 0.0)
    try:
        left = _moves(iterate, parameters, barrier, onto[None])[0]
    except NotIsolated:
        return springs
    return np.where(doubtful & (np.abs(left) < 0.1 * gaps), 1e8 * barrier, springs)


def _moves(iterate: Iterate, parameters: Ints, springs: Floats, anchors: Floats) -> Floats:
    """Away from the anchors."""
    route = _in_reduced_space if iterate.point.problem.opaque_blocks else _in_full_space
    return route(iterate, parameters, springs, anchors)


def basis_without(iterate: Iterate, held: Ints) -> Basis:
    """One in which the columns `held` are decisions."""
    problem, x = iterate.point.problem, iterate.x
    shape = Shape(len(iterate.y), len(x), problem.jacobian_pattern)

    def check_size(decisions: int) -> None:
        refuse_dense(decisions, len(x), MOST_DECISIONS, "", "Fix some of them.")

    return choose_basis(shape, iterate.point.derivatives[1], 1.0 + np.abs(x), held, check_size)


def hessian_times(iterate: Iterate, directions: Floats) -> Floats:
    """W d for each row d; by central differences where second derivatives are missing."""
    problem, x, y = iterate.point.problem, iterate.x, iterate.y
    products = np.zeros(directions.shape)
    if not problem.opaque_blocks:
        entries = problem.hessian(x, 1.0, y)
        for k, d in enumerate(directions):
            products[k] = problem.hessian_pattern.symmetric_times(entries, d.copy())
        return products
    for k, d in enumerate(directions):
        if size := relative_size(d.copy(), x):
            slopes = []
            for length in (_DIFFERENCE_STEP / size, -_DIFFERENCE_STEP / size):
                gradient, jacobian = problem.derivatives(x + length * d)
                gradient += problem.jacobian_pattern.transposed().times(jacobian, y, len(x))
                slopes.append((gradient - iterate.lagrangian_gradient) / length)
            products[k] = np.mean([one for one in slopes if np.isfinite(one).all()] or slopes, 0)
    return products


def _rows_along(iterate: Iterate, directions: Floats) -> Floats:
    pattern, jacobian = iterate.point.problem.jacobian_pattern, iterate.point.derivatives[1]
    return np.array([pattern.times(jacobian, d, len(iterate.y)) for d in directions])


def _in_full_space(iterate: Iterate, parameters: Ints, springs: Floats, anchors: Floats) -> Floats:
    """One sparse factorisation, in which further rows hold the parameters."""
    problem, n, m = iterate.point.problem, len(iterate.x), len(iterate.y)
    held = np.ones(len(parameters))
    pattern = Pattern.joined(problem.jacobian_pattern, (m + np.arange(len(held)), parameters))
    kkt = KKTSystem(n, m + len(held), problem.hessian_pattern, pattern)
    hessian = problem.hessian(iterate.x, 1.0, iterate.y)
    jacobian = np.append(iterate.point.derivatives[1], held)
    rows = np.pad(_rows_along(iterate, anchors), ((0, 0), (0, len(held))))
    sides = -np.hstack((hessian_times(iterate, anchors), rows))
    for softness in (0.0, 1e-10):  # the second is for dependent rows
        kkt.factor(hessian, jacobian, springs, softness)
        if kkt.certify() is Inertia.CORRECT:
            found = [kkt.solve(side) for side in sides]
            if all(one is not None for one in found):
                return np.array(found)[:, :n]
    raise NotIsolated


def _in_reduced_space(
    iterate: Iterate, parameters: Ints, springs: Floats, anchors: Floats
) -> Floats:
    """Takes two evaluations of the derivatives for each decision and each parameter."""
    basis = basis_without(iterate, parameters)
    z = basis.null_space()[:, ~np.isin(basis.decisions, parameters)].T
    moves = np.array([basis.newton_step(rows) for rows in _rows_along(iterate, anchors)])
    if not len(z):
        return moves
    reduced = hessian_times(iterate, z) @ z.T
    forces = hessian_times(iterate, anchors + moves) @ z.T
    roots = np.sqrt(springs)
    active = np.union1d(springs.nonzero()[0], [0])  # never empty, for the sake of the QR
    try:
        # The springs would round the curvature away, so they get directions of their own.
        q, r, order = qr((z * roots)[:, active], pivoting=True)
        factor = cho_factor(q.T @ (0.5 * (reduced + reduced.T)) @ q + r @ r.T)
        forces = forces @ q + (roots * moves)[:, active[order]] @ r.T
        return moves - cho_solve(factor, forces.T).T @ q.T @ z
    except ValueError:  # not definite, or not finite
        raise NotIsolated from None


def _require_consistent(iterate: Iterate, found: Floats, slips: Floats) -> None:
    slopes = np.abs(iterate.point.derivatives[1]).max(initial=0.0)
    allowed = 1e-6 * slopes * np.abs(found).max(axis=1, keepdims=True)
    if not (
        (np.abs(_rows_along(iterate, found)) <= allowed).all() and (np.abs(slips) < 1e-4).all()
    ):
        raise NotIsolated
