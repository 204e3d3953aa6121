"""Divides the change of the Lagrangian's gradient among the blocks of its Hessian."""

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.linalg.sparse import Pattern
from pyomo_procopt.methods.sqp.blocks import Blocks


class SecantSplitter:
    """Gives each block its own secant equation (Janka 2015, eq. 7.1); their sum is the whole one.

    A variable of one block leaves no choice. For a shared one, each function hands its part to
    the block that holds all the variables in which it has shown curvature, and the rest is shared
    evenly.

    `derivatives` is the pattern of the first derivatives, with one row for each function.
    """

    def __init__(self, blocks: Blocks, derivatives: Pattern) -> None:
        self._blocks, self._derivatives = blocks, derivatives
        self._shared = blocks.memberships[blocks.members] > 1
        self.reset()

    def reset(self) -> None:
        """Forget which derivatives have been seen to change."""
        self._curved = np.zeros(len(self._derivatives.rows), bool)
        self._attribute()

    def split(self, changes: Floats, explained: Floats | float) -> Floats:
        """One value per slot.

        `changes` has the change of each first derivative times its function's multiplier, and
        `explained` the part of their sum that is not for the blocks.
        """
        blocks, members = self._blocks, self._blocks.members
        total = np.bincount(self._derivatives.cols, changes, blocks.n) - explained
        if not self._shared.any():
            return np.asarray(total[members], float)
        if (changes[~self._curved] != 0.0).any():
            self._curved |= changes != 0.0
            self._attribute()
        own = np.bincount(self._slots, changes[self._attributed], len(members))
        left = total - np.bincount(members, own, blocks.n)
        return own + left[members] / blocks.memberships[members]

    def _attribute(self) -> None:
        blocks, entries = self._blocks, np.flatnonzero(self._curved)
        entries = entries[blocks.memberships[self._derivatives.cols[entries]] > 0]
        rows, cols = self._derivatives.rows[entries], self._derivatives.cols[entries]
        home = np.full(blocks.n, -1)
        home[blocks.members[~self._shared]] = blocks.block_of[~self._shared]
        host = np.full(rows.max(initial=0) + 1, -1)
        np.maximum.at(host, rows, home[cols])
        slots = blocks.slots(host[rows], cols)
        inside = np.bincount(rows, slots < 0)[rows] == 0
        self._attributed, self._slots = entries[inside], slots[inside]
