"""The dual active-set method of Schmid and Biegler (1993), section 3, for dense convex QPs:

    minimise  g' p + p' B p / 2   subject to   lower <= A p <= upper

B is given by its inverse Cholesky factor, so nothing is factorised, and adding or dropping a
constraint costs O(n^2). At the solution, g + B p = A' multipliers.
"""

import enum
import math
from typing import NamedTuple

import numpy as np

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt._jit import kernel, lean_kernel, lean_vector_kernel
from pyomo_procopt._timing import timed
from pyomo_procopt.linalg.sparse import dot
from pyomo_procopt.qp.dual_factor import rotate

_DEPENDENT = 1e-13  # the share of a normal outside the span of the active ones, if it is rounding
_ROUNDING = 1e-14
_COLD = np.empty(0)


class Status(enum.IntEnum):
    SOLVED = 0
    INFEASIBLE = 1
    UNFINISHED = 2  # rounding errors made the active set cycle


class Rows(NamedTuple):
    """A row may miss its bounds by its `tolerance`."""

    matrix: Floats
    lower: Floats
    upper: Floats
    tolerance: Floats


class Solution(NamedTuple):
    status: Status
    p: Floats
    multipliers: Floats  # positive at a lower bound
    changes: int  # of the active set
    relaxation: float = 0.0


class _Work(NamedTuple):
    t: Floats  # the transpose of T in eq. 3.1.5
    r: Floats  # R of eq. 3.1.4
    active: Ints
    mu: Floats
    sides: Floats  # of each row: 1 if active at its lower bound, -1 at its upper bound
    norms: Floats
    spans: Ints  # of each row's nonzeros (section 3.4)
    d: Floats
    dual: Floats


@timed("quadratic_programs")
def solve(factor: Floats, gradient: Floats, rows: Rows, warm: Floats = _COLD) -> Solution:
    """Section 3.5: bounds with a multiplier in `warm` are added first, if they are violated."""
    status, p, multipliers, changes = _solve(factor, gradient, rows, warm)
    return Solution(Status(status), p, multipliers, changes)


def solve_relaxed(
    factor: Floats, gradient: Floats, rows: Rows, shift: Floats, penalty: float
) -> Solution:
    """Problem P7: the rows read A p - xi shift, with 0 <= xi <= 1 at a cost of
    penalty (xi + xi^2 / 2). The caller sees to it that p = 0, xi = 1 is feasible."""
    (m, n), bordered = rows.matrix.shape, np.pad(factor, (0, 1))
    bordered[n, n] = 1.0 / math.sqrt(penalty)
    matrix = np.pad(rows.matrix, (0, 1))
    matrix[:m, n], matrix[m, n] = -shift, 1.0
    limits = (np.append(old, new) for old, new in zip(rows[1:], (0.0, 1.0, 1e-12), strict=True))
    warm = np.append(np.zeros(m), 1.0)
    found = solve(bordered, np.append(gradient, penalty), Rows(matrix, *limits), warm)
    xi = min(max(float(found.p[n]), 0.0), 1.0)
    return Solution(found.status, found.p[:n], found.multipliers[:m], found.changes, xi)


@kernel
def _solve(
    factor: Floats, gradient: Floats, rows: Rows, warm: Floats
) -> tuple[int, Floats, Floats, int]:
    """Section 3.2."""
    m, n = rows.matrix.shape
    work = _Work(
        factor.copy(), np.empty((n, n)), np.empty(n, np.int64), np.empty(n), np.zeros(m),
        np.empty(m), np.empty((m, 2), np.int64), np.empty(n), np.empty(n),
    )  # fmt: skip
    _measure_rows(rows, work)
    guess = np.empty(len(warm), np.int64)
    guesses = _rank(warm, work.norms, guess)
    p, count, changes, status, tried = np.zeros(n), 0, 0, 2, 0
    for i in range(n):  # step 0: the unconstrained minimum
        _add_multiple(p, -dot(factor[i], gradient), factor[i])
    while changes <= 20 * (m + n) + 100:
        row = -1
        for _ in range(guesses):
            known, tried = guess[tried % guesses], tried + 1
            if _most_violated(rows, work, p, known, known + 1) >= 0:
                if (dot(rows.matrix[known], p) < rows.lower[known]) == (warm[known] > 0.0):
                    row = known
                    break
        if row < 0:
            row = _most_violated(rows, work, p, 0 * m, m)
        if row < 0:
            status = 0
            break
        count, steps = _satisfy(rows, work, p, row, count)
        if steps < 0:
            status = 1
            break
        changes += steps
        _refine(rows, work, p, count)
    multipliers = np.zeros(m)
    for k in range(count):
        multipliers[work.active[k]] = work.sides[work.active[k]] * work.mu[k]
    return status, p, multipliers, changes


@lean_kernel
def _rank(warm: Floats, norms: Floats, guess: Ints) -> int:
    """Lists the rows that were active by falling multiplier times norm, and counts them."""
    count = 0
    for row in range(len(warm)):
        force, at = abs(warm[row]) * norms[row], count
        if force > 0.0:
            while at and abs(warm[guess[at - 1]]) * norms[guess[at - 1]] < force:
                guess[at], at = guess[at - 1], at - 1
            guess[at], count = row, count + 1
    return count


