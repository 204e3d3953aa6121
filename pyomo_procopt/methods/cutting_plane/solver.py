"""The main loop of the cutting-plane method.

It is Kelley's (1960), with the box of Marsten, Hogan and Blankenship (1975) round the best point.
That keeps the linear programs bounded, and their solutions from jumping about.
"""

import numpy as np

from pyomo_procopt.methods import classical
from pyomo_procopt.methods.cutting_plane.options import CuttingPlaneOptions
from pyomo_procopt.methods.cutting_plane.polytope import Polytope, Vertex
from pyomo_procopt.methods.cutting_plane.tangents import Functions, Tangents
from pyomo_procopt.methods.monitor import Monitor, Step
from pyomo_procopt.methods.result import Result, Status
from pyomo_procopt.methods.termination import Termination, standard_form
from pyomo_procopt.nlp.problem import Posed

_NEARBY = 1e-6  # the relative size of a box in which all cuts count as local
_MOST_WIDENINGS = 30


def solve(problem: Posed, options: CuttingPlaneOptions, monitor: Monitor) -> Result:
    termination = Termination(standard_form(problem, options), options, monitor)
    return termination.run(lambda: _Search(termination, options).run())


class _Search:
    def __init__(self, termination: Termination, options: CuttingPlaneOptions) -> None:
        self._termination, self._functions = termination, Functions(termination.form)
        start = classical.first_point(termination.form).x[self._functions.columns]
        self._polytope = Polytope(self._functions, Tangents(self._functions, start))
        self._radius, self._penalty, self._widenings = options.move_limit, 0.0, 0
        self._afresh_at: Tangents | None = None

    def run(self) -> Status:
        latest, y, step = (
            self._polytope.centre,
            np.zeros(len(self._termination.form.c_lower)),
            Step(),
        )
        check, monitor = self._termination.check, self._termination.monitor
        while not (status := check(classical.with_multipliers(latest.point, y), step)):
            centre = self._polytope.centre
            box = self._radius * np.maximum(1.0, np.abs(centre.x))
            vertex = self._polytope.lowest(box, monitor.seconds_left())
            monitor.check_time()
            if vertex is None or self._widenings > _MOST_WIDENINGS:
                return Status.STALLED
            y, size = vertex.y, float(np.abs(vertex.x - centre.x).max())
            step = Step(0.0, size, 0.0, 1.0, 1.0, "f" if vertex.feasible else "h", 1)
            self._penalty = max(
                0.5 * self._penalty, 2.0 * vertex.feasible * np.abs(y).max(initial=0.0)
            )
            if self._is_exhausted(vertex) or (
                latest is not centre and (vertex.x == latest.x).all()
            ):
                latest = centre
                if status := self._conclude(vertex, step):
                    break
            elif (trial := Tangents(self._functions, vertex.x)).usable:
                self._take_in(latest := trial, vertex)
            else:
                self._radius *= 0.25
        return status

    def _gain(self, vertex: Vertex, objective: float, violation: float) -> float:
        """Over the centre: in an exact penalty function, or in the violation alone."""
        centre = self._polytope.centre
        if not vertex.feasible:
            return centre.violation - violation
        penalty = self._penalty + 1e-6 * self._termination.form.scaling.objective
        return float(centre.values[0] - objective + penalty * (centre.violation - violation))

    def _promised(self, vertex: Vertex) -> float:
        return self._gain(vertex, vertex.level, 0.0 if vertex.feasible else vertex.level)

    def _is_exhausted(self, vertex: Vertex) -> bool:
        centre = self._polytope.centre
        if not vertex.feasible:
            return self._promised(vertex) <= 1e-8 * centre.violation
        return self._promised(vertex) <= classical.noise(centre.point, vertex.y, floor=0.0)

    def _take_in(self, trial: Tangents, vertex: Vertex) -> None:
        """Cut the vertex off. It is the next centre if it is better."""
        polytope = self._polytope
        polytope.cut(trial)
        for point in (trial, polytope.centre):
            if (function := polytope.undercut(point)) is not None:
                raise self._refusal(int(self._functions.rows[function]))
        ratio = self._gain(vertex, trial.values[0], trial.violation) / self._promised(vertex)
        if ratio > 0:
            polytope.move_centre(trial)
        if ratio > 0.5 and vertex.pull:
            self._radius = min(2.0 * self._radius, 10.0)
        elif ratio <= 0:
            self._radius *= 0.7

    def _conclude(self, vertex: Vertex, step: Step) -> Status | None:
        """The cuts promise nothing more in this box. Returns None if there is a way to go on."""
        termination, centre = self._termination, self._polytope.centre
        options, scale = termination.options, termination.form.scaling.objective
        if vertex.pull > options.tol * (scale if vertex.feasible else 1.0) and self._radius < 1.0:
            self._radius, self._widenings = 10.0 * self._radius, self._widenings + 1
            return None
        if not vertex.feasible:
            status = classical.least_violation(termination, centre.point, vertex.y)
            return status if status is Status.STALLED or vertex.pull > 1e-8 else Status.INFEASIBLE
        gap = self._promised(vertex) / max(scale, abs(centre.values[0]))
        if gap > options.tol or not classical.is_feasible(termination, centre.point):
            return Status.STALLED
        iterate, earlier = classical.with_multipliers(centre.point, vertex.y), self._afresh_at
        confirmed = earlier is not None and np.allclose(centre.x, earlier.x, _NEARBY, _NEARBY)
        if confirmed or iterate.errors.dual <= 1e-5 * (scale + np.abs(centre.slopes[0]).max()):
            termination.observe(centre.point, iterate.multipliers, iterate.errors.dual, step)
            return Status.OPTIMAL
        # Either this is a kink, or a distant cut is not valid. New cuts from nearby will tell.
        self._polytope, self._afresh_at = Polytope(self._functions, centre), centre
        self._radius = _NEARBY
        return None

    def _refusal(self, row: int) -> ValueError:
        named = getattr(self._termination.form.problem, "row_name", "row {}".format)
        return ValueError(
            f"{'the objective' if row < 0 else named(row)} is not convex: one of its tangents cuts "
            "off part of it. Cutting planes need linear equations, convex inequalities and a "
            "convex objective (concave if maximised); use procopt_slp or procopt_ip for this model"
        )
