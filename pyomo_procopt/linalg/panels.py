"""The dense work of the factorisation: products with the columns of one supernode."""

from numpy import uint64 as u

from pyomo_procopt._arrays import Floats, Offsets
from pyomo_procopt._jit import lean_vector_kernel

#: Rows that `combine_four` takes at once; its four results then stay in the fastest cache.
STRIP = 256


@lean_vector_kernel
def combine(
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
def combine_four(
    lower: Floats,
    base: Offsets,
    pivots: Floats,
    first: int,
    stop: int,
    top: int,
    begin: int,
    count: int,
    out: Floats,
) -> None:
    """out[t STRIP + r] = the sum over k of L[begin + r, k] d[k] L[top + t, k], for t in 0..3.

    Each entry of L that is loaded serves four results.
    """
    second, third, fourth = u(STRIP), u(2 * STRIP), u(3 * STRIP)
    for r in range(u(count)):
        out[r] = out[second + r] = out[third + r] = out[fourth + r] = 0.0
    for k in range(first, stop, 3):
        i, j = min(k + 1, stop - 1), min(k + 2, stop - 1)  # past the end, with weight 0
        a0, a1, a2, a3 = _weights(lower, base[k] + top, pivots[k])
        b0, b1, b2, b3 = _weights(lower, base[i] + top, pivots[i] if k + 1 < stop else 0.0)
        c0, c1, c2, c3 = _weights(lower, base[j] + top, pivots[j] if k + 2 < stop else 0.0)
        a, b, c = u(base[k] + begin), u(base[i] + begin), u(base[j] + begin)
        for r in range(u(count)):
            x, y, z = lower[a + r], lower[b + r], lower[c + r]
            out[r] += a0 * x + b0 * y + c0 * z
            out[second + r] += a1 * x + b1 * y + c1 * z
            out[third + r] += a2 * x + b2 * y + c2 * z
            out[fourth + r] += a3 * x + b3 * y + c3 * z


@lean_vector_kernel
def _weights(lower: Floats, at: int, pivot: float) -> tuple[float, float, float, float]:
    return lower[at] * pivot, lower[at + 1] * pivot, lower[at + 2] * pivot, lower[at + 3] * pivot
