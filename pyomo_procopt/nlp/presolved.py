"""The view without aliased and fixed variables, and without the equations that tie them."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pyomo_procopt._arrays import Bools, Floats, Ints
from pyomo_procopt.linalg.sparse import Pattern, back_substitute
from pyomo_procopt.nlp.aliases import Aliases, sums
from pyomo_procopt.nlp.problem import Multipliers, Posed, Scaling, Workspace


class Presolved:
    """Each root takes on the bounds of its whole tree. `consistent` is false if they cross."""

    scaling: Scaling | None = None
    multipliers_start: Multipliers | None = None

    def __init__(self, problem: Posed, aliases: Aliases, removed_rows: Ints) -> None:
        self._problem, self._aliases, self.resuming = problem, aliases, problem.resuming
        n, m = len(problem.x_lower), len(problem.c_lower)
        self.kept = (aliases.row < 0).nonzero()[0]
        self.kept_rows = np.delete(np.arange(m), removed_rows)
        column, self._row = np.full(n + 1, len(self.kept)), np.full(m + 1, -1)
        column[self.kept], self._row[self.kept_rows] = (
            range(len(self.kept)),
            range(len(self.kept_rows)),
        )
        self._column, self._moves = column[aliases.root], aliases.root < n
        key = aliases.root.tobytes(), removed_rows.tobytes()
        self.workspace = problem.workspace.keep("presolved", Workspace, key)

        rows, cols = problem.jacobian_pattern
        self._entries = ((self._row[rows] >= 0) & self._moves[cols]).nonzero()[0]
        rows, cols = rows[self._entries], cols[self._entries]
        self.jacobian_pattern, self._places = self.workspace.keep(
            "jacobian", lambda: Pattern(self._row[rows], self._column[cols]).merged(max(n, m))
        )
        self._slopes = aliases.slope[cols]
        self.definitions = Pattern(
            self._row[problem.definitions.rows], column[problem.definitions.cols]
        )
        self.c_lower, self.c_upper = (
            problem.c_lower[self.kept_rows],
            problem.c_upper[self.kept_rows],
        )
        self._take_bounds()
        self.x_start = np.clip(problem.x_start[self.kept], self.x_lower, self.x_upper)
        if (given := problem.scaling) is not None:
            self.scaling = Scaling(given.objective, given.x[self.kept], given.c[self.kept_rows])
        if (warm := problem.multipliers_start) is not None:
            pull = self._gathered(warm.z_lower - warm.z_upper)
            self.multipliers_start = Multipliers(
                warm.y[self.kept_rows], pull.clip(0), (-pull).clip(0)
            )

    def freeze(self, influential: Bools) -> None:
        """Pin at its start each tree that is in no remaining row and has no `influential` member,
        lest a barrier move it to the middle of its bounds (Hokenmaier 2013, 4.1.2)."""
        self.frozen = np.bincount(self._column, influential, len(self.kept) + 1)[:-1] == 0
        self.frozen[self.jacobian_pattern.cols] = False
        self.x_lower[self.frozen] = self.x_upper[self.frozen] = self.x_start[self.frozen]

    def to_original(self, x: Floats) -> Floats:
        return self._aliases.slope * np.append(x, 0.0)[self._column] + self._aliases.offset

    def solution(
        self, x: Floats, own: Multipliers, objective_weight: float
    ) -> tuple[Floats, Multipliers]:
        """A bound's multiplier goes to the variable that the bound came from. Those of the
        equations that were used follow from stationarity, from the leaves to the roots."""
        problem, (_, slope, _, row, order) = self._problem, self._aliases
        x = np.clip(self.to_original(x), problem.x_lower, problem.x_upper)
        y, pull = np.zeros(len(problem.c_lower)), np.zeros(len(x))
        y[self.kept_rows] = own.y
        for z, owners in zip((own.z_lower, -own.z_upper), self._owners, strict=True):
            pull[owners] += z / slope[owners]
        gradient, jacobian = problem.derivatives(x)
        pattern = problem.jacobian_pattern
        if objective_weight:  # a row that has cancelled may have any multiplier, however large
            slopes = self.jacobian_pattern.row_maxima(self._merged(jacobian), len(own.y))
            y[self.kept_rows[slopes == 0]] = 0.0
        residual = (
            objective_weight * gradient + pattern.transposed().times(jacobian, y, len(x)) - pull
        )
        tied = order[row[order] >= 0]
        back_substitute(
            *pattern.in_reverse(Pattern(row[tied], tied), len(y)), jacobian, y, residual
        )
        return x, Multipliers(np.where(np.isfinite(y), y, 0.0), pull.clip(0), (-pull).clip(0))

    def values(self, x: Floats) -> tuple[float, Floats]:
        f, c = self._problem.values(self.to_original(x))
        return f, c[self.kept_rows]

    def derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        gradient, jacobian = self._problem.derivatives(self.to_original(x))
        return self._gathered(gradient), self._merged(jacobian)

    def hessian(self, x: Floats, objective_weight: float, y: Floats) -> Floats:
        (_, entries, weights), every = self._second_order, np.append(y, 0.0)[self._row[:-1]]
        return (
            self._problem.hessian(self.to_original(x), objective_weight, every)[entries] * weights
        )

    def repairs(self, x: Floats) -> Iterator[Floats]:
        if repairs := getattr(self._problem, "repairs", None):
            yield from (point[self.kept] for point in repairs(self.to_original(x)))

    @property
    def hessian_pattern(self) -> Pattern:
        return self._second_order[0]

    @property
    def opaque_blocks(self) -> list[Ints]:
        return [
            np.unique(self._column[block[self._moves[block]]])
            for block in self._problem.opaque_blocks
        ]

    @property
    def opaque_rows(self) -> list[Ints]:
        return [self._row[rows] for rows in self._problem.opaque_rows]

    @property
    def nonlinear(self) -> Bools:
        return np.bincount(self._column, self._problem.nonlinear, len(self.kept) + 1)[:-1] > 0

    @cached_property
    def _second_order(self) -> tuple[Pattern, Ints, Floats]:
        rows, cols = self._problem.hessian_pattern
        entries = (self._moves[rows] & self._moves[cols]).nonzero()[0]
        rows, cols, slope = rows[entries], cols[entries], self._aliases.slope
        pattern = Pattern(self._column[rows], self._column[cols]).lower()
        folded = (rows != cols) & (pattern.rows == pattern.cols)  # both triangles meet there
        return pattern, entries, slope[rows] * slope[cols] * (1.0 + folded)

    def _merged(self, jacobian: Floats) -> Floats:
        terms = jacobian[self._entries] * self._slopes
        return sums(self._places, terms, len(self.jacobian_pattern.rows))

    def _gathered(self, forces: Floats) -> Floats:
        return sums(self._column, forces * self._aliases.slope, len(self.kept) + 1)[:-1]

    def _take_bounds(self) -> None:
        problem, (_, slope, offset, _, _), moves = self._problem, self._aliases, self._moves
        lower, upper = problem.x_lower, problem.x_upper
        outside = np.maximum(lower - offset, offset - upper)[~moves]
        members = moves.nonzero()[0]
        ends = [
            ((bound - offset) / np.where(moves, slope, 1.0))[members] for bound in (lower, upper)
        ]
        columns, least, most = self._column[members], np.minimum(*ends), np.maximum(*ends)
        last = np.bincount(columns, minlength=len(self.kept)).cumsum() - 1
        tightest = [np.lexsort((bound, columns))[last] for bound in (least, -most)]
        self.x_lower, self.x_upper = least[tightest[0]], most[tightest[1]]
        self._owners = [members[places] for places in tightest]
        self.consistent = bool((outside <= 1e-12).all() and (self.x_lower <= self.x_upper).all())
