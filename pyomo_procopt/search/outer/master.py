"""The mixed-integer linear master problem."""

import numpy as np
from scipy import sparse

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt.qp.linear import LinearProgram, Solution, Status
from pyomo_procopt.search.options import OuterOptions
from pyomo_procopt.search.outer.cuts import Rows

#: A feasible point that is this far beyond a cut, relatively, shows that the model is not convex.
_BEYOND = 1e-5
_LARGEST_BOX, _WIDEST_GAP = 1e9, 0.02


class Master:
    """Minimise eta over the linear rows, the cuts and the assignments that are not excluded."""

    def __init__(
        self, lower: Floats, upper: Floats, integers: Ints, linear: Rows, options: OuterOptions
    ) -> None:
        self._lower, self._upper = np.append(lower, -np.inf), np.append(upper, np.inf)
        self._integers, self._linear, self._options = integers, linear, options
        self._cuts = linear.chosen(np.zeros(len(linear.lower), bool))
        self._feasible: list[Floats] = []
        self._excluded: list[Floats] = []
        self._radius, self._gap = 1.0, 0.1 * options.rel_gap
        self._integers_are_bounded = bool(np.isfinite([lower[integers], upper[integers]]).all())
        #: False once a cut has removed a feasible point.
        self.may_be_convex = True

    def add_cuts(self, cuts: Rows) -> None:
        for point in self._feasible:
            cuts = self._admitting(cuts, point)
        self._cuts = Rows.joined([self._cuts, cuts])

    def add_feasible(self, x: Floats, objective: float) -> None:
        self._feasible.append(np.append(x, objective))
        self._cuts = self._admitting(self._cuts, self._feasible[-1])

    def exclude(self, assignment: Floats) -> bool:
        """Add an integer cut. That needs bounds on the integer variables."""
        if self._integers_are_bounded:
            self._excluded.append(assignment)
        return self._integers_are_bounded

    def drop_row_cuts(self) -> bool:
        """Keep only the objective's cuts. Returns whether there were others."""
        of_objective = self._cuts.matrix[:, -1].getnnz(axis=1) > 0
        self._cuts = self._cuts.chosen(of_objective)
        return not of_objective.all()

    def allow_gap(self, gap: float) -> None:
        """While the search's own relative gap is wide, a rough solution will do. Its bound holds
        all the same, but it may repeat an assignment, which only an integer cut can remove."""
        rough = min(0.2 * gap, _WIDEST_GAP) if self._integers_are_bounded else 0.0
        self._gap = max(rough, 0.1 * self._options.rel_gap)

    def solve(self, centre: Floats, cutoff: float, seconds: float) -> Solution:
        """A growing box about `centre` holds integers that lack bounds, for as long as it has
        points below the `cutoff`; and all variables, while the cuts leave eta unbounded."""
        reach = self._radius * (1 + np.abs(centre))
        lower = np.maximum(self._lower, np.append(centre - reach, -np.inf))
        upper = np.minimum(self._upper, np.append(centre + reach, np.inf))
        if not self._integers_are_bounded:
            boxed = self._solve(lower, upper, seconds)
            if boxed.status is Status.SOLVED and boxed.objective < cutoff:
                return boxed._replace(bound=-np.inf)
        self._radius = min(2 * self._radius, _LARGEST_BOX)
        found = self._solve(self._lower, self._upper, seconds)
        if found.status is not Status.UNBOUNDED:
            return found
        found = self._solve(lower, upper, seconds)
        if found.status is not Status.SOLVED:  # the box must not decide that none is feasible
            found = self._solve(self._lower, self._upper, seconds, weight=0.0)
        return found._replace(bound=-np.inf)

    def _solve(self, lower: Floats, upper: Floats, seconds: float, weight: float = 1.0) -> Solution:
        n = len(lower)
        exclusions = self._integer_cuts(n)
        extra = exclusions.matrix.shape[1] - n
        rows = Rows.joined([self._linear, self._cuts])
        rows.matrix.resize(len(rows.lower), n + extra)
        cost = np.zeros(n + extra)
        cost[n - 1] = weight
        program = LinearProgram(
            mip_rel_gap=self._gap,
            mip_abs_gap=0.1 * self._options.abs_gap,
            mip_feasibility_tolerance=1e-8,
            mip_heuristic_run_feasibility_jump=False,
        )
        bounds = np.append(lower, np.zeros(extra)), np.append(upper, np.ones(extra))
        program.load(cost, *bounds, *Rows.joined([rows, exclusions]))
        program.set_integers(np.append(self._integers, n + np.arange(extra)))
        return program.solve(seconds)

    def _integer_cuts(self, n: int) -> Rows:
        """For each excluded assignment v, sum |y - v| >= 1. At a bound the term is linear. Between
        the bounds it is a + b for new binaries, with y <= v - 1 if a and y >= v + 1 if b."""
        rows: list[tuple[dict[int, float], float]] = []  # each is >= its number
        for assignment in self._excluded:
            distance, least = {}, 1.0
            for k, v in zip(self._integers.tolist(), assignment.tolist(), strict=True):
                lower, upper = self._lower[k], self._upper[k]
                if lower < v < upper:
                    rows += (
                        ({k: -1, n: v - 1 - upper}, -upper),
                        ({k: 1, n + 1: lower - v - 1}, lower),
                    )
                    distance[n] = distance[n + 1] = 1.0
                    n += 2
                else:
                    distance[k] = 1.0 if v == lower else -1.0
                    least += distance[k] * v
            rows.append((distance, least))
        starts = np.cumsum([0, *(len(terms) for terms, _ in rows)])
        columns = [k for terms, _ in rows for k in terms]
        entries = [float(entry) for terms, _ in rows for entry in terms.values()]
        matrix = sparse.csr_matrix((entries, columns, starts), (len(rows), n))
        return Rows(matrix, np.array([least for _, least in rows]), np.full(len(rows), np.inf))

    def _admitting(self, cuts: Rows, point: Floats) -> Rows:
        """The cuts, each moved as far as this feasible point needs."""
        levels = cuts.matrix @ point
        beyond = np.maximum(cuts.lower - levels, levels - cuts.upper)
        if (beyond > _BEYOND * (1 + abs(cuts.matrix) @ np.abs(point))).any():
            self.may_be_convex = False
        return Rows(cuts.matrix, np.minimum(cuts.lower, levels), np.maximum(cuts.upper, levels))
