"""Linearisations of a model, as rows of the master problem."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pyomo_procopt._arrays import Bools, Floats
from pyomo_procopt.model.problem import ModelProblem

#: Below this share of the largest multiplier, the sign of one is noise.
_NO_SIGN = 1e-7
#: How far the probes of curvature go, relatively; and how near its tangent a row counts as on it.
_PROBES, _STRAIGHT = (1.0, 0.2) * 5, 1e-4


class Rows(NamedTuple):
    """lower <= matrix (x, eta) <= upper, where x are the model's variables and eta >= f(x)."""

    matrix: Any
    lower: Floats
    upper: Floats

    def chosen(self, mask: Bools) -> "Rows":
        return Rows(self.matrix[mask], self.lower[mask], self.upper[mask])

    @staticmethod
    def joined(parts: "list[Rows]") -> "Rows":
        matrices, lowers, uppers = zip(*parts, strict=True)
        return Rows(sparse.vstack(matrices, "csr"), np.concatenate(lowers), np.concatenate(uppers))


class Linearisation:
    """Row 0 is the objective, f(x) - eta <= 0, and the model's own rows follow."""

    def __init__(self, problem: ModelProblem) -> None:
        self._problem, self._n = problem, len(problem.variables)
        self._m = m = 1 + len(problem.c_lower) - len(problem.definitions.rows)
        self._lower = np.append(-np.inf, problem.c_lower)[:m]
        self._upper = np.append(0.0, problem.c_upper)[:m]
        curved = ~problem.functions.linear_rows
        for placed in problem.structure.boxes:
            curved[placed.rows[0 if placed.box.has_objective else 1 :]] = True
        rows, cols = problem.functions.jacobian_pattern
        for k in range(len(problem.definitions.rows)):  # a definition uses only earlier ones
            curved[rows[cols == self._n + k]] |= curved[m + k]
        self.curved: Bools = curved[:m]
        self._rises, self._falls, self._curved_wrongly = np.zeros((3, m), bool)
        self._random = np.random.default_rng(0)

    def linear_rows(self, x: Floats) -> Rows:
        rows, defined = self._tangents(x)
        return rows.chosen(defined & ~self.curved)

    @property
    def may_be_convex(self) -> bool:
        """False once a row has been seen to bend away from every bound that it could keep."""
        return not (self._curved_wrongly & self.curved).any()

    def cuts(self, x: Floats, y: Floats, is_relaxation: bool = False) -> Rows:
        """A curved row with two bounds keeps the one for which its tangents are valid.

        If there is none, or if the relaxation presses against the other, it keeps the one that
        its multiplier indicates: Kocis and Grossmann's equality relaxation. The multipliers of a
        subproblem alone may have either sign where a unit is switched off.
        """
        (matrix, lower, upper), defined = self._tangents(x)
        self._probe(x, matrix)
        force = np.append(0.0, y)[: self._m]
        noise = _NO_SIGN * max(1.0, np.abs(force).max())
        on_lower, on_upper = force < -noise, force > noise
        has_lower, has_upper = np.isfinite(self._lower), np.isfinite(self._upper)
        keeps_lower, keeps_upper = has_lower & ~self._rises, has_upper & ~self._falls
        self._curved_wrongly |= ~(keeps_lower | keeps_upper)
        if is_relaxation:
            self._curved_wrongly |= (on_lower & ~keeps_lower) | (on_upper & ~keeps_upper)
        by_force = self._curved_wrongly | (keeps_lower & keeps_upper)
        keeps_lower = np.where(by_force, has_lower & (on_lower | ~has_upper), keeps_lower)
        keeps_upper = np.where(by_force, has_upper & (on_upper | ~has_lower), keeps_upper)
        rows = Rows(
            matrix, np.where(keeps_lower, lower, -np.inf), np.where(keeps_upper, upper, np.inf)
        )
        return rows.chosen(self.curved & defined & (keeps_lower | keeps_upper))

    def _probe(self, x: Floats, matrix: Any) -> None:
        """Note which rows rise above their tangents near x, and which fall below them."""
        problem, n, m = self._problem, self._n, self._m
        reach = np.minimum(problem.x_upper - problem.x_lower, 1 + np.abs(x))
        here = np.append(*problem.values(x))[:m]
        for share in _PROBES:
            # Half of the variables rest, so that one's curvature does not always hide another's.
            move = share * reach * self._random.uniform(-1, 1, len(x))
            move *= self._random.integers(2, size=len(x))
            leaves = (x + move < problem.x_lower) | (x + move > problem.x_upper)
            moved = np.clip(x + np.where(leaves, -move, move), problem.x_lower, problem.x_upper)
            there, step = np.append(*problem.values(moved))[:m], np.append((moved - x)[:n], 0.0)
            excess = there - here - matrix @ step
            noise = _STRAIGHT * (abs(matrix) @ np.abs(step) + np.abs(there - here)) + 1e-10 * (
                1 + np.abs(here)
            )
            self._rises |= excess > noise
            self._falls |= excess < -noise

    def _tangents(self, x: Floats) -> tuple[Rows, Bools]:
        problem, n, m = self._problem, self._n, self._m
        (f, c), (gradient, entries) = problem.values(x), problem.derivatives(x)
        jacobian = sparse.csr_matrix((entries, problem.jacobian_pattern), (len(c), len(x)))
        whole = sparse.vstack([sparse.csr_matrix(gradient), jacobian], "csr")
        slopes = whole[:m, :n]
        if len(x) > n and np.isfinite(whole[m:].data).all():  # the chain rule through definitions
            inner = spsolve(whole[m:, n:].tocsc(), whole[m:, :n].tocsc())
            slopes = slopes - whole[:m, n:] @ sparse.csr_matrix(inner.reshape(len(x) - n, n))
            through_undefined = np.zeros(m, bool)
        else:
            through_undefined = whole[:m, n:].getnnz(axis=1) > 0
        shift = slopes @ x[:n] - np.append(f, c)[:m]
        eta = sparse.csr_matrix(([-1.0], ([0], [0])), (m, 1))
        rows = Rows(sparse.hstack([slopes, eta], "csr"), self._lower + shift, self._upper + shift)
        return rows, np.isfinite(shift) & ~through_undefined