@lean_vector_kernel
def _add_multiple(total: Floats, weight: float, vector: Floats) -> None:
    for j in range(len(total)):
        total[j] += weight * vector[j]


@lean_kernel
def _measure_rows(rows: Rows, work: _Work) -> None:
    for i in range(len(rows.lower)):
        first, stop, squares = 0, 0, 0.0
        if rows.lower[i] > -math.inf or rows.upper[i] < math.inf:
            for j in range(rows.matrix.shape[1]):
                entry = rows.matrix[i, j]
                if entry != 0.0:
                    first, stop, squares = first if stop else j, j + 1, squares + entry * entry
        work.spans[i, 0], work.spans[i, 1], work.norms[i] = first, stop, math.sqrt(squares)


@lean_vector_kernel
def _most_violated(rows: Rows, work: _Work, p: Floats, first: int, stop: int) -> int:
    """Step 1. One product serves both bounds of a row, and an active row needs none."""
    chosen, worst = -1, 0.0
    for i in range(first, stop):
        if work.sides[i] == 0.0:
            level = size = 0.0
            for j in range(np.uint64(work.spans[i, 0]), np.uint64(work.spans[i, 1])):
                term = rows.matrix[i, j] * p[j]
                level, size = level + term, size + abs(term)
            miss = max(rows.lower[i] - level, level - rows.upper[i])
            if miss > rows.tolerance[i] + _ROUNDING * size and miss > worst * work.norms[i]:
                chosen, worst = i, miss / (work.norms[i] + 1e-150)
    return chosen


@lean_kernel
def _satisfy(rows: Rows, work: _Work, p: Floats, row: int, count: int) -> tuple[int, int]:
    """Step 2, until the row is active. Returns the number of active rows and that of the changes,
    which is -1 if the QP is infeasible."""
    t, r, active, mu, sides, _, spans, d, dual = work
    n, normal, first, stop = len(p), rows.matrix[row], spans[row, 0], spans[row, 1]
    side = 1.0 if dot(normal, p) < rows.lower[row] else -1.0
    bound, gained, steps = rows.lower[row] if side > 0 else rows.upper[row], 0.0, 0
    while True:
        for i in range(n):
            d[i] = side * dot(t[i][first:stop], normal[first:stop])
        outside, dual_limit, leaving = dot(d[count:], d[count:]), math.inf, -1
        for k in range(count - 1, -1, -1):
            dual[k] = (d[k] - dot(r[k][k + 1 : count], dual[k + 1 : count])) / r[k, k]
            if dual[k] > 0.0 and mu[k] < dual_limit * dual[k]:
                dual_limit, leaving = mu[k] / dual[k], k
        primal_limit = math.inf
        if outside > _DEPENDENT**2 * dot(d, d):
            primal_limit = max(side * (bound - dot(normal, p)), 0.0) / outside
        length = min(dual_limit, primal_limit)
        if not length < math.inf:
            return count, -1
        for i in range(count, n if primal_limit < math.inf else count):
            _add_multiple(p, length * d[i], t[i])
        for k in range(count):
            mu[k] = max(mu[k] - length * dual[k], 0.0)
        gained, steps = gained + length, steps + 1
        if primal_limit <= dual_limit:
            _append(work, count)
            active[count], mu[count], sides[row] = row, gained, side
            return count + 1, steps
        _drop(work, leaving, count)
        count -= 1


@lean_kernel
def _refine(rows: Rows, work: _Work, p: Floats, count: int) -> None:
    """Coming from a distant unconstrained minimum, p has lost digits. Put it back on its rows."""
    misses = work.dual
    for k in range(count):
        row = work.active[k]
        bound = rows.lower[row] if work.sides[row] > 0 else rows.upper[row]
        misses[k] = work.sides[row] * (bound - dot(rows.matrix[row], p))
    for k in range(count):
        weight = misses[k] / work.r[k, k]
        _add_multiple(misses[k + 1 : count], -weight, work.r[k][k + 1 : count])
        _add_multiple(p, weight, work.t[k])


@lean_kernel
def _append(work: _Work, count: int) -> None:
    """Rotate the tail of d into one entry; what is left of d is the new column of R."""
    t, d = work.t, work.d
    for i in range(len(d) - 1, count, -1):
        if d[i] != 0.0:
            length = math.hypot(d[i - 1], d[i])
            rotate(t[i - 1], t[i], d[i - 1] / length, d[i] / length)
            d[i - 1] = length
    for k in range(count + 1):
        work.r[k, count] = d[k]


@lean_kernel
def _drop(work: _Work, leaving: int, count: int) -> None:
    """Take a column out of R, and rotate away the subdiagonal that this leaves."""
    t, r, active, mu = work.t, work.r, work.active, work.mu
    work.sides[active[leaving]] = 0.0
    for i in range(count):
        for k in range(max(leaving, i - 1), count - 1):
            r[i, k] = r[i, k + 1]
    for k in range(leaving, count - 1):
        active[k], mu[k] = active[k + 1], mu[k + 1]
        length = math.hypot(r[k, k], r[k + 1, k])
        cos, sin = r[k, k] / length, r[k + 1, k] / length
        rotate(r[k][k : count - 1], r[k + 1][k : count - 1], cos, sin)
        rotate(t[k], t[k + 1], cos, sin)
