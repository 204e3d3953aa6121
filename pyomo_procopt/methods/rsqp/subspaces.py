"""The linearised rows at a point, split into a range space and a null space: section 1."""

from functools import cached_property
from typing import Protocol, cast

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs
from scipy.sparse import csr_matrix

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt._jit import lean_kernel
from pyomo_procopt.linalg.sparse import add_product
from pyomo_procopt.methods.basis.partition import Basis
from pyomo_procopt.methods.classical import clipped
from pyomo_procopt.methods.iterate import Point
from pyomo_procopt.nlp.standard import StandardForm

_CANCELLED = 1e-10  # a sum this small beside its terms is a rounding error


class Tailored(Protocol):
    """A problem with rows that their own Newton solver linearises (section 2).

    Their values are residuals. Their Jacobian is premultiplied by the inverse of its part in the
    states, which leaves the identity and the sensitivities.
    """

    outside_rows: Ints

    def premultiplied(self, x: Floats) -> Floats:
        """The values that go with that Jacobian: minus the Newton step."""


def linear_rows(point: Point) -> Floats:
    """The c of the linearisation c + J d = 0."""
    form = cast(StandardForm, point.problem)
    if not hasattr(form.problem, "outside_rows"):
        return point.c
    problem = cast(Tailored, form.problem)
    c, rows = point.c.copy(), problem.outside_rows
    c[rows] = problem.premultiplied(form.to_original(point.x)) * form.scaling.c[rows]
    return c


@lean_kernel
def relative_size(step: Floats, x: Floats) -> float:
    size = 0.0
    for i in range(len(x)):
        if abs(step[i]) > size * (1.0 + abs(x[i])):
            size = abs(step[i]) / (1.0 + abs(x[i]))
    return size


class Subspaces:
    """`basis` has been factorised at the point."""

    def __init__(self, point: Point, basis: Basis, orthogonal: bool) -> None:
        self.point, self.basis, self._orthogonal = point, basis, orthogonal
        self.z, self.c = basis.null_space(), linear_rows(point)
        self.form, self.gradient = cast(StandardForm, point.problem), point.derivatives[0] @ self.z

    def gradient_change(self, step: Floats, y: Floats) -> Floats:
        """Z' (grad L(x + step) - grad L(x)), which is about Z' W step."""
        point, form = self.point, self.form
        gradient, jacobian = form.derivatives(clipped(form, point.x + step))
        gradient -= point.derivatives[0]
        jacobian -= point.derivatives[1]
        add_product(*form.jacobian_pattern.transposed(), jacobian, y, gradient)
        return gradient @ self.z

    def range_step(self, c: Floats) -> Floats:
        """Y p_Y of eq. 1.6. That of the orthogonal basis, eq. 1.5, is the coordinate basis's less
        its projection on Z, so both need the same LU."""
        step = self.basis.newton_step(c)
        if self._orthogonal and self.z.size:
            step -= self.z @ dpotrs(self._gram, step @ self.z)[0]
        return step

    @cached_property
    def _gram(self) -> Floats:
        """The Cholesky factor of Z'Z. An error in it only tilts Y, so it may be regularised."""
        gram = self.z.T @ self.z
        gram.ravel()[:: len(gram) + 1] *= 1.0 + 1e-12
        return dpotrf(gram)[0]

    @cached_property
    def redundant(self) -> tuple[csr_matrix, Floats]:
        """The Jacobian of the rows outside the basis, and its product with Z."""
        basis = self.basis
        whole = csr_matrix((self.point.derivatives[1], basis.shape.pattern), shape=basis.shape[:2])
        rows = whole[basis.redundant]
        reduced = rows @ self.z
        sizes = abs(rows) @ (np.abs(self.z) + 1e-4 * np.abs(self.z).max(axis=0))
        reduced[np.abs(reduced) <= _CANCELLED * sizes] = 0.0
        return rows, reduced
