"""The engine of procopt_oa."""

import dataclasses
import math
import time
from typing import Any

import numpy as np

from pyomo_procopt._timing import timed
from pyomo_procopt.methods import trivial
from pyomo_procopt.methods.monitor import Monitor, Row, Step
from pyomo_procopt.methods.result import Result, Status, Stopped
from pyomo_procopt.model.problem import ModelProblem
from pyomo_procopt.model.solution import Solution
from pyomo_procopt.nlp.problem import violations
from pyomo_procopt.plugins import engine
from pyomo_procopt.plugins.engine import Progress
from pyomo_procopt.plugins.inner import InnerSolver, split_options
from pyomo_procopt.plugins.registry import METHODS
from pyomo_procopt.plugins.session import Outcome, Request, Session
from pyomo_procopt.report.explain import contradiction, explain
from pyomo_procopt.report.table import Sizes
from pyomo_procopt.search.discrete import relaxed
from pyomo_procopt.search.options import OuterOptions
from pyomo_procopt.search.outer.method import Found, OuterApproximation

_HEADER = "round       objective            best           bound       gap  subproblem"
_STOPS = {
    Status.OPTIMAL: "Optimal Solution Found.",
    Status.ACCEPTABLE: "Solved To Acceptable Level: the acceptable tolerances hold, but not tol.",
    Status.ITERATION_LIMIT: "The limit on master problems was reached; raise max_rounds to go on.",
    Status.TIME_LIMIT: "The time limit was reached.",
    Status.CALLBACK: "The callback stopped the solve.",
    Status.INTERRUPTED: "The solve was interrupted.",
    Status.STALLED: "The gap cannot be closed; bound and scale the variables, or start anew.",
    Status.INFEASIBLE: "No assignment of the integers is feasible, if the model is convex.",
}


def solve(model: Any, request: Request) -> Outcome:
    barred = tuple(name for name, method in METHODS.items() if method.engine != engine.__name__)
    options, inner = split_options(OuterOptions, request.options, barred)
    session = Session(request, options)
    with relaxed(model) as integers:
        if not integers:
            return _continuous(model, request, inner, options)
    with session, np.errstate(all="ignore"):
        try:
            with relaxed(model):
                problem = engine.pose(model, options)
        except KeyboardInterrupt:
            return Outcome(Status.INTERRUPTED, "The solve was interrupted while reading the model.")
        session.begin(lambda: Sizes.of(problem))
        session.row(_HEADER)
        found = contradiction(problem, trivial.tolerance(options))
        outcome = Outcome(*found) if found else _search(problem, options, inner, session)
        outcome.seconds.update(inner.seconds)
        return session.end(engine.measured(outcome, problem))


def _continuous(model: Any, request: Request, inner: InnerSolver, options: OuterOptions) -> Outcome:
    """Without integer variables, the one subproblem is the model itself."""
    shared = {
        name: getattr(options, name) for name in ("max_wall_time", "print_level", "output_file")
    }
    outcome = engine.solve(model, request._replace(solver=inner.name, options=inner.given | shared))
    bound = outcome.objective if outcome.status.solved else None
    outcome.details |= {"bound": bound, "gap": None if bound is None else 0.0, "rounds": 0}
    return outcome


@timed("method")
def _search(
    problem: ModelProblem, options: OuterOptions, inner: InnerSolver, session: Session
) -> Outcome:
    began, callback = time.process_time(), session.request.callback

    def seconds_left() -> float:
        left = min(
            session.deadline - time.perf_counter(),
            began + options.max_cpu_time - time.process_time(),
        )
        if left <= 0:
            raise Stopped(Status.TIME_LIMIT)
        return left

    def local(view: Any) -> Result:
        limited = dataclasses.replace(inner.options, max_wall_time=seconds_left())
        method, monitor = METHODS[inner.name], Monitor(limited)
        return trivial.solve(view, limited) or engine.apply(method, view, limited, monitor)

    def observe(search: OuterApproximation, found: Found) -> Any:
        session.row(_row(search, found, problem.sense))
        result, objective, violation = search.best or found
        row = Row(search.rounds, False, objective, violation, math.nan, Step(), result.x)
        return callback is not None and callback(Progress(problem, row))

    integers = np.array([k for k, v in enumerate(problem.variables) if v.is_integer()], np.int64)
    search = OuterApproximation(problem, integers, options, local, seconds_left, observe)
    return _outcome(problem, search, search.run())


def _outcome(problem: ModelProblem, search: OuterApproximation, status: Status) -> Outcome:
    outcome = Outcome(status, "", iterations=search.iterations)
    outcome.details = {"bound": None, "gap": None, "rounds": search.rounds}
    if search.decisive is not None:  # its point may be fractional, so it is not loaded
        result = search.decisive.result
        outside = violations(problem.values(result.x)[1], problem.c_lower, problem.c_upper)
        outcome.message = explain(problem, result, outside)
        return outcome
    is_local = status.solved and not search.may_be_convex
    parts = ["The solution is optimal for its assignment." if is_local else _STOPS[status]]
    if search.best is not None:
        result, objective, outcome.violation = search.best
        outcome.solution, outcome.feasible = Solution(problem, result), True
        outcome.objective = problem.sense * objective
    elif status is not Status.INFEASIBLE:
        parts.append("No feasible assignment has been found.")
    if not search.may_be_convex:
        parts.append(
            "The model is not convex, so there is no bound: a better assignment may exist."
        )
    elif math.isfinite(search.bound):
        outcome.details["bound"] = bound = problem.sense * search.bound
        outcome.details["gap"] = gap = _gap(search)
        told = "" if gap is None else f" and the gap {gap:.2g}"
        parts.append(f"The bound is {bound:.8g}{told}; it holds for convex models only.")
    if search.failures:
        parts.append(f"The subproblems of {search.failures} assignments could not be solved.")
    outcome.message = " ".join(parts)
    return outcome


def _gap(search: OuterApproximation) -> float | None:
    if search.best is None or not (math.isfinite(search.bound) and search.may_be_convex):
        return None
    return (search.best.objective - search.bound) / max(1.0, abs(search.best.objective))


def _row(search: OuterApproximation, found: Found, sense: float) -> str:
    status, gap = found.result.status, _gap(search)
    numbers = (
        found.objective if status.solved else math.inf,
        (search.best.objective if search.best else math.inf),
        search.bound if search.may_be_convex else math.inf,
    )
    shown = " ".join(f"{sense * one:15.8e}" if math.isfinite(one) else " " * 15 for one in numbers)
    word = status.name.lower().replace("_", " ")
    return f"{search.rounds:5d} {shown} {'' if gap is None else f'{gap:.2e}':>9}  {word}"
