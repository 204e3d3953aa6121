"""Choose a regular, well-conditioned basis, and change it when it has ceased to be one.

`weights` say how far each variable can readily move. A variable with a small weight tends to
become a decision.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import qr
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from pyomo_procopt._arrays import Bools, Floats, Ints
from pyomo_procopt._jit import lean_kernel
from pyomo_procopt._timing import timed
from pyomo_procopt.linalg.block_lu import GeneralLU
from pyomo_procopt.linalg.matching import match_rows
from pyomo_procopt.linalg.sparse import Pattern
from pyomo_procopt.methods.basis.partition import Basis, Shape

_LARGEST_GROWTH = 1e9  # of a solve with the equilibrated basis, for a choice to pass at once
_BORDER = 5.0  # a column with this many times the mean number of entries spoils block structure
_NONE = np.empty(0, np.int64)


@timed("basis")
def choose_basis(
    shape: Shape,
    jacobian: Floats,
    weights: Floats,
    held: Ints = _NONE,
    check_size: Callable[[int], None] = lambda decisions: None,
) -> Basis:
    """A factorised basis of as many rows as are independent without the columns `held`.

    Three choices are tried, cheapest first, and each is checked by its LU. `check_size` hears of
    the number of decisions before any dense work, and may raise.
    """
    (m, n, (rows, cols), _), allowed = shape, np.ones(shape.n, bool)
    allowed[held] = False
    values = jacobian * (weights * allowed)[cols]
    row_sizes = shape.pattern.row_maxima(values, m)
    values = values / np.where(row_sizes > 0, row_sizes, 1.0)[rows]
    check_size(n - m)
    if not m:
        return _factorised(Basis(shape, _NONE, _NONE), jacobian)
    if row_sizes.all() and m <= n - len(held):
        for choice in (_without_border, _matched):
            if (dependents := choice(shape, values, allowed)) is not None:
                basis = Basis(shape, np.arange(m), dependents)
                if basis.factor(jacobian) and _growth(basis, values, row_sizes, weights) < 1.0:
                    return basis
    from pyomo_procopt.methods.basis.rank import RankFinder  # loads HiGHS

    independent, dependents = RankFinder().independent(shape, values)
    check_size(n - len(independent))
    if len(independent) and (better := _projected(shape, values, independent, allowed)) is not None:
        if (basis := Basis(shape, independent, better)).factor(jacobian):
            return basis
    return _factorised(Basis(shape, independent, dependents), jacobian)


def exchanged(z: Floats, decisions: Ints, weights: Floats, limit: float) -> Ints | None:
    """Better decisions, or None if no variable moves over `limit` times as far as a decision.

    Each exchange pivots on the largest weighted entry of Z, which multiplies the weighted
    determinant of the basis by that entry.
    """
    if not limit < _largest(z, decisions, weights) < np.inf:
        return None
    scaled, decisions = z * weights[decisions] / weights[:, None], decisions.copy()
    for _ in range(2 * len(decisions)):
        i, k = divmod(int(np.abs(scaled).argmax()), len(decisions))
        if abs(scaled[i, k]) <= max(0.1 * limit, 1.01):
            break
        column = scaled[:, k] / scaled[i, k]
        scaled -= np.outer(column, scaled[i])
        scaled[:, k], decisions[k] = column, i
    distinct = np.unique(decisions)
    return distinct if len(distinct) == len(decisions) else None


@lean_kernel
def _largest(z: Floats, decisions: Ints, weights: Floats) -> float:
    largest = 0.0
    for i in range(len(z)):
        for k in range(len(decisions)):
            if abs(z[i, k]) * weights[decisions[k]] > largest * weights[i]:
                largest = abs(z[i, k]) * weights[decisions[k]] / weights[i]
    return largest


def _factorised(basis: Basis, jacobian: Floats) -> Basis:
    if not basis.factor(jacobian):  # HiGHS's pivots were rounding errors; no row can be trusted
        basis = Basis(basis.shape, _NONE, _NONE)
        basis.factor(jacobian)
    return basis


def _growth(basis: Basis, values: Floats, row_sizes: Floats, weights: Floats) -> float:
    """An estimate of the norm of the equilibrated inverse, as a share of what is allowed."""
    probe = np.sin(np.arange(1.0, len(row_sizes) + 1.0) ** 2)
    col_sizes = basis.shape.pattern.transposed().row_maxima(values, len(weights))
    step = basis.newton_step(probe * row_sizes) * col_sizes / weights
    return float(np.abs(step).max()) / _LARGEST_GROWTH


def _without_border(shape: Shape, values: Floats, allowed: Bools) -> Ints | None:
    """All columns but those that occur throughout the model, if just enough are left."""
    counts = np.bincount(shape.pattern.cols, minlength=shape.n)
    for kept in (allowed, allowed & (counts <= _BORDER * counts.mean())):
        if np.count_nonzero(kept) == shape.m:
            return kept.nonzero()[0]
    return None


def _matched(shape: Shape, values: Floats, allowed: Bools) -> Ints | None:
    """The matching with the largest product of entries, in which long columns count for less."""
    rows, cols = shape.pattern
    used, counts = values != 0, np.bincount(cols, minlength=shape.n)
    costs = np.log2(counts[cols[used]]) - np.log2(np.abs(values[used]))
    whole = 1.0 + np.rint(4.0 * costs)  # SciPy's search can cycle on rounding errors
    graph = csr_matrix((whole, (rows[used], cols[used])), shape=shape[:2])
    row_of = match_rows(graph.indptr.astype(np.int64), graph.indices.astype(np.int64), shape.n)
    if row_of is None:
        return None
    # SciPy first seeks any full matching, which is only sure to be quick if the diagonal is one.
    order = np.where(row_of < 0, shape.n, row_of).argsort(kind="stable")
    return order[min_weight_full_bipartite_matching(graph[:, order].sorted_indices())[1]]


def _projected(shape: Shape, values: Floats, independent: Ints, allowed: Bools) -> Ints | None:
    """Pivots that are each large can still make a basis whose inverse grows exponentially. So
    project random vectors on the null space, and let a pivoted QR pick the decisions from them."""
    n, (rows, cols), place = shape.n, shape.pattern, np.full(shape.m, -1)
    place[independent] = n + np.arange(len(independent))
    used, diagonal, candidates = place[rows] >= 0, np.arange(n), allowed.nonzero()[0]
    count, size = len(candidates) - len(independent), n + len(independent)
    if not count:
        return candidates
    rows, cols = place[rows[used]], cols[used]
    lu = GeneralLU(size, Pattern.joined((diagonal, diagonal), (rows, cols), (cols, rows)))
    if not lu.factor(np.concatenate((np.full(n, 1e-3), values[used], values[used]))):
        return None
    sides = np.zeros((count, size))
    sides[:, candidates] = np.random.default_rng(0).standard_normal((count, len(candidates)))
    spanning = lu.solve(sides)[:, candidates]
    if not np.isfinite(spanning).all():
        return None
    order = qr(qr(spanning.T, mode="economic")[0].T, mode="r", pivoting=True)[1]
    return candidates[order[count:]]
