"""An outcome as the `SolverResults` of Pyomo's classic interface."""

from collections import UserDict
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

from pyomo.common.enums import ObjectiveSense
from pyomo.core.base.PyomoModel import ModelSolution, ModelSolutions
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import SolutionStatus, SolverResults
from pyomo.opt import SolverStatus as State
from pyomo.opt import TerminationCondition as Stop
from pyomo.opt.results import Solution as StoredSolution
from pyomo.opt.results.container import ListContainer, ScalarData

if TYPE_CHECKING:
    from pyomo_procopt.model.solution import Solution
    from pyomo_procopt.plugins.session import Outcome

_LIMIT = SolutionStatus.stoppedByLimit
_CONDITIONS = {
    "OPTIMAL": (State.ok, Stop.optimal, SolutionStatus.optimal),
    "ACCEPTABLE": (State.ok, Stop.optimal, SolutionStatus.optimal),
    "INFEASIBLE": (State.warning, Stop.infeasible, SolutionStatus.infeasible),
    "UNBOUNDED": (State.warning, Stop.unbounded, SolutionStatus.unbounded),
    "ITERATION_LIMIT": (State.warning, Stop.maxIterations, _LIMIT),
    "TIME_LIMIT": (State.warning, Stop.maxTimeLimit, _LIMIT),
    "CALLBACK": (State.aborted, Stop.userInterrupt, _LIMIT),
    "INTERRUPTED": (State.aborted, Stop.userInterrupt, _LIMIT),
    "STALLED": (State.warning, Stop.minStepLength, SolutionStatus.bestSoFar),
    "RESTORATION_FAILED": (State.warning, Stop.solverFailure, SolutionStatus.bestSoFar),
    "DIVERGED": (State.warning, Stop.solverFailure, SolutionStatus.bestSoFar),
    "UNDEFINED_AT_START": (State.error, Stop.error, SolutionStatus.error),
}
_SOLVER_FIELDS = (
    "Name", "Status", "Termination condition", "Message", "Termination message", "Id",
    "Iterations", "Time", "Wallclock time", "Timing",
)  # fmt: skip
_PROBLEM_FIELDS = ("Number of variables", "Number of constraints", "Sense")


def results_of(name: str, outcome: "Outcome", loaded: bool) -> SolverResults:
    state, stop, solution_status = _CONDITIONS[outcome.status.name]
    results = _copied(_blank())
    solver, problem = (dict.__getitem__(results, part)._list[0] for part in ("Solver", "Problem"))
    seconds, message = outcome.seconds.get("total", 0.0), outcome.message
    figures = outcome.status.value, outcome.iterations, seconds, seconds, outcome.seconds
    _fill(solver, (name, state, stop, message, message, *figures), _SOLVER_FIELDS)
    sense = ObjectiveSense(int(outcome.sense))
    _fill(problem, (outcome.n_variables, outcome.n_constraints, sense), _PROBLEM_FIELDS)
    for key, detail in outcome.details.items():
        setattr(solver, key, detail)
    reached, proven = ("Upper bound", "Lower bound")[:: int(outcome.sense)]
    if outcome.feasible:
        _fill(problem, (outcome.objective,), (reached,))
    if (bound := outcome.details.get("bound")) is not None:
        _fill(problem, (bound,), (proven,))
    if outcome.solution is not None and loaded:
        _remember(outcome.solution, solution_status, message)
    elif outcome.solution is not None:
        _store(outcome.solution, solution_status, results)
    return results


@cache
def _blank() -> SolverResults:
    """Building one takes as long as a small solve's linear algebra, so each result is a copy."""
    results = SolverResults()
    for part, fields in ((results.solver, _SOLVER_FIELDS), (results.problem, _PROBLEM_FIELDS)):
        entry = part.add()
        for field in fields:
            entry[field] = None
    results._smap_id = None
    return results


def _copied(container: Any) -> Any:
    copy = container.__class__.__new__(container.__class__)
    state = copy.__dict__
    state.update(container.__dict__)
    if isinstance(container, ListContainer):
        state["_list"] = [_copied(entry) for entry in container._list]
        return copy
    if "_sections" in state:
        state["_sections"], state["_descriptions"] = (
            [*state["_sections"]],
            {**state["_descriptions"]},
        )
    for key, entry in dict.items(container):
        if entry.__class__ is ScalarData:
            twin = ScalarData.__new__(ScalarData)
            twin.__dict__ = entry.__dict__.copy()
        else:
            twin = _copied(entry)
        dict.__setitem__(copy, key, twin)
    return copy


def _fill(container: Any, values: tuple[Any, ...], fields: tuple[str, ...]) -> None:
    for field, value in zip(fields, values, strict=True):
        entry = dict.__getitem__(container, field)
        entry.value, entry._active = value, True


class _Duals(UserDict[int, Any]):
    """In the form of Pyomo's history of solutions. Few ever read it, so it is built on demand."""

    def __init__(self, pairs: list[tuple[Any, float]]) -> None:
        self._pairs = pairs

    @cached_property
    def data(self) -> dict[int, Any]:  # type: ignore[override]
        return {id(row): (row, {"Dual": dual}) for row, dual in self._pairs}


def _remember(solution: "Solution", status: SolutionStatus, message: str) -> None:
    """`model.solutions.store_to(results)` writes out the model's values once per such entry."""
    if isinstance(history := solution.model.__dict__.get("solutions"), ModelSolutions):
        entry = ModelSolution()
        entry._metadata.update(status=status, message=message)
        if (duals := solution.requested_suffixes().get("dual")) is not None:
            entry._entry["constraint"] = _Duals(list(duals._dict.values()))
        history.solutions, history.index = [entry], 0


def _store(solution: "Solution", status: SolutionStatus, results: SolverResults) -> None:
    """In the form that `model.solutions.load_from(results)` takes."""
    stored, symbols = StoredSolution(), SymbolMap()
    stored.status, stored._cuid = status, False
    for k, (variable, number) in enumerate(solution.primals()):
        symbols.addSymbol(variable, f"v{k}")
        stored.variable[f"v{k}"] = {"Value": number}
    for name in solution.requested_suffixes():
        for k, (component, number) in enumerate(solution.suffix(name)):
            if name == "dual":
                symbols.addSymbol(component, f"c{k}")
                stored.constraint[f"c{k}"] = {"Dual": number}
            else:
                stored.variable[symbols.byObject[id(component)]][name] = number
    results.solution.insert(stored)
    results._smap = symbols
