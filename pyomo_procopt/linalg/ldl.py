"""Kernels of the fast tier: equilibration, and a supernodal LDL' that never pivots."""

import math

import numpy as np
from numpy import uint64 as u

from pyomo_procopt._arrays import Floats, Offsets
from pyomo_procopt._jit import lean_kernel, lean_vector_kernel
from pyomo_procopt.linalg.symbolic import Factor, Matrix

_SHORT = 12  # below this many rows, a vectorised loop costs more to enter than it saves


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
def _combine(
    lower: Floats,
    base: Offsets,
    pivots: Floats,
    first: int,
    stop: int,
    top: int,
    height: int,
    out: Floats,
) -> None:
    """out[r] = the sum over columns k in first:stop of L[top + r, k] d[k] L[top, k]."""
    count = u(height - top)
    for r in range(count):
        out[r] = 0.0
    k = first
    while k + 4 <= stop:
        a, b = u(base[k] + top), u(base[k + 1] + top)
        c, d = u(base[k + 2] + top), u(base[k + 3] + top)
        wa, wb = lower[a] * pivots[k], lower[b] * pivots[k + 1]
        wc, wd = lower[c] * pivots[k + 2], lower[d] * pivots[k + 3]
        for r in range(count):
            out[r] += wa * lower[a + r] + wb * lower[b + r] + wc * lower[c + r] + wd * lower[d + r]
        k += 4
    while k < stop:
        a = u(base[k] + top)
        wa = lower[a] * pivots[k]
        for r in range(count):
            out[r] += wa * lower[a + r]
        k += 1


@lean_vector_kernel
def factorise(
    matrix: Matrix,
    factor: Factor,
    values: Floats,
    shift: Floats,
    lower: Floats,
    pivots: Floats,
    links: Offsets,
    work: Floats,
) -> int:
    """L D L' = A + diag(shift), left-looking. Returns the number of negative pivots.

    A finished supernode waits in the list of the next supernode that it has to update. `links`
    holds these lists, each supernode's progress down its rows, and the current row numbering.
    """
    first, row_starts, rows, base, supernode_of = factor
    starts, matrix_rows = matrix
    size, count = len(pivots), len(first) - 1
    waiting, following = links[:size], links[size : 2 * size]
    progress, local = links[2 * size : 3 * size], links[3 * size :]
    for s in range(count):
        waiting[s] = count
    negative = 0
    for s in range(count):
        begin, end = np.int64(first[s]), np.int64(first[s + 1])
        own = np.int64(row_starts[s])
        height = row_starts[s + 1] - own
        for r in range(u(height)):
            local[rows[u(own) + r]] = r
        for j in range(begin, end):
            column = u(base[j])
            for r in range(u(j - begin), u(height)):
                lower[column + r] = 0.0
            for k in range(starts[j], starts[j + 1]):
                lower[column + local[matrix_rows[k]]] = values[k]

        source = waiting[s]
        while source != count:
            upcoming = following[source]
            left, right = np.int64(first[source]), np.int64(first[source + 1])
            listed = u(row_starts[source])
            depth = np.int64(row_starts[source + 1]) - row_starts[source]
            top = np.int64(progress[source])
            while top < depth and rows[listed + u(top)] < end:
                column = u(base[rows[listed + u(top)]])
                if right - left < 3 or depth - top < _SHORT:
                    for k in range(u(left), u(right)):
                        a = u(base[k])
                        weight = lower[a + u(top)] * pivots[k]
                        for r in range(u(top), u(depth)):
                            lower[column + local[rows[listed + r]]] -= weight * lower[a + r]
                else:
                    _combine(lower, base, pivots, left, right, int(top), int(depth), work)
                    for r in range(u(depth - top)):
                        lower[column + local[rows[listed + u(top) + r]]] -= work[r]
                top += 1
            if top < depth:
                target = supernode_of[rows[listed + u(top)]]
                progress[source], following[source] = top, waiting[target]
                waiting[target] = source
            source = upcoming

        for j in range(begin, end):
            top = j - begin
            diagonal = u(base[j] + top)
            if top > 0:
                _combine(lower, base, pivots, begin, j, top, height, work)
                for r in range(u(height - top)):
                    lower[diagonal + r] -= work[r]
            pivot = lower[diagonal] + shift[j]
            if abs(pivot) < 1e-3 * abs(shift[j]):
                pivot = shift[j]
            pivots[j] = pivot
            negative += pivot < 0.0
            inverse = 1.0 / pivot
            for r in range(u(height - top - 1)):
                lower[diagonal + u(1) + r] *= inverse
        if end - begin < height:
            target = supernode_of[rows[own + end - begin]]
            progress[s], following[s] = end - begin, waiting[target]
            waiting[target] = s
    return negative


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
