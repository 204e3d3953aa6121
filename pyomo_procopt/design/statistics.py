"""Covariances, criteria and identifiability, on numbers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt._wording import listed
from pyomo_procopt.design.errors import DesignError

#: An information matrix with a unit diagonal is singular if an eigenvalue is smaller than this.
SINGULAR = 1e-13
_INVOLVED = 1e-5  # the least share of a parameter in a direction
_NEGLIGIBLE = 1e-26  # a diagonal entry this far below the largest is a rounding error


class Unidentifiable(DesignError):
    """Some change of the parameters leaves every measurement as it is."""


class Information(NamedTuple):
    """H1 and H2 of Janka (2015), eq. 4.9. `matrix` may be a stack of matrices."""

    matrix: Floats
    restrictions: Floats  # a row for each equality constraint on the parameters

    def covariance(self) -> Floats:
        """Z (Z' H Z)^-1 Z', eq. 3.17; huge in the directions without information."""
        values, vectors = self._modes()
        return (vectors / np.maximum(values, 1e-3 * SINGULAR)[..., None, :]) @ vectors.mT

    def deviations(self) -> Floats:
        """Infinite for a parameter that is not identifiable."""
        blind = (np.abs(_sparse(self.blind_directions())) > _INVOLVED).any(axis=0)
        return np.where(blind, np.inf, np.sqrt(self.covariance().diagonal().clip(0)))

    def blind_directions(self, least: float = SINGULAR) -> Floats:
        """As rows."""
        values, vectors = self._modes()
        return vectors.T[values < least]

    def _modes(self) -> tuple[Floats, Floats]:
        basis = null_space(self.restrictions)
        reduced = basis.T @ self.matrix @ basis
        diagonal = np.diagonal(reduced, axis1=-2, axis2=-1)
        largest = diagonal.max(axis=-1, keepdims=True)
        fallback = np.where(largest > 0, largest, 1.0)
        size = np.sqrt(np.where(diagonal > _NEGLIGIBLE * largest, diagonal, fallback))
        values, vectors = np.linalg.eigh(reduced / size[..., None] / size[..., None, :])
        return values, basis @ (vectors / size[..., None])


def null_space(rows: Floats) -> Floats:
    """Orthonormal columns."""
    lengths = np.linalg.norm(rows, axis=1)
    rows = rows[lengths > 0] / lengths[lengths > 0, None]
    if not len(rows):
        return np.eye(rows.shape[1])
    _, values, vectors = np.linalg.svd(rows)
    return vectors[np.count_nonzero(values > 1e-10) :].T


def size_of(criterion: str, covariance: Floats) -> Any:
    """The criteria of Janka (2015), section 3.3.1, for one matrix or a stack."""
    variances = np.diagonal(covariance, axis1=-2, axis2=-1)
    if criterion == "D":
        return np.exp(np.linalg.slogdet(covariance)[1] / covariance.shape[-1])
    if criterion == "E":
        return np.linalg.eigvalsh(covariance)[..., -1]
    return variances.max(axis=-1) if criterion == "M" else variances.mean(axis=-1)


def correlation_of(covariance: Floats) -> Floats:
    deviations = np.sqrt(covariance.diagonal().clip(0))
    deviations = np.where(deviations > 0, deviations, 1.0)
    return (covariance / deviations / deviations[:, None]).clip(-1, 1)


def describe(directions: Floats, names: Sequence[str], relative: Sequence[bool]) -> str:
    """Say which parameters cannot be told apart, for directions in scaled parameters."""
    causes = []
    for direction in _sparse(directions):
        involved = (np.abs(direction) > _INVOLVED).nonzero()[0].tolist()
        if len(involved) == 1:
            causes.append(f"no measurement depends on {names[involved[0]]}")
            continue
        changes = " and ".join(
            f"{names[k]} by {direction[k]:+.3g} %"
            if relative[k]
            else f"{names[k]} by {direction[k] / 100:+.3g}"
            for k in involved
        )
        causes.append(
            f"the measurements cannot separate {listed(names[k] for k in involved)}: changing "
            f"{changes} together leaves them all as they are"
        )
    return "; ".join(causes)


def require_identifiable(
    information: Information, names: Sequence[str], relative: Sequence[bool]
) -> None:
    if len(blind := information.blind_directions()):
        raise Unidentifiable(
            f"the parameters are not identifiable: {describe(blind, names, relative)}. Leave "
            f"{len(blind)} of these out of parameters, measure another quantity or at more "
            "times, add an experiment, or give a prior"
        )


def _sparse(directions: Floats) -> Floats:
    """The same space, by Gauss-Jordan elimination; each row's largest entry has the size 1."""
    rows = directions.copy()
    for k, row in enumerate(rows):
        row /= row[(pivot := np.abs(row).argmax())]
        others = np.arange(len(rows)) != k
        rows[others] -= rows[others, pivot, None] * row
    return rows / np.abs(rows).max(axis=1, keepdims=True)
