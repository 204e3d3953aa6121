"""Collocation schemes on the unit interval."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import Legendre, legendre

from pyomo_procopt._arrays import Floats

RADAU, LEGENDRE = "LAGRANGE-RADAU", "LAGRANGE-LEGENDRE"
MOST_POINTS = 10

#: The collocation points are the roots of P(n) + c P(n - 1), for Legendre polynomials P.
_LOWER_COEFFICIENT = {RADAU: -1.0, LEGENDRE: 0.0}


@dataclass(frozen=True)
class Scheme:
    """A state is the polynomial through ``nodes``: 0, then the collocation points."""

    name: str
    nodes: tuple[float, ...]
    #: Quadrature weights of the collocation points.
    weights: tuple[float, ...]
    #: ``slopes[i][j]`` is the slope at node i of the basis polynomial of node j.
    slopes: tuple[tuple[float, ...], ...]
    #: The value of each basis polynomial at 1.
    at_end: tuple[float, ...]

    @property
    def degree(self) -> int:
        return len(self.weights)

    @property
    def includes_end(self) -> bool:
        return self.nodes[-1] == 1


@cache
def scheme(name: str, degree: int) -> Scheme:
    polynomial = Legendre([0] * (degree - 1) + [_LOWER_COEFFICIENT[name], 1], domain=[0, 1])
    points = np.sort(polynomial.roots().real)
    points -= polynomial(points) / polynomial.deriv()(points)
    if name == RADAU:
        points[-1] = 1
    nodes = np.concatenate([[0], points])
    samples, sample_weights = legendre.leggauss(degree)
    return Scheme(
        name=name,
        nodes=tuple(nodes.tolist()),
        weights=tuple((sample_weights / 2 @ basis(points, (samples + 1) / 2)).tolist()),
        slopes=tuple(map(tuple, _differentiation_matrix(nodes).tolist())),
        at_end=tuple(basis(nodes, np.ones(1))[0].tolist()),
    )


def basis(nodes: Floats, at: Floats) -> Floats:
    """The Lagrange polynomials at each point of ``at``, a row per point.

    ``nodes`` is one set for all points, or a row for each.
    """
    count = nodes.shape[-1]
    values = np.ones((len(at), count))
    for j in range(count):
        for k in range(count):
            if k != j:
                values[:, j] *= (at - nodes[..., k]) / (nodes[..., j] - nodes[..., k])
    return values


def _differentiation_matrix(nodes: Floats) -> Floats:
    gaps = nodes[:, None] - nodes + np.eye(len(nodes))
    products = gaps.prod(axis=1)
    matrix = products[:, None] / (products * gaps)
    np.fill_diagonal(matrix, 0)
    np.fill_diagonal(matrix, -matrix.sum(axis=1))
    return matrix
