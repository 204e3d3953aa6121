"""Variables that a linear equation fixes, or ties to one other variable."""

from typing import NamedTuple

import numpy as np

from pyomo_procopt._arrays import Bools, Floats, Ints
from pyomo_procopt._jit import lean_kernel
from pyomo_procopt.linalg.sparse import Pattern, run_starts

_ROUNDING = 1e-13
_WIDEST_RATIO = 1e4  # between a variable and its root; beyond it, the equation is kept


class Aliases(NamedTuple):
    """x[i] = slope[i] x[root[i]] + offset[i]. A fixed variable has the root n and the slope 0.

    The equations used form a forest: `row[i]` gives variable i from one before it in `order`.
    """

    root: Ints
    slope: Floats
    offset: Floats
    row: Ints  # -1 for a root
    order: Ints


def sums(places: Ints, terms: Floats, size: int) -> Floats:
    """The terms added up by place. What cancels is exactly 0: a slope made of rounding errors
    would act as a constraint, with a multiplier large enough to hold any point."""
    total = np.bincount(places, terms, size).astype(float, copy=False)
    total[np.abs(total) < _ROUNDING * np.bincount(places, np.abs(terms), size)] = 0.0
    return total


def implied(found: Aliases, pattern: Pattern, jacobian: Floats, rhs: Floats, usable: Bools) -> Ints:
    """The `usable` rows that hold whatever the roots are: those of the forest, and its cycles."""
    entries = usable[pattern.rows].nonzero()[0]
    rows, cols, slopes = pattern.rows[entries], pattern.cols[entries], jacobian[entries]
    m, n = len(rhs), len(found.root)
    merged, places = Pattern(rows, found.root[cols]).merged(max(m, n + 1))
    terms = np.append(slopes * found.offset[cols], -rhs)
    holds = usable & (sums(np.append(rows, np.arange(m)), terms, m) == 0)
    holds[merged.rows[sums(places, slopes * found.slope[cols], len(merged.rows)) != 0]] = False
    holds[found.row[found.row >= 0]] = True
    return holds.nonzero()[0]


def find(pattern: Pattern, jacobian: Floats, rhs: Floats, usable: Bools, rank: Ints) -> Aliases:
    """Uses the `usable` rows, which are linear and have one or two entries. The root of a tree is
    its first variable of the highest `rank`."""
    n = len(rank)
    entries = usable[pattern.rows].nonzero()[0]
    entries = entries[pattern.rows[entries].argsort(kind="stable")]
    rows = pattern.rows[entries]
    first = entries[rows.searchsorted(used := usable.nonzero()[0])]
    last = entries[rows.searchsorted(used, "right") - 1]
    single = first == last
    ends = pattern.cols[first], np.where(single, n, pattern.cols[last])
    slopes = jacobian[first], np.where(single, 1.0, jacobian[last])
    source, target = np.concatenate(ends), np.concatenate(ends[::-1])
    by_source = source.argsort(kind="stable")
    edge_rows = np.tile(pattern.rows[first], 2)[by_source]
    own, other = np.concatenate(slopes)[by_source], np.concatenate(slopes[::-1])[by_source]
    found = Aliases(
        np.full(n + 1, -1),
        np.ones(n + 1),
        np.zeros(n + 1),
        np.full(n + 1, -1),
        np.empty(n + 1, np.int64),
    )
    found.slope[n] = 0.0
    seeds = np.append(n, np.argsort(-rank, kind="stable"))
    edges = target[by_source], edge_rows, -own / other, rhs[edge_rows] / other
    _grow(found, seeds, run_starts(source, n + 1), *edges)
    return Aliases(
        found.root[:n], found.slope[:n], found.offset[:n], found.row[:n], found.order[1:]
    )


@lean_kernel
def _grow(
    forest: Aliases,
    seeds: Ints,
    starts: Ints,
    targets: Ints,
    rows: Ints,
    slopes: Floats,
    offsets: Floats,
) -> None:
    """Breadth first. Along an edge, target = slope * source + offset."""
    root, slope, offset, row, order = forest
    done = listed = 0
    for seed in seeds:
        if root[seed] < 0:
            root[seed], order[listed], listed = seed, seed, listed + 1
        while done < listed:
            source, done = order[done], done + 1
            for k in range(starts[source], starts[source + 1]):
                target, ratio = targets[k], slopes[k] * slope[source]
                moderate = 1 / _WIDEST_RATIO <= abs(ratio) <= _WIDEST_RATIO or ratio == 0.0
                if root[target] < 0 and moderate and abs(slopes[k]) <= _WIDEST_RATIO**2:
                    root[target], row[target], slope[target] = seed, rows[k], ratio
                    offset[target] = slopes[k] * offset[source] + offsets[k]
                    order[listed], listed = target, listed + 1
