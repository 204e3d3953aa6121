"""A Jacobian split into a square basis C and the columns N of the decisions."""

from typing import NamedTuple

import numpy as np

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt.linalg.block_form import block_form
from pyomo_procopt.linalg.block_lu import MOST_WORK_PER_ENTRY, BlockLU, GeneralLU
from pyomo_procopt.linalg.sparse import Pattern


class Shape(NamedTuple):
    """Of a Jacobian with m rows and n columns. The pattern has no repeats."""

    m: int
    n: int
    pattern: Pattern
    tailored: bool = True  # whether block structure is used where it beats the general LU


class Basis:
    """`rows` and `dependents` make up C. The other rows are `redundant`, and the other columns are
    the `decisions`. Vectors come and go at full length, m or n; all four lists are sorted."""

    def __init__(self, shape: Shape, rows: Ints, dependents: Ints) -> None:
        self.shape, (all_rows, all_cols) = shape, shape.pattern
        self.rows, self.redundant, row_place = _split(shape.m, rows)
        self.dependents, self.decisions, col_place = _split(shape.n, dependents)
        i, j = row_place[all_rows], col_place[all_cols]
        self._in_basis = ((i >= 0) & (j >= 0)).nonzero()[0]
        self._in_decisions = own = ((i >= 0) & (j < 0)).nonzero()[0]
        self._decision_places = ~j[own] * len(rows) + i[own]
        pattern = Pattern(i[self._in_basis], j[self._in_basis])
        self.lu = _lu(len(rows), pattern, shape.tailored) if len(rows) else None

    def factor(self, jacobian: Floats) -> bool:
        """Returns False if C is singular. The other methods use the Jacobian last given here."""
        self._jacobian = jacobian
        if self.lu is None:
            return not len(self.rows)
        return self.lu.factor(jacobian[self._in_basis])

    def newton_step(self, c: Floats) -> Floats:
        """The d with c + J d = 0 that leaves the decisions alone: Schmid and Biegler, eq. 2.1."""
        d = np.zeros(self.shape.n)
        if self.lu is not None:
            d[self.dependents] = self.lu.solve(-c[self.rows])
        return d

    def null_space(self) -> Floats:
        """Z of eq. 1.4: column k is the change of all variables with decision k."""
        count = len(self.decisions)
        z = np.zeros((self.shape.n, count))
        z[self.decisions, np.arange(count)] = 1.0
        if self.lu is not None and count:
            sides = np.zeros(count * len(self.rows))
            sides[self._decision_places] = -self._jacobian[self._in_decisions]
            z[self.dependents] = self.lu.solve(sides.reshape(count, -1)).T
        return z

    def multipliers(self, gradient: Floats) -> Floats:
        """The y for which gradient + J' y vanishes in the dependents: eq. 1.8."""
        y = np.zeros(self.shape.m)
        if self.lu is not None:
            y[self.rows] = self.lu.solve_transposed(-gradient[self.dependents])
        return y

    def with_decisions(self, decisions: Ints) -> "Basis":
        """Another basis of the same rows, not yet factorised."""
        return Basis(self.shape, self.rows, _split(self.shape.n, decisions)[1])


def _split(size: int, members: Ints) -> tuple[Ints, Ints, Ints]:
    """The members, the others, and each one's place k in its list; ~k for the others."""
    is_member = np.zeros(size, bool)
    is_member[members] = True
    members, others, place = is_member.nonzero()[0], (~is_member).nonzero()[0], np.empty(size, int)
    place[members], place[others] = np.arange(len(members)), ~np.arange(len(others))
    return members, others, place


def _lu(size: int, pattern: Pattern, tailored: bool) -> BlockLU | GeneralLU | None:
    """None for a pattern that is singular whatever its values."""
    if (form := block_form(size, pattern)) is None:
        return None
    if tailored and (lu := BlockLU(form, pattern)).work <= MOST_WORK_PER_ENTRY * len(pattern.rows):
        return lu
    return GeneralLU(size, pattern)
