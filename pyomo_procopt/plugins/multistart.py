"""The engine of procopt_multistart."""

import contextlib
from typing import Any

import numpy as np

from pyomo_procopt.methods.monitor import Row, Step
from pyomo_procopt.methods.result import Result, Status
from pyomo_procopt.model.problem import ModelProblem
from pyomo_procopt.model.solution import Solution
from pyomo_procopt.nlp.problem import Multipliers
from pyomo_procopt.plugins import engine
from pyomo_procopt.plugins.engine import Progress
from pyomo_procopt.plugins.inner import split_options
from pyomo_procopt.plugins.session import Outcome, Request, Session
from pyomo_procopt.report.table import Sizes
from pyomo_procopt.search.discrete import relaxed
from pyomo_procopt.search.ledger import Ledger
from pyomo_procopt.search.multistart import Multistart
from pyomo_procopt.search.options import MultistartOptions
from pyomo_procopt.search.starts import RAISED, Record

_SETTINGS = "solver", "starts", "seed", "sampling", "homotopy_solves", "distinct_tol"
_HEADER = "     done   start  way       iter       objective            best  optima  status"
_STOPS = {
    Status.TIME_LIMIT: "The time limit was reached.",
    Status.CALLBACK: "The callback stopped the search.",
    Status.INTERRUPTED: "The search was interrupted.",
}


def solve(model: Any, request: Request) -> Outcome:
    options, inner = split_options(MultistartOptions, request.options, (request.solver,))
    settings = inner.changed_options() | {name: getattr(options, name) for name in _SETTINGS}
    with Session(request, options) as session:
        try:
            with relaxed(model) if inner.name == "procopt_oa" else contextlib.nullcontext():
                problem = engine.pose(model, options)
            search = Multistart(problem, options, inner, settings)
        except KeyboardInterrupt:
            return Outcome(Status.INTERRUPTED, "The solve was interrupted while reading the model.")
        ledger = search.ledger

        def observe(record: Record) -> Any:
            session.row(_row(record, ledger, len(search.points)))
            return request.callback is not None and request.callback(
                _progress(problem, record, ledger)
            )

        session.begin(lambda: Sizes.of(problem))
        session.row(_HEADER)
        stop = search.run(session.deadline, observe)
        outcome = _outcome(problem, ledger, stop, len(search.points))
        outcome.message = " ".join([outcome.message, *search.notes])
        outcome.seconds.update(inner.seconds)
        return session.end(engine.measured(outcome, problem))


def _row(record: Record, ledger: Ledger, total: int) -> str:
    best = ledger.best.objective if ledger.best and ledger.best.feasible else None
    shown = ("" if number is None else f"{number:.8e}" for number in (record.objective, best))
    done = "" if record.by_homotopy else f"{len(ledger.records)}/{total}"
    return (
        f"{done:>9} {record.start:7d}  {'homotopy' if record.by_homotopy else 'cold':8} "
        f"{record.iterations:5d} {next(shown):>15} {next(shown):>15} {len(ledger.optima):7d}  "
        f"{_word(record.status)}"
    )


def _progress(problem: ModelProblem, record: Record, ledger: Ledger) -> Progress:
    """The best point so far."""
    best = ledger.best or record
    x = problem.x_start if best.vectors is None else best.vectors.x
    row = Row(len(ledger.records) - 1, False, ledger.cost(best), best.violation, np.nan, Step(), x)
    return Progress(problem, row)


def _outcome(problem: ModelProblem, ledger: Ledger, stop: Status | None, total: int) -> Outcome:
    best = ledger.best or Record(0, Status.INTERRUPTED, "")
    parts = [_STOPS[stop] if stop else best.message, *_tally(ledger, total), *_faults(ledger)]
    outcome = Outcome(stop or best.status, " ".join(parts))
    outcome.iterations = sum(record.iterations for record in ledger.records.values())
    outcome.objective, outcome.violation = best.objective, best.violation
    if best.vectors is not None:
        x, y, z_lower, z_upper = best.vectors
        own = np.zeros(len(problem.x_lower) - len(x))
        multipliers = Multipliers(y, np.append(z_lower, own), np.append(z_upper, own))
        outcome.solution = Solution(problem, Result(best.status, x, multipliers, best.iterations))
        outcome.feasible = best.feasible
    names = [variable.name for variable in problem.variables]
    outcome.details["optima"] = [
        {
            "objective": record.objective,
            "starts": starts,
            "values": dict(zip(names, record.vectors.x.tolist(), strict=True)),
        }
        for record, starts in ledger.ranked()
        if record.vectors is not None
    ]
    outcome.details["starts"] = [
        {
            "start": record.start,
            "by_homotopy": record.by_homotopy,
            "status": _word(record.status),
            "objective": record.objective,
            "iterations": record.iterations,
            "message": record.message,
        }
        for _, record in sorted(ledger.records.items())
    ]
    return outcome


def _tally(ledger: Ledger, total: int) -> list[str]:
    found, ended = len(ledger.optima), sum(map(len, ledger.optima.values()))
    if total == 1:
        return ["No start was sampled, so this is one local solve."]
    if not found:
        return [f"None of the {total} starts has led to an optimum."]
    parts = [
        f"{ended} of {total} starts led to {found} distinct local "
        f"{'optima' if found > 1 else 'optimum'}; a better one may exist."
    ]
    failure, best = ledger.best_failure, ledger.best
    if (
        failure
        and best
        and ledger.cost(failure) < ledger.cost(best) - 1e-4 * (1e-2 + abs(ledger.cost(best)))
    ):
        parts.append(f"Start {failure.start} failed at a better point, {failure.objective:.8g}.")
    return parts


def _faults(ledger: Ledger) -> list[str]:
    """A slip in the user's code must not pass for bad luck with the starts."""
    raised = [one for _, one in sorted(ledger.records.items()) if one.message.startswith(RAISED)]
    if not raised:
        return []
    first = raised[0].message.removeprefix(RAISED).rstrip(".")
    return [f"{len(raised)} of the attempts raised an exception, the first {first}."]


def _word(status: Status) -> str:
    return status.name.lower().replace("_", " ")
