"""Linearisations of a model, as rows of the master problem."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pyomo_procopt._arrays import Bools, Floats
from pyomo_procopt.model.problem import ModelProblem

#: Below this share of the largest multiplier, the sign of one is noise.
_NO_SIGN = 1e-7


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

    def linear_rows(self, x: Floats) -> Rows:
        rows, defined = self._tangents(x)
        return rows.chosen(defined & ~self.curved)

    def cuts(self, x: Floats, y: Floats) -> Rows:
        """A curved row with two bounds keeps the one that its multiplier presses against, which
        is Kocis and Grossmann's equality relaxation."""
        (matrix, lower, upper), defined = self._tangents(x)
        force = np.append(0.0, y)[: self._m]
        noise = _NO_SIGN * max(1.0, np.abs(force).max())
        two_sided = np.isfinite(self._lower) & np.isfinite(self._upper)
        lower = np.where(two_sided & ~(force < -noise), -np.inf, lower)
        upper = np.where(two_sided & ~(force > noise), np.inf, upper)
        bounded = np.isfinite(lower) | np.isfinite(upper)
        return Rows(matrix, lower, upper).chosen(self.curved & defined & bounded)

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
