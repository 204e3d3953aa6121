"""Equations whose slopes are linearly dependent.

Inverse iteration with one sparse factorisation of

    [ shift I      J'    ]
    [    J     -shift I  ]

leaves of a random y only what lies in the null space of J'. The rows on which that does not vanish
are dependent, and dense algebra splits the small groups among them into minimal sets.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.sparse import bmat, diags_array, eye_array
from scipy.sparse.linalg import splu

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt.linalg.sparse import Pattern
from pyomo_procopt.linalg.symbolic import analyse
from pyomo_procopt.nlp.magnitudes import slopes, variable_sizes
from pyomo_procopt.report.diagnosis.findings import Finding, count, names, shown
from pyomo_procopt.report.diagnosis.survey import Survey

_SHIFT = 1e-12
_CANCELS = 1e-9
_TAKES_PART = 1e-7
_MOST_DENSE_ROWS = 400
_MOST_SPLITS = 50
_ALWAYS_SMALL = 5_000
_MOST_FILL = 40_000_000


def dependent_sets(survey: Survey, x: Floats) -> list[Ints]:
    """The smallest first. A set of one is an equation without slope.

    Raises `MemoryError` if the factorisation would be too large.
    """
    entries = slopes(survey.problem, x) * variable_sizes(x)[survey.problem.jacobian_pattern.cols]
    equations = survey.is_equation.nonzero()[0]
    matrix = survey.matrix(entries)[equations]
    flat = np.diff(matrix.indptr) == 0
    found = list(equations[flat, None])
    equations, matrix = equations[~flat], matrix[~flat]
    if len(equations):
        matrix = _equilibrated(matrix)
        involved = _involved(matrix)
        labels = survey.groups(equations[involved])
        order = labels.argsort(kind="stable")
        groups = np.split(involved[order], np.diff(labels[order]).nonzero()[0] + 1)
        for k, group in enumerate(groups):
            dense = k < _MOST_SPLITS and 0 < len(group) <= _MOST_DENSE_ROWS
            parts = _minimal_sets(matrix[group]) if dense else [slice(None)]
            found += [equations[group[part]] for part in parts]
    return sorted(filter(len, (rows[rows < survey.n_rows] for rows in found)), key=len)


def _equilibrated(matrix: Any) -> Any:
    """Rows of length 1, after a few sweeps that even out rows and columns."""
    for axis in (1, 0, 1, 0, 1, 0, 1):
        lengths = np.sqrt(matrix.power(2).sum(axis))
        factors = diags_array(1.0 / np.where(lengths > 0, lengths, 1.0))
        matrix = factors @ matrix if axis else matrix @ factors
    return matrix.tocsr()


def _involved(matrix: Any) -> Ints:
    m, n = matrix.shape
    blocks = [[_SHIFT * eye_array(n), matrix.T], [matrix, -_SHIFT * eye_array(m)]]
    whole = bmat(blocks, format="coo")
    if m > _ALWAYS_SMALL:
        lower = whole.row >= whole.col
        pattern = Pattern(*(part[lower].astype(np.int64) for part in whole.coords))
        if analyse(n + m, pattern).factor_size > _MOST_FILL:
            raise MemoryError
    if m == n:  # a regular square matrix shows that with a factorisation of half the size
        with contextlib.suppress(RuntimeError):
            own = splu(matrix.tocsc(), diag_pivot_thresh=0.1)
            if not len(_survivors(matrix, lambda y: own.solve(own.solve(y), "T"))):
                return np.empty(0, np.int64)
    lu = splu(whole.tocsc(), diag_pivot_thresh=0.1)
    return _survivors(matrix, lambda y: lu.solve(np.append(np.zeros(n), y))[n:])


def _survivors(matrix: Any, inverse: Callable[[Floats], Floats]) -> Ints:
    y = np.random.default_rng(0).normal(size=matrix.shape[0])
    for _ in range(4):
        y = inverse(y)
        y /= np.abs(y).max()
    # A long chain of equations has small singular values too, but leaves a remainder in each link.
    remainder = np.abs(matrix.T @ y)
    stays = remainder.max() > _CANCELS or remainder.sum() > 1e3 * _CANCELS
    return np.empty(0, np.int64) if stays else (~(np.abs(y) <= _TAKES_PART)).nonzero()[0]


def _minimal_sets(matrix: Any) -> list[Any]:
    """Each row that a pivoted QR leaves over, with the rows that it is a combination of."""
    r, order = qr(matrix[:, np.unique(matrix.indices)].toarray().T, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(r.diagonal()) > 1e3 * _CANCELS)
    if rank == len(order):
        return [slice(None)]
    shares = np.abs(solve_triangular(r[:rank, :rank], r[:rank, rank:])).T
    return [
        np.sort(np.append(order[:rank][share > _TAKES_PART], row))
        for row, share in zip(order[rank:], shares, strict=True)
    ]


def dependent(survey: Survey, sets: list[Ints], x: Floats, where: str) -> Iterator[Finding]:
    """A dependence that a step away from x ends is a singular point, not a repeated equation."""
    if not sets:
        return
    problem, noise = survey.problem, np.random.default_rng(0).uniform(0.5, 1.0, len(x))
    step = 1e-2 * noise * variable_sizes(x)
    nearby = np.clip(
        np.where(x + step > problem.x_upper, x - step, x + step), problem.x_lower, None
    )
    lasting = np.zeros(survey.shape[0], bool)
    lasting[np.concatenate([np.empty(0, np.int64), *dependent_sets(survey, nearby)])] = True
    ordered = [_likeliest_first(survey, rows) for rows in sets]
    for always in (True, False):
        if chosen := [rows for rows in ordered if lasting[rows].all() == always]:
            yield Finding(
                "dependent",
                f"{count(len(chosen), 'set')} of equations "
                f"{'is' if len(chosen) == 1 else 'are'} linearly dependent at {where}"
                f"{' and near it' if always else ', but not at a point nearby'}:",
                "Deactivate one equation of each set, and specify what that leaves open."
                if always
                else "Look for a zero flow or a vanished phase, or an equation that the others "
                "imply once they hold.",
                survey.constraints(dict.fromkeys(np.concatenate(chosen))),
                shown(chosen, lambda rows: _describe(survey, rows)),
                "error" if always else "warning",
            )


def _likeliest_first(survey: Survey, rows: Ints) -> Ints:
    """Specifications, since the user wrote them; then the rows that were declared last."""
    return rows[np.lexsort((-rows, ~survey.is_specification[rows]))]


def _describe(survey: Survey, rows: Ints) -> str:
    return names(survey.constraints(rows)) + " has no slope" * (len(rows) == 1)
