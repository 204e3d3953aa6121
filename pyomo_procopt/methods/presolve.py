"""Run a method on the presolved view of a problem, where that pays or freezes a variable."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_procopt._arrays import Bools
from pyomo_procopt._timing import timed
from pyomo_procopt.methods import trivial
from pyomo_procopt.methods.iterate import Point
from pyomo_procopt.methods.monitor import Monitor, Row
from pyomo_procopt.methods.options import CommonOptions
from pyomo_procopt.methods.result import Result, Status
from pyomo_procopt.nlp import aliases
from pyomo_procopt.nlp.presolved import Presolved
from pyomo_procopt.nlp.problem import Posed

#: With fewer rows to remove, or a smaller share of them, presolving costs more than it saves.
_LEAST_ROWS, _LEAST_SHARE = 200, 0.2

Method = Callable[[Posed, Any, Monitor], Result]


def solve(
    method: Method,
    problem: Posed,
    linear_rows: Bools,
    options: CommonOptions,
    monitor: Monitor,
    black_boxes: bool = False,
) -> Result:
    """Black boxes must not be called far from the start, so with them it only freezes."""
    view = None if options.presolve == "no" else _view(problem, linear_rows, options, black_boxes)
    if view is None:
        return method(problem, options, monitor)
    observers = monitor.observers

    def tell(row: Row) -> bool:
        whole = row._replace(x=view.to_original(row.x))
        return any([observer(whole) for observer in observers])  # noqa: C419  (all must see it)

    monitor.observers = [tell] if observers else []
    result = trivial.solve(view, options) or method(view, options, monitor)
    monitor.observers = observers
    x, multipliers = view.solution(
        result.x, result.multipliers, result.status is not Status.INFEASIBLE
    )
    return result._replace(x=x, multipliers=multipliers)


@timed("presolve")
def _view(
    problem: Posed, linear_rows: Bools, options: CommonOptions, black_boxes: bool
) -> Presolved | None:
    equations = linear_rows & (problem.c_lower == problem.c_upper)
    ties, idle = problem.workspace.keep(
        "ties", lambda: _ties(problem, equations), equations.tobytes()
    )
    least = 1 if options.presolve == "yes" else max(_LEAST_ROWS, _LEAST_SHARE * len(ties))
    if not black_boxes and np.count_nonzero(ties) >= least:
        if view := _without(problem, ties):
            return view
    view = _without(problem, idle) if np.count_nonzero(idle) else None
    return view if view and view.frozen.any() else None


def _ties(problem: Posed, equations: Bools) -> tuple[Bools, Bools]:
    """The linear equations in one or two variables, and those of them that nothing else touches."""
    rows, cols = problem.jacobian_pattern
    lengths = np.bincount(rows, minlength=len(equations))
    ties = equations & (lengths >= 1) & (lengths <= 2)
    if len(problem.definitions.cols):
        ties[rows[np.isin(cols, problem.definitions.cols)]] = False
    idle = ties.copy()
    if ties.any():
        busy = problem.nonlinear.copy()
        busy[cols[~(ties & (lengths == 2))[rows]]] = True
        idle[rows[busy[cols]]] = False
    return ties, idle


def _without(problem: Posed, ties: Bools) -> Presolved | None:
    """None if that leaves no variable, if bounds cross, or if the new start is undefined."""
    pattern, x = problem.jacobian_pattern, problem.x_start.copy()
    x[pattern.cols[ties[pattern.rows]]] = 0.0  # so that the constant terms come out exactly
    (_, c), (gradient, jacobian) = problem.values(x), problem.derivatives(x)
    usable = ties & np.isfinite(c)
    usable[pattern.rows[~np.isfinite(jacobian) | (jacobian == 0)]] = False
    rank = 2 * problem.nonlinear + ~getattr(problem, "unset", np.False_)
    equations = pattern, jacobian, problem.c_lower - c, usable
    found = aliases.find(*equations, rank)
    if np.count_nonzero(found.row < 0) == len(problem.definitions.cols):
        return None
    view = Presolved(problem, found, aliases.implied(found, *equations))
    if not view.consistent:
        return None
    view.freeze(problem.nonlinear | (gradient != 0))
    start = Point(view, view.x_start)
    return view if start.defined and start.differentiable else None
