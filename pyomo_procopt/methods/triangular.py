"""The block triangular form of a square system: parts that can be solved one after another."""

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt.linalg.matching import maximum_matching
from pyomo_procopt.linalg.sparse import Pattern
from pyomo_procopt.nlp.problem import Problem

#: Each stage evaluates the whole system, so stages times Jacobian entries is the cost of a sweep.
_MOST_WORK = 5e6


def stages(size: int, pattern: Pattern) -> list[tuple[Ints, Ints]]:
    """The rows and columns of each stage. A stage has all blocks that need only earlier stages.

    Empty if the system is structurally singular, or a sweep would take too long.
    """
    ones = np.ones(len(pattern.rows), bool)
    row_of = maximum_matching(csr_matrix((ones, pattern), shape=(size, size)))
    if (row_of < 0).any():
        return []
    needs = Pattern(pattern.rows, row_of[pattern.cols].astype(np.int64))
    count, block = connected_components(
        csr_matrix((ones, needs), shape=(size, size)), connection="strong"
    )
    later, earlier = block[needs.rows], block[needs.cols]
    later, earlier = later[later != earlier], earlier[later != earlier]
    found: list[tuple[Ints, Ints]] = []
    open_blocks = np.ones(count, bool)
    while open_blocks.any():
        if len(found) * len(ones) > _MOST_WORK:
            return []
        ready = open_blocks.copy()
        ready[later[open_blocks[earlier]]] = False
        columns = ready[block[row_of]].nonzero()[0]
        found.append((row_of[columns].astype(np.int64), columns))
        open_blocks &= ~ready
    return found


class Stage:
    """Some rows of a square system as functions of as many variables, with the others held at x.

    The other rows may be undefined. It has just what damped Newton steps ask of a problem.
    """

    definitions = Pattern.empty()

    def __init__(self, problem: Problem, x: Floats, rows: Ints, columns: Ints) -> None:
        self._problem, self._x, self._rows, self._columns = problem, x, rows, columns
        self.x_lower, self.x_upper = problem.x_lower[columns], problem.x_upper[columns]
        row, column = np.full(len(x), -1), np.full(len(x), -1)
        row[rows] = column[columns] = np.arange(len(rows))
        own = Pattern(row[problem.jacobian_pattern.rows], column[problem.jacobian_pattern.cols])
        self._entries = ((own.rows >= 0) & (own.cols >= 0)).nonzero()[0]
        self.jacobian_pattern = Pattern(own.rows[self._entries], own.cols[self._entries])

    def whole(self, part: Floats) -> Floats:
        x = self._x.copy()
        x[self._columns] = part
        return x

    def values(self, x: Floats) -> tuple[float, Floats]:
        return 0.0, self._problem.values(self.whole(x))[1][self._rows]

    def derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        return np.zeros(len(x)), self._problem.derivatives(self.whole(x))[1][self._entries]
