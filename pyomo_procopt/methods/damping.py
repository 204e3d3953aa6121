"""The rules of the damped Newton method, as kernels for both of its loops: `square` and `small`."""

from pyomo_procopt._arrays import Floats
from pyomo_procopt._jit import lean_kernel

MOST_EXTRA_STEPS = 8  # beyond the tolerance
MOST_DAMPED_STEPS = 12  # in a row; such a crawl seldom ends well
_MOST_STEPS = 50
_MOST_HALVINGS = 10


def most_points(max_step: float) -> int:
    return _MOST_STEPS if max_step > 1 else round(_MOST_STEPS / max_step)


@lean_kernel
def first_length(
    x: Floats, lower: Floats, upper: Floats, d: Floats, max_step: float
) -> tuple[float, float]:
    """The share of the step -d to try first, and its largest entry.

    Shortening the step keeps its direction, and with it the way to the nearest root. But bounds
    that are all but touched, or hardly crossed, would make it crawl: they are left to `move`.
    """
    size, relative, share = 0.0, 1e-300, 1.0
    for i in range(len(x)):
        size, relative = max(size, abs(d[i])), max(relative, abs(d[i]) / (1.0 + abs(x[i])))
        room = (x[i] - (lower[i] if d[i] > 0.0 else upper[i])) / d[i]
        if 1e-3 < room < 0.9:
            share = min(share, 0.99 * room)
    alpha = min(share, max_step / relative)
    return alpha if alpha > 1e-20 else 0.0, size


@lean_kernel
def next_length(
    alpha: float, trials: int, halvings: int, before: float, after: float
) -> tuple[float, int]:
    """After a trial that took the infeasibility from `before` to `after`. 0 means give up."""
    if trials > 2 and not after < 100 * before:
        alpha *= 0.2
    else:
        alpha, halvings = 0.5 * alpha, halvings + 1
    return alpha if halvings < _MOST_HALVINGS and alpha > 1e-20 else 0.0, halvings


@lean_kernel
def move(x: Floats, lower: Floats, upper: Floats, d: Floats, alpha: float, out: Floats) -> None:
    """x - alpha d. A variable that would cross a bound goes 99 % of the way to it instead."""
    for i in range(len(x)):
        moved = x[i] - alpha * d[i]
        clipped = min(max(moved, lower[i]), upper[i])
        out[i] = moved if clipped == moved else clipped + 0.01 * (x[i] - clipped)


@lean_kernel
def gains(before: float, after: float, alpha: float) -> bool:
    return after < (1.0 - 0.25 * alpha) * before


@lean_kernel
def contracts(x: Floats, d: Floats, following: Floats, alpha: float) -> bool:
    """Whether the `following` step, by the same factorisation, is shorter than d. That is
    Deuflhard's natural monotonicity test, which no scaling of the equations can mislead."""
    before = after = 0.0
    for i in range(len(x)):
        before += (d[i] / (1.0 + abs(x[i]))) ** 2
        after += (following[i] / (1.0 + abs(x[i]))) ** 2
    return after <= max((1.0 - 0.25 * alpha) ** 2 * before, 1e-30)


@lean_kernel
def is_negligible(x: Floats, d: Floats) -> bool:
    """Small residuals can hide large errors in trace quantities, which a few more steps remove."""
    negligible = True
    for i in range(len(x)):
        negligible &= abs(d[i]) <= 1e-4 * max(abs(x[i]), 1e-10)
    return negligible
