"""Match every row of a pattern with a column of its own: Duff (1981).

SciPy's search can take minutes on a chain of a few hundred rows, and cannot be interrupted.
"""

import numpy as np

from pyomo_procopt._arrays import Ints
from pyomo_procopt._jit import lean_kernel


def match_rows(starts: Ints, cols: Ints, n_cols: int) -> Ints | None:
    """For a pattern in compressed rows, each column's row or -1. None if a row is left over."""
    row_of, work = np.full(n_cols, -1), np.zeros((3, len(starts)), np.int64)
    return row_of if _augment(starts, cols, row_of, work[0], work[1], work[2]) else None


@lean_kernel
def _augment(starts: Ints, cols: Ints, row_of: Ints, path: Ints, at: Ints, seen: Ints) -> bool:
    """A depth-first search from each row, which looks for a free column before it descends."""
    for root in range(len(starts) - 1):
        depth, free, path[0], at[root], seen[root] = 0, -1, root, starts[root], root + 1
        while free < 0:
            row = path[depth]
            for k in range(starts[row], starts[row + 1] if at[row] == starts[row] else 0):
                if row_of[cols[k]] < 0:
                    free = cols[k]
                    break
            if free < 0:
                while at[row] < starts[row + 1] and seen[row_of[cols[at[row]]]] > root:
                    at[row] += 1
                if at[row] < starts[row + 1]:
                    child = row_of[cols[at[row]]]
                    at[row], depth = at[row] + 1, depth + 1
                    path[depth], at[child], seen[child] = child, starts[child], root + 1
                elif depth == 0:
                    return False
                else:
                    depth -= 1
        row_of[free] = path[depth]
        for k in range(depth):
            row_of[cols[at[path[k]] - 1]] = path[k]
    return True
