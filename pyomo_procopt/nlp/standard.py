"""The view that methods work on: scaled, with slacks, and without pinned variables."""

from functools import cached_property

import numpy as np

from pyomo_procopt._arrays import Bools, Floats, Ints
from pyomo_procopt.linalg.sparse import Pattern
from pyomo_procopt.nlp.problem import Multipliers, Problem, Scaling, Workspace


class _Layout:
    """What depends only on which variables are pinned and which rows are inequalities."""

    def __init__(self, problem: Problem, pinned: Bools, unequal: Bools) -> None:
        self.kept, self.slack_rows = (~pinned).nonzero()[0], unequal.nonzero()[0]
        self.column = np.where(pinned, -1, (~pinned).cumsum() - 1)
        rows, cols = problem.jacobian_pattern
        self.entries: Ints | slice = (~pinned[cols]).nonzero()[0] if pinned.any() else slice(None)
        self.jacobian = Pattern.joined(
            (rows[self.entries], self.column[cols[self.entries]]),
            (self.slack_rows, len(self.kept) + np.arange(len(self.slack_rows))),
        )
        self.workspace = Workspace()


class StandardForm:
    """Minimise f(x) subject to c(x) = 0 and bounds.

    x holds the scaled variables whose bounds differ, then one slack for each inequality, which
    carries that row's bounds. The rows are the problem's own, scaled.
    """

    #: The part of the objective's factor that its slope at the start called for.
    automatic_factor = 1.0
    #: How far noise may move each row, and each slope. Errors within that count as none, since
    #: convergence needs the noise to be small beside the infeasibility (Hokenmaier 2013, 3.4).
    noise: Floats | None = None
    slope_noise = 0.0

    def __init__(self, problem: Problem, scaling: Scaling) -> None:
        self.problem, self.scaling = problem, scaling
        pinned, unequal = problem.x_lower == problem.x_upper, problem.c_lower != problem.c_upper
        key = pinned.tobytes(), unequal.tobytes()
        layout = problem.workspace.keep("standard", lambda: _Layout(problem, pinned, unequal), key)
        self._layout, self.workspace = layout, layout.workspace
        self.kept, self.slack_rows = layout.kept, layout.slack_rows
        self.n_own = len(self.kept)
        self._any_pinned = self.n_own < len(pinned)
        self.jacobian_pattern = layout.jacobian
        self.definitions = Pattern(
            problem.definitions.rows, layout.column[problem.definitions.cols]
        )

        #: The factor of each entry of x, slacks included.
        self.x_scale = np.concatenate((scaling.x[self.kept], scaling.c[self.slack_rows]))
        self.x_lower = self.from_original(problem.x_lower, problem.c_lower)
        self.x_upper = self.from_original(problem.x_upper, problem.c_upper)
        self.x_start = self.from_original(problem.x_start, np.zeros(len(unequal)))
        self.c_lower = self.c_upper = np.zeros(len(unequal))
        self._right_side = np.where(unequal, 0.0, problem.c_lower)
        self._own_scale = self.x_scale[: self.n_own]
        self._gradient_scale = scaling.objective / self._own_scale
        rows, cols = problem.jacobian_pattern
        self._jacobian_scale = (scaling.c[rows] / scaling.x[cols])[layout.entries]

    def from_original(self, x: Floats, c: Floats) -> Floats:
        """The point that stands for the problem's x, with slacks taken from row values c."""
        return np.concatenate((x[self.kept], c[self.slack_rows])) * self.x_scale

    def to_original(self, x: Floats) -> Floats:
        own = x[: self.n_own] / self._own_scale
        if not self._any_pinned:
            return own
        whole = self.problem.x_lower.copy()
        whole[self.kept] = own
        return whole

    def within_bounds(self, x: Floats) -> Floats:
        """`to_original`, moved inside the problem's own bounds."""
        return np.minimum(
            np.maximum(self.to_original(x), self.problem.x_lower), self.problem.x_upper
        )

    def with_slacks(self, x: Floats) -> Floats:
        """x with each slack at the value of its row."""
        x = x.copy()
        if len(self.slack_rows):
            x[self.n_own :] += self.values(x)[1][self.slack_rows]
        return x

    def multipliers_from_original(self, given: Multipliers) -> Multipliers:
        factor = self.scaling.objective
        z_lower = np.concatenate((given.z_lower[self.kept], -given.y[self.slack_rows]))
        z_upper = np.concatenate((given.z_upper[self.kept], given.y[self.slack_rows]))
        z_lower, z_upper = (np.maximum(z, 0.0) * factor / self.x_scale for z in (z_lower, z_upper))
        return Multipliers(given.y * factor / self.scaling.c, z_lower, z_upper)

    def multipliers_to_original(
        self, x: Floats, own: Multipliers, objective_weight: float = 1.0
    ) -> Multipliers:
        problem, factor = self.problem, self.scaling.objective
        y = own.y * self.scaling.c / factor
        pull = np.zeros(len(problem.x_lower))
        if self._any_pinned:  # the bounds of a pinned variable take up all the force on it
            gradient, jacobian = problem.derivatives(self.to_original(x))
            pull = problem.jacobian_pattern.transposed().times(jacobian, y, len(pull))
            pull = np.nan_to_num(pull + objective_weight * gradient, posinf=0.0, neginf=0.0)
        z_lower, z_upper = np.maximum(pull, 0.0), np.maximum(-pull, 0.0)
        z_lower[self.kept] = own.z_lower[: self.n_own] / self._gradient_scale
        z_upper[self.kept] = own.z_upper[: self.n_own] / self._gradient_scale
        return Multipliers(y, z_lower, z_upper)

    def values(self, x: Floats) -> tuple[float, Floats]:
        f, c = self.problem.values(self.to_original(x))
        c -= self._right_side
        c *= self.scaling.c
        if len(self.slack_rows):
            c[self.slack_rows] -= x[self.n_own :]
        return f * self.scaling.objective, c

    def derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        gradient, jacobian = self.problem.derivatives(self.to_original(x))
        if self._any_pinned:
            gradient, jacobian = gradient[self.kept], jacobian[self._layout.entries]
        gradient *= self._gradient_scale
        jacobian *= self._jacobian_scale
        if len(self.slack_rows):
            zeros = np.zeros(len(self.slack_rows))
            return np.concatenate((gradient, zeros)), np.concatenate((jacobian, zeros - 1.0))
        return gradient, jacobian

    def hessian(self, x: Floats, objective_weight: float, y: Floats) -> Floats:
        _, entries, scale = self._second_order
        weight = objective_weight * self.scaling.objective
        return (
            self.problem.hessian(self.to_original(x), weight, y * self.scaling.c)[entries] * scale
        )

    @property
    def hessian_pattern(self) -> Pattern:
        return self._second_order[0]

    @property
    def opaque_blocks(self) -> list[Ints]:
        blocks = (self._layout.column[block] for block in self.problem.opaque_blocks)
        return [block[block >= 0] for block in blocks if (block >= 0).any()]

    @property
    def opaque_rows(self) -> list[Ints]:
        pairs = zip(self.problem.opaque_blocks, self.problem.opaque_rows, strict=True)
        return [rows for block, rows in pairs if (self._layout.column[block] >= 0).any()]

    @property
    def nonlinear(self) -> Bools:
        return np.append(self.problem.nonlinear[self.kept], np.zeros(len(self.slack_rows), bool))

    @cached_property
    def _second_order(self) -> tuple[Pattern, Ints | slice, Floats]:
        rows, cols = self.problem.hessian_pattern
        entries: Ints | slice = slice(None)
        if self._any_pinned:
            rows, cols = self._layout.column[rows], self._layout.column[cols]
            entries = ((rows >= 0) & (cols >= 0)).nonzero()[0]
            rows, cols = rows[entries], cols[entries]
        return Pattern(rows, cols), entries, 1.0 / (self.x_scale[rows] * self.x_scale[cols])
