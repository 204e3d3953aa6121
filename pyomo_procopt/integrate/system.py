"""A DAE made ready for integration: its program, and what follows from its sparsity."""

from functools import cached_property

import numpy as np
from scipy.sparse import csgraph, csr_matrix

from pyomo_procopt._arrays import Bools, Ints, Offsets
from pyomo_procopt.integrate.lu import LU, Layout
from pyomo_procopt.integrate.machine import Host
from pyomo_procopt.integrate.newton import Newton
from pyomo_procopt.integrate.program import Equations, translate
from pyomo_procopt.integrate.radau import MODES, STAGES
from pyomo_procopt.integrate.sensitivity import Linearisation
from pyomo_procopt.integrate.stepping import Point
from pyomo_procopt.linalg import symbolic
from pyomo_procopt.linalg.matching import maximum_matching
from pyomo_procopt.linalg.sparse import Pattern


class StructurallySingular(ValueError):
    """No equation is left for the unknowns whose numbers are `args[0]`."""


class System:
    """Derivatives are available in the states and in the `varying` inputs."""

    def __init__(self, equations: Equations, varying: Bools, second_order: bool = False) -> None:
        self.n_states, self.n_inputs = nx, _ = equations.n_states, equations.n_inputs
        self.size = n = equations.size
        self.program = translate(equations, varying, second_order)
        rows, leaves = self.program.jacobian
        self._inner = leaves < nx + n
        self._of_state = (leaves < nx)[self._inner]
        self._pattern = Pattern(
            rows[self._inner], np.where(leaves < nx, leaves, leaves - nx)[self._inner]
        )
        in_v = self._pattern.rows[~self._of_state], self._pattern.cols[~self._of_state]
        self._equation_of: Ints = maximum_matching(_matrix(*in_v, n))
        if (self._equation_of < 0).any():
            raise StructurallySingular((self._equation_of < 0).nonzero()[0])
        self._unknown_of = np.argsort(self._equation_of)
        paired = Pattern(self._unknown_of[self._pattern.rows], self._pattern.cols)
        ordering = symbolic.analyse(n, paired)
        self._order, self._room = ordering.order.astype(np.int64), 2 * ordering.factor_size

    def host(self) -> Host:
        return Host(self.program, self.n_states, self.n_inputs)

    def point(self) -> Point:
        return Point(np.zeros(self.n_states), np.zeros(self.size), np.zeros(STAGES * self.size))

    def newton(self) -> Newton:
        (layout, places), n = self._modes, self.size
        lu = LU.of(layout, MODES * self._room, np.complex128)
        rhs, solution = np.zeros((2, MODES * n), np.complex128)
        weights, direction, terms = np.zeros((3, n))
        return Newton(lu, places, rhs, solution, weights, direction, terms, np.zeros(1, np.int64))

    def linearisation(self, width: int) -> Linearisation:
        (layout, places), nx, n = self._stages, self.n_states, self.size
        lu = LU.of(layout, STAGES**2 * self._room, np.float64)
        states, rhs, stages = (np.zeros((height, width)) for height in (nx, STAGES * n, STAGES * n))
        leaves = np.zeros((STAGES, nx + n + self.n_inputs + 1, width))
        return Linearisation(
            lu, places, states, rhs, stages, leaves, np.zeros(nx), np.zeros(len(rhs))
        )

    def influence(self, sources: Ints) -> Bools:
        """For each of these leaves, the leaves that it can move in the course of time."""
        nx, (rows, leaves) = self.n_states, self.program.jacobian
        count = nx + self.size + self.n_inputs
        graph = _matrix(
            np.concatenate((leaves, nx + np.arange(nx))),
            np.concatenate((nx + self._unknown_of[rows], np.arange(nx))),
            count,
        )
        moved = np.zeros((len(sources), count), bool)
        for row, source in zip(moved, sources, strict=True):
            row[csgraph.breadth_first_order(graph, source, return_predecessors=False)] = True
        return moved

    @cached_property
    def _modes(self) -> tuple[Layout, Offsets]:
        shifts = self.size * np.arange(MODES)[:, None]
        parts = *self._pattern, self._order, self._equation_of[self._order]
        rows, cols, unknowns, preferred = ((shifts + part).ravel() for part in parts)
        layout, place = Layout.of(Pattern(rows, cols), unknowns, preferred)
        places = np.zeros(len(self._inner), np.uint32)
        places[self._inner] = place[: len(self._of_state)]
        return layout, places

    @cached_property
    def _stages(self) -> tuple[Layout, Offsets]:
        """A state couples all stages, and an unknown only its own."""
        i, j = np.indices((STAGES, STAGES)).reshape(2, -1)
        present = self._of_state[:, None] | (i == j)
        rows = (STAGES * self._pattern.rows[:, None] + i)[present]
        cols = (STAGES * self._pattern.cols[:, None] + j)[present]
        unknowns, preferred = (
            (STAGES * part[:, None] + np.arange(STAGES)).ravel()
            for part in (self._order, self._equation_of[self._order])
        )
        return Layout.of(Pattern(rows, cols), unknowns, preferred)


def _matrix(rows: Ints, cols: Ints, size: int) -> csr_matrix:
    return csr_matrix((np.ones(len(rows)), (rows, cols)), shape=(size, size))
