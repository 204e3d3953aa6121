"""Run a method on the presolved view of a problem, where that pays."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_procopt._arrays import Bools
from pyomo_procopt._timing import timed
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
    method: Method, problem: Posed, linear_rows: Bools, options: CommonOptions, monitor: Monitor
) -> Result:
    view = _view(problem, linear_rows, options)
    if view is None:
        return method(problem, options, monitor)
    observers = monitor.observers

    def tell(row: Row) -> bool:
        whole = row._replace(x=view.to_original(row.x))
        return any([observer(whole) for observer in observers])  # noqa: C419  (all must see it)

    monitor.observers = [tell] if observers else []
    result = method(view, options, monitor)
    x, multipliers = view.solution(
        result.x, result.multipliers, result.status is not Status.INFEASIBLE
    )
    return result._replace(x=x, multipliers=multipliers)


@timed("presolve")
def _view(problem: Posed, linear_rows: Bools, options: CommonOptions) -> Presolved | None:
    m, (rows, cols) = len(problem.c_lower), problem.jacobian_pattern
    least = 1 if options.presolve == "yes" else max(_LEAST_ROWS, _LEAST_SHARE * m)
    if options.presolve == "no" or m < least:
        return None
    lengths = np.bincount(rows, minlength=m)
    usable = linear_rows & (problem.c_lower == problem.c_upper) & (lengths >= 1) & (lengths <= 2)
    usable[rows[np.isin(cols, problem.definitions.cols)]] = False
    if np.count_nonzero(usable) < least:
        return None
    (_, c), (_, jacobian) = (
        problem.values(x := np.zeros_like(problem.x_start)),
        problem.derivatives(x),
    )
    usable[rows[~np.isfinite(jacobian) | (jacobian == 0)]] = False
    found = aliases.find(
        problem.jacobian_pattern,
        jacobian,
        problem.c_lower - c,
        usable & np.isfinite(c),
        problem.nonlinear,
    )
    if not (found.row < 0)[: len(x) - len(problem.definitions.cols)].any():
        return None
    view = Presolved(problem, found)
    chooses = np.count_nonzero(view.x_lower != view.x_upper) > len(view.definitions.cols)
    return (
        view
        if view.consistent and chooses and np.isfinite(view.values(view.x_start)[1]).all()
        else None
    )
