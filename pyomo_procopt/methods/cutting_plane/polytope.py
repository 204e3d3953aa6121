"""The cuts made so far, and the linear program over them."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix, hstack, vstack

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt.methods.classical import ROUNDING
from pyomo_procopt.methods.cutting_plane.tangents import Functions, Tangents
from pyomo_procopt.qp import linear

_LONGEST_IDLE = 30  # linear programs in which a cut has no part, before it is dropped


class Vertex(NamedTuple):
    x: Floats
    y: Floats  # the multipliers of the problem's rows: the sums over their cuts
    feasible: bool  # if not, this is where the violation that the cuts show is least
    level: float  # what the cuts promise: for the objective, or else for that violation
    pull: float  # the largest multiplier of the box


class Polytope:
    """Minimise t subject to the objective's cuts <= t, and all other cuts <= 0.

    Cut k is heights[k] + slopes[k] (x - centre), so that no digits are lost near the centre. The
    first cuts, which include every linear row, are kept for ever.
    """

    def __init__(self, functions: Functions, centre: Tangents) -> None:
        self._functions, self.centre = functions, centre
        self._owners: Ints = np.arange(len(centre.values))
        self._slopes, self._heights = centre.slopes, centre.values.copy()
        self._sizes, self._idle = centre.sizes.copy(), np.full(len(centre.values), -np.inf)
        self._unit = 1.0  # of steps, so that the tolerance of the LP shrinks with them
        self._lp = linear.LinearProgram(
            primal_feasibility_tolerance=1e-10, dual_feasibility_tolerance=1e-10, presolve="off"
        )

    def cut(self, at: Tangents) -> None:
        """Add the tangents of the objective and of the rows that are violated."""
        new = np.append(0, 1 + (at.values[1:] > ROUNDING * at.sizes[1:]).nonzero()[0])
        heights = at.values[new] + (slopes := at.slopes[new]) @ (self.centre.x - at.x)
        kept = self._idle < _LONGEST_IDLE
        self._lp.delete_rows((~kept).nonzero()[0])
        self._lp.add_rows(csr_matrix((len(new), 1)), heights - np.inf, heights + np.inf)
        self._slopes = vstack((self._slopes[kept], slopes), format="csr")
        self._owners = np.append(self._owners[kept], new)
        self._heights = np.append(self._heights[kept], heights)
        self._sizes = np.append(self._sizes[kept], at.sizes[new])
        self._idle = np.append(self._idle[kept], np.zeros(len(new)))

    def move_centre(self, to: Tangents) -> None:
        self._heights += self._slopes @ (to.x - self.centre.x)
        self.centre = to

    def undercut(self, at: Tangents) -> int | None:
        """A function that lies below one of its own tangents at this point: it is not convex."""
        away = at.x - self.centre.x
        excess = self._heights + self._slopes @ away - at.values[self._owners]
        sizes = self._sizes + at.sizes[self._owners] + abs(self._slopes) @ np.abs(away)
        beyond = excess > 1e-9 + 1e-6 * sizes
        return int(self._owners[beyond.argmax()]) if beyond.any() else None

    def lowest(self, box: Floats, seconds: float) -> Vertex | None:
        """The solution within `box` of the centre. The LP is scaled to that box and its slopes."""
        form, columns, centre = self._functions.form, self._functions.columns, self.centre
        unit, of_objective = min(self._unit, float(box.max())), self._owners == 0
        lower, upper = form.x_lower[columns] - centre.x, form.x_upper[columns] - centre.x
        bounds = np.maximum(lower, -box) / unit, np.minimum(upper, box) / unit
        norms = abs(self._slopes).max(axis=1).toarray().ravel()
        t_unit = max(float(norms[of_objective].min()), 1e-8 * form.scaling.objective)
        weights = 1.0 / np.maximum(norms, np.where(of_objective, t_unit, 1.0))
        places = np.where(of_objective, -t_unit, -1.0), self._owners, np.arange(len(norms) + 1)
        matrix = hstack((self._slopes, csr_matrix(places)), format="csr")
        is_t = np.arange(len(centre.values)) == 0  # the others take up each row's violation
        matrix.data *= np.repeat(weights, np.diff(matrix.indptr))
        top = weights * (of_objective * centre.values[0] - self._heights) / unit
        for feasible in (True, False):
            cost = np.append(np.zeros(len(box)), is_t == feasible)
            least = np.append(bounds[0], np.where(is_t, -np.inf, 0.0))
            most = np.append(bounds[1], np.where(is_t | (not feasible), np.inf, 0.0))
            rows = top if feasible else np.where(of_objective, np.inf, top)
            self._lp.load(cost, least, most, matrix, top - np.inf, rows)
            if (found := self._lp.solve(seconds)).status is linear.Status.SOLVED:
                break
        else:
            return None
        self._idle = np.where((found.y != 0) & (self._idle >= 0), 0.0, self._idle + 1)
        prices = found.y * weights * (t_unit if feasible else 1.0)
        force = self._slopes.T @ prices
        pull = np.abs(force[np.where(force > 0, lower < -box, upper > box)]).max(initial=0.0)
        rows, signs = self._functions.rows[self._owners], self._functions.signs[self._owners]
        y = np.bincount(rows + 1, prices * signs, len(form.c_lower) + 1)[1:].astype(float)
        x = np.clip(
            centre.x + unit * found.x[: len(box)], form.x_lower[columns], form.x_upper[columns]
        )
        self._unit = min(1.0, max(1e3 * float(np.abs(x - centre.x).max()), 1e-2 * unit, 1e-6))
        value = unit * found.objective
        return Vertex(
            x, y, feasible, centre.values[0] + t_unit * value if feasible else value, pull
        )
