"""Match the rows of a pattern with columns of their own: Duff (1981).

SciPy's search can take minutes on a chain of a few hundred rows, and cannot be interrupted.
"""

from typing import Any

import numpy as np

from pyomo_procopt._arrays import Ints
from pyomo_procopt._jit import lean_kernel


def match_rows(starts: Ints, cols: Ints, n_cols: int) -> Ints | None:
    """For a pattern in compressed rows, each column's row or -1. None if a row is left over."""
    row_of = _match(starts, cols, n_cols)
    return row_of if np.count_nonzero(row_of >= 0) == len(starts) - 1 else None


def maximum_matching(matrix: Any) -> Ints:
    """For a SciPy matrix in compressed rows, each column's row or -1."""
    return _match(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.shape[1])


def _match(starts: Ints, cols: Ints, n_cols: int) -> Ints:
    row_of, work = np.full(n_cols, -1), np.zeros((3, len(starts)), np.int64)
    _augment(starts, cols, row_of, work[0], work[1], work[2])
    return row_of


@lean_kernel
def _augment(starts: Ints, cols: Ints, row_of: Ints, path: Ints, at: Ints, seen: Ints) -> None:
    """A depth-first search from each row, which looks for a free column before it descends.

    Rows that a failed search has seen stay marked, since they lead nowhere.
    """
    stamp = 1
    for root in range(len(starts) - 1):
        depth, free, path[0], at[root], seen[root] = 0, -1, root, starts[root], stamp
        while free < 0 and depth >= 0:
            row = path[depth]
            for k in range(starts[row], starts[row + 1] if at[row] == starts[row] else 0):
                if row_of[cols[k]] < 0:
                    free = cols[k]
                    break
            if free < 0:
                while at[row] < starts[row + 1] and seen[row_of[cols[at[row]]]] == stamp:
                    at[row] += 1
                if at[row] < starts[row + 1]:
                    child = row_of[cols[at[row]]]
                    at[row], depth = at[row] + 1, depth + 1
                    path[depth], at[child], seen[child] = child, starts[child], stamp
                else:
                    depth -= 1
        if free >= 0:
            row_of[free], stamp = path[depth], stamp + 1
            for k in range(depth):
                row_of[cols[at[path[k]] - 1]] = path[k]
