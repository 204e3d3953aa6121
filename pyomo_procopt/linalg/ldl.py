"""Kernels of the fast tier: equilibration, and a supernodal LDL' that never pivots."""

import math
from typing import Any

import numpy as np

from pyomo_procopt._arrays import Floats, Offsets
from pyomo_procopt._jit import lean_kernel, lean_vector_kernel
from pyomo_procopt.linalg.panels import STRIP, combine, combine_four
from pyomo_procopt.linalg.symbolic import SHORT, Factor, Matrix, Plan

u: Any = np.uint64  # an unsigned subscript spares the test for a negative one


@lean_kernel
def assemble(place: Offsets, entries: Floats, values: Floats) -> bool:
    """Sum `entries` into `values`, and say whether all are finite."""
    for k in range(len(values)):
        values[k] = 0.0
    finite = True
    for k in range(len(entries)):
        values[place[k]] += entries[k]
        finite &= abs(entries[k]) < math.inf
    return finite


@lean_kernel
def equilibrate(
    matrix: Matrix, values: Floats, sweeps: int, scale: Floats, scaled: Floats, work: Floats
) -> None:
    """Ruiz's iteration: scaled = S A S, with the largest entry of every row near 1."""
    starts, rows = matrix
    size = len(scale)
    for j in range(size):
        scale[j] = 1.0
    for _ in range(sweeps):
        for j in range(size):
            work[j] = 0.0
        for j in range(size):
            largest, own = work[j], scale[j]
            for k in range(starts[j], starts[j + 1]):
                i = rows[k]
                entry = abs(values[k]) * own * scale[i]
                largest = entry if entry > largest else largest
                work[i] = entry if entry > work[i] else work[i]
            work[j] = largest
        for j in range(size):
            scale[j] /= math.sqrt(work[j] if work[j] > 1e-40 else 1.0)
    for j in range(size):
        for k in range(starts[j], starts[j + 1]):
            scaled[k] = values[k] * scale[j] * scale[rows[k]]


@lean_vector_kernel
def factorise(
    factor: Factor,
    plan: Plan,
    values: Floats,
    shift: Floats,
    lower: Floats,
    pivots: Floats,
    links: Offsets,
    work: Floats,
) -> int:
    """L D L' = A + diag(shift). Returns the number of negative pivots.

    A short supernode updates the later columns at once, at places that the plan lists. A tall one
    waits in the list of the next supernode that it has to update. `links` holds these lists, each
    supernode's progress down its rows, and the current row numbering.
    """
    first, row_starts, rows, base, supernode_of = factor
    size, count = len(pivots), len(first) - 1
    waiting, following = links[:size], links[size : 2 * size]
    progress, local = links[2 * size : 3 * size], links[3 * size :]
    for k in range(len(lower)):
        lower[k] = 0.0
    for k in range(len(values)):
        lower[plan.entries[k]] = values[k]
    for s in range(count):
        waiting[s] = count
    negative, planned = 0, u(0)
    for s in range(count):
        begin, end = np.int64(first[s]), np.int64(first[s + 1])
        own = np.int64(row_starts[s])
        height, width = row_starts[s + 1] - own, end - begin
        source = waiting[s]
        for r in range(u(height if source != count else 0)):
            local[rows[u(own) + r]] = r
        while source != count:
            upcoming = following[source]
            top = _update(
                factor,
                np.int64(source),
                np.int64(progress[source]),
                end,
                lower,
                pivots,
                local,
                work,
            )
            if row_starts[source] + top < row_starts[source + 1]:
                target = supernode_of[rows[row_starts[source] + top]]
                progress[source], following[source] = top, waiting[target]
                waiting[target] = source
            source = upcoming

        short, after = height - width <= SHORT, planned
        for j in range(begin, end):
            column, top = u(base[j]), u(j - begin)
            if top > 0 and height > SHORT:
                combine(lower, base, pivots, begin, j, j - begin, height, work)
                for r in range(u(height) - top):
                    lower[column + top + r] -= work[r]
            pivot = lower[column + top] + shift[j]
            if abs(pivot) < 1e-3 * abs(shift[j]):
                pivot = shift[j]
            pivots[j], inverse = pivot, 1.0 / pivot
            negative += pivot < 0.0
            after = planned
            for t in range(top + u(1), u(height)):
                weight, r = lower[column + t] * inverse, t
                if t >= u(width):
                    while short and r < u(height):
                        lower[plan.updates[after]] -= weight * lower[column + r]
                        r, after = r + u(1), after + u(1)
                elif height <= SHORT:
                    beside = u(base[u(begin) + t])
                    while r < u(height):
                        lower[beside + r] -= weight * lower[column + r]
                        r += u(1)
                lower[column + t] = weight
        planned = after
        if not short:
            target = supernode_of[rows[own + width]]
            progress[s], following[s] = width, waiting[target]
            waiting[target] = s
    return negative


@lean_vector_kernel
def _update(
    factor: Factor,
    source: int,
    top: int,
    end: int,
    lower: Floats,
    pivots: Floats,
    local: Offsets,
    work: Floats,
) -> int:
    """Update the columns before `end` by the source's rows from `top` on. Returns the next row."""
    first, row_starts, rows, base, _ = factor
    left, right = np.int64(first[source]), np.int64(first[source + 1])
    listed = np.int64(row_starts[source])
    depth = row_starts[source + 1] - listed
    while top < depth and rows[listed + top] < end:
        four = right - left > 2 and top + 3 < depth and rows[listed + top + 3] < end
        for begin in range(top, depth, STRIP if four else depth):
            count = min(depth - begin, STRIP if four else depth)
            if four:
                combine_four(lower, base, pivots, left, right, top, begin, count, work)
            else:
                combine(lower, base, pivots, left, right, top, depth, work)
            for t in range(4 if four else 1):
                column, own, result = (
                    u(base[rows[listed + top + t]]),
                    u(listed + begin),
                    u(t * STRIP),
                )
                for r in range(u(max(top + t - begin, 0)), u(count)):
                    lower[column + local[rows[own + r]]] -= work[result + r]
        top += 4 if four else 1
    return top


@lean_vector_kernel
def substitute(factor: Factor, lower: Floats, pivots: Floats, x: Floats) -> None:
    """Overwrite x with the solution of L D L' y = x."""
    first, row_starts, rows, base, supernode_of = factor
    size = u(len(pivots))
    for j in range(size):
        s = supernode_of[j]
        listed, column, value = u(row_starts[s]), u(base[j]), x[j]
        for r in range(j - first[s] + u(1), row_starts[s + u(1)] - listed):
            x[rows[listed + r]] -= value * lower[column + r]
    for back in range(size):
        j = size - back - u(1)
        s = supernode_of[j]
        listed, column, value = u(row_starts[s]), u(base[j]), x[j] / pivots[j]
        r, height = j - first[s] + u(1), row_starts[s + u(1)] - listed
        while r < height:
            value -= lower[column + r] * x[rows[listed + r]]
            r += u(1)
        x[j] = value
