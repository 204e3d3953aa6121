"""The Radau IIA method with five stages: order 9, L-stable and stiffly accurate.

A step of length h from x0 finds the unknowns V_j at the times t + h NODES[j] such that

    F(x0 + h sum_j WEIGHTS[i, j] rates(V_j), V_i, p, t + h NODES[i]) = 0   for every stage i.

The last stage is the end of the step. See Hairer and Wanner (1996), sections IV.5 and IV.8.
"""

import numpy as np
from numpy.polynomial import Legendre, polynomial

from pyomo_procopt._arrays import Floats

STAGES = 5
LAST = STAGES - 1

NODES: Floats = np.sort((Legendre([0] * LAST + [-1, 1]).roots().real + 1) / 2)
NODES[LAST] = 1.0


def basis(fractions: Floats) -> Floats:
    """The Lagrange polynomials of the nodes, along a new last axis."""
    columns = []
    for j in range(STAGES):
        others = np.delete(NODES, j)
        columns.append(np.prod((fractions[..., None] - others) / (NODES[j] - others), axis=-1))
    return np.stack(columns, axis=-1)


def integrated_basis(fractions: Floats) -> Floats:
    """Their integrals from 0, by a Gauss rule that is exact for them."""
    points, weights = np.polynomial.legendre.leggauss(3)
    values = basis(fractions[:, None] * (points + 1) / 2)
    return fractions[:, None] * (weights @ values) / 2


def _decoupling() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The real eigenvalue of WEIGHTS and one of each conjugate pair, with the changes of basis."""
    values, vectors = np.linalg.eig(WEIGHTS)
    kept = np.argsort(values.imag)[STAGES // 2 :]
    back = vectors[:, kept] * np.where(values[kept].imag > 0, 2.0, 1.0)
    return values[kept], np.linalg.inv(vectors)[kept], np.ascontiguousarray(back)


WEIGHTS: Floats = np.ascontiguousarray(integrated_basis(NODES))

#: With one Jacobian for all stages, a Newton step falls apart into one system per mode.
EIGENVALUES, TO_MODES, FROM_MODES = _decoupling()
MODES = len(EIGENVALUES)
GAMMA = float(EIGENVALUES[0].real)

#: Extrapolates the stages to the start of their step.
AT_START: Floats = basis(np.zeros(1))[0]

#: Row j has the coefficients of the j-th Lagrange polynomial, the constant first.
MONOMIALS: Floats = np.ascontiguousarray(np.linalg.inv(polynomial.polyvander(NODES, LAST)).T)


def _interpolation_constant() -> float:
    """The largest error of a polynomial through exact values at the start and at the nodes, which
    is what a stiff state gets, per h and per error of its slope at the start."""
    error = polynomial.Polynomial.fromroots([0.0, *NODES])
    return float(np.abs(error(error.deriv().roots().real)).max() / abs(error.deriv()(0.0)))


INTERPOLATION = _interpolation_constant()
