"""Partitioned SR1 and damped BFGS matrices, with their sizing (Janka 2015, sections 7.2, 7.3)."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt._jit import lean_kernel
from pyomo_procopt.linalg.sparse import dot
from pyomo_procopt.methods.quasi_newton import (
    EPSILON_QN,
    EPSILON_SR1,
    multiply,
    update_bfgs,
    update_sr1,
)
from pyomo_procopt.methods.sqp.blocks import Blocks
from pyomo_procopt.methods.sqp.options import SIZINGS

_SELECTIVE, _NONE, _SHANNO_PHUA, _OREN_LUENBERGER, _GEOMETRIC_MEAN = range(len(SIZINGS))


class _Layout(NamedTuple):
    starts: Ints
    squares: Ints


class PartitionedMatrix:
    """One dense quasi-Newton matrix for each block.

    With a `history`, the matrices are built up from that many recent pairs when they are needed
    (section 7.2.3). With None, every pair is applied once and counts for ever.
    """

    def __init__(self, blocks: Blocks, *, sr1: bool, sizing: str, history: int | None) -> None:
        self._blocks, self._sr1, self._history = blocks, sr1, history
        self._sizing = SIZINGS.index(sizing)
        self._layout = _Layout(blocks.starts, blocks.squares)
        self._squares = np.empty(blocks.squares[-1])
        self._previous = np.empty(len(blocks))
        self._work = np.empty((2, blocks.sizes.max(initial=0)))
        self.reset()

    def reset(self) -> None:
        self._pairs: list[tuple[Floats, Floats]] = []
        self._restart = self._stale = True

    def rescale(self, factor: float) -> None:
        """Approximate `factor` times the function so far."""
        self._current()[:] *= factor
        self._previous *= factor
        self._pairs = [(step, factor * change) for step, change in self._pairs]

    def record(self, step: Floats, change: Floats) -> None:
        """Take in a secant pair, with one value per slot."""
        self._pairs.append((step, change))
        self._stale = True
        if self._history is None:
            self._current()
        else:
            del self._pairs[: max(0, len(self._pairs) - self._history)]
            self._restart = True

    def values(self) -> Floats:
        """The entries on the pattern `Blocks.triangles`."""
        return self._current().take(self._blocks.triangles[1])

    def _current(self) -> Floats:
        if self._stale:
            pairs = np.array(self._pairs).reshape(len(self._pairs), 2, len(self._blocks.members))
            _build(
                self._layout, self._squares, pairs, self._sr1, self._sizing,
                self._restart, self._history is None, self._previous, self._work,
            )  # fmt: skip
            self._stale = False
            if self._history is None and self._pairs:
                self._pairs, self._restart = [], False
        return self._squares


@lean_kernel
def _build(
    layout: _Layout,
    squares: Floats,
    pairs: Floats,
    sr1: bool,
    sizing: int,
    restart: bool,
    oldest_sizes: bool,
    previous: Floats,
    work: Floats,
) -> None:
    """Apply `pairs` to every block; `previous` keeps each block's last Rayleigh quotient."""
    for b in range(len(layout.starts) - 1):
        first, stop = layout.starts[b], layout.starts[b + 1]
        size = stop - first
        matrix = squares[layout.squares[b] : layout.squares[b + 1]]
        if restart:
            factor = 1.0
            for k in range(len(pairs)):
                pair = pairs[len(pairs) - 1 - k if oldest_sizes else k]
                factor = _initial_factor(pair[0][first:stop], pair[1][first:stop], sizing, factor)
            for k in range(size * size):
                matrix[k] = 0.0
            for k in range(size):
                matrix[k * size + k] = factor
            previous[b] = 0.0
        for pair in pairs:
            step, change = pair[0][first:stop], pair[1][first:stop]
            image, other = work[0][:size], work[1][:size]
            multiply(matrix, step, image)
            if sr1:
                update_sr1(matrix, step, change, image)
            else:
                selective = sizing == _SELECTIVE
                previous[b] = update_bfgs(
                    matrix, step, change, image, other, selective, previous[b]
                )


@lean_kernel
def _initial_factor(step: Floats, change: Floats, sizing: int, otherwise: float) -> float:
    """Eq. 7.10. Where the curvature is not positive, the geometric mean gives its size."""
    ss, sy, yy = dot(step, step), dot(step, change), dot(change, change)
    if sizing == _NONE or ss <= EPSILON_QN**2:
        return otherwise
    if sizing == _GEOMETRIC_MEAN or sy <= EPSILON_SR1 * math.sqrt(ss * yy):
        return max(math.sqrt(yy / ss), EPSILON_QN)
    return max(yy / sy if sizing == _SHANNO_PHUA else sy / ss, EPSILON_QN)
