"""The continuous problems of outer approximation, as views of the relaxed model."""

import copy
from typing import Any

import numpy as np

from pyomo_procopt._arrays import Bools, Floats, Ints
from pyomo_procopt.methods.result import Result
from pyomo_procopt.model.problem import ModelProblem
from pyomo_procopt.nlp.elastic import Elastic
from pyomo_procopt.nlp.problem import Multipliers, pushed_inside, violations


def pinned(problem: ModelProblem, columns: Ints, assignment: Floats, start: Floats) -> ModelProblem:
    """The integer variables held at an assignment. Rows in them alone that hold are left free."""
    view = copy.copy(problem)
    view.x_lower, view.x_upper, x = problem.x_lower.copy(), problem.x_upper.copy(), start.copy()
    view.x_lower[columns] = view.x_upper[columns] = x[columns] = assignment
    view.x_start = problem.functions.complete(np.clip(x, view.x_lower, view.x_upper))
    view.multipliers_start = None
    _hold_idle_units(view)
    rows, cols = problem.jacobian_pattern
    moves = np.zeros(len(problem.c_lower), bool)
    moves[rows[(view.x_lower < view.x_upper)[cols]]] = True
    holds = violations(problem.values(view.x_start)[1], problem.c_lower, problem.c_upper) <= 1e-9
    view.c_lower = np.where(holds & ~moves, -np.inf, problem.c_lower)
    view.c_upper = np.where(holds & ~moves, np.inf, problem.c_upper)
    return view


def _hold_idle_units(view: ModelProblem) -> None:
    """A row such as size <= 10 y leaves one value to a variable. If a slope is infinite there, as
    that of a cost size**0.6 is, no solver converges unless the variable is held."""
    (rows, cols), x = view.jacobian_pattern, view.x_start.copy()
    entries, free = view.derivatives(x)[1], (view.x_lower < view.x_upper)[cols]
    alone = free & (np.bincount(rows[free], minlength=len(view.c_lower)) == 1)[rows]
    alone &= view.linear_rows[rows] & (entries != 0)
    rows, cols = rows[alone], cols[alone]
    room = np.array([view.c_lower, view.c_upper]) - view.values(x)[1]
    least, most = np.sort(x[cols] + room[:, rows] / entries[alone], axis=0)
    at_lower = np.abs(most - view.x_lower[cols]) <= 1e-12 * (1 + np.abs(x[cols]))
    at_upper = np.abs(least - view.x_upper[cols]) <= 1e-12 * (1 + np.abs(x[cols]))
    x[cols[at_lower]], x[cols[at_upper]] = (
        view.x_lower[cols[at_lower]],
        view.x_upper[cols[at_upper]],
    )
    if len(idle := cols[at_lower | at_upper]):
        x = view.functions.complete(x)
        gradient, entries = view.derivatives(x)
        steep = ~np.isfinite(gradient)
        steep[view.jacobian_pattern.cols[~np.isfinite(entries)]] = True
        held = idle[steep[idle]]
        view.x_lower[held] = view.x_upper[held] = view.x_start[held] = x[held]
        view.x_start = view.functions.complete(view.x_start)


class Feasibility(Elastic):
    """Minimise the sum of the violations: the subproblem of an assignment that is infeasible."""

    scaling = multipliers_start = None
    resuming = False

    def __init__(self, problem: ModelProblem) -> None:
        x = pushed_inside(problem.x_start, problem.x_lower, problem.x_upper, 1e-2, 1e-2)
        super().__init__(problem, x, penalty=1.0)
        self.workspace = problem.workspace.keep("feasibility", type(self.workspace))
        self.reading: Any = problem.reading
        self.linear_rows: Bools = problem.linear_rows
        c = problem.values(x)[1]
        excess = np.nan_to_num(c - np.clip(c, problem.c_lower, problem.c_upper))
        self.x_start = self.centred(x, excess, mu=1e-2)

    def narrowed(self, result: Result) -> Result:
        """In the terms of the problem without the elastic variables."""
        (y, z_lower, z_upper), n = result.multipliers, self.n_own
        return result._replace(x=result.x[:n], multipliers=Multipliers(y, z_lower[:n], z_upper[:n]))
