"""Why a solve stopped, in the model's own names, with what to try."""

from collections.abc import Iterable

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt._wording import listed
from pyomo_procopt.methods.divergence import FIRST_PROBE
from pyomo_procopt.methods.iterate import ROUNDING, Point
from pyomo_procopt.methods.result import Result, Status
from pyomo_procopt.model.problem import ModelProblem
from pyomo_procopt.nlp.problem import has_room, violations
from pyomo_procopt.report.undefined import locate

OPTIMAL = "Optimal Solution Found."
_NEGLIGIBLE = 1e-6  # a violation that a message does not mention
_DIAGNOSE = "pyomo_procopt.diagnose(model) looks for the cause."
_TRY = f"Try another start, tighter bounds or scaling factors. {_DIAGNOSE}"
_STOPS = {
    Status.ITERATION_LIMIT: ("Maximum Number of Iterations Exceeded.", "Raise max_iter to go on."),
    Status.TIME_LIMIT: ("The time limit was reached.", "Raise it to go on."),
    Status.CALLBACK: ("The callback stopped the solve.", ""),
    Status.INTERRUPTED: ("The solve was interrupted.", ""),
    Status.STALLED: (
        "No step makes progress, and the point is not optimal within the tolerance.",
        "Look for a 0/0, an infinite slope (x**0.6 at 0) or a degenerate constraint there, a kink "
        "(option smoothing) or a noisy function (option noise_level); else add scaling factors or "
        "raise tol.",
    ),
    Status.RESTORATION_FAILED: ("Restoration Failed: no less infeasible point was found.", _TRY),
    Status.DIVERGED: ("The iterates diverge without becoming feasible.", _TRY),
}


def contradiction(problem: ModelProblem, tolerance: float) -> tuple[Status, str] | None:
    """What makes the model infeasible, or undefined, whatever its variables do."""
    everything, lower, upper = problem.reading.constraints, problem.all_lower, problem.all_upper
    roomy = has_room(lower, upper) and has_room(problem.x_lower, problem.x_upper)
    if roomy and not np.count_nonzero(problem.is_constant):
        return None
    bodies, bounded = problem.constant_bodies, (lower != -np.inf) | (upper != np.inf)
    constant = problem.is_constant & bounded
    if np.isnan(lower).any() or np.isnan(upper).any() or not np.isfinite(bodies[constant]).all():
        return Status.UNDEFINED_AT_START, locate(problem, problem.x_start)
    for members, least, most in (
        (problem.variables, problem.x_lower, problem.x_upper),
        (everything, lower, upper),
    ):
        if len(crossed := ((least > most) | (least == np.inf) | (most == -np.inf)).nonzero()[0]):
            names = listed(f"{members[k].name} ({least[k]:g} to {most[k]:g})" for k in crossed)
            return Status.INFEASIBLE, f"No value lies between the bounds of {names}. Correct them."
    outside = np.where(constant, violations(bodies, lower, upper), 0.0)
    if len(violated := _largest(outside, tolerance * np.maximum(1.0, 1e-6 * np.abs(bodies)))):
        names = listed(f"{everything[k].name} (by {outside[k]:.3g})" for k in violated)
        return Status.INFEASIBLE, (
            f"The fixed variables and parameters alone violate {names}. Change them, unfix a "
            "variable, or deactivate the constraint."
        )
    return None


def explain(problem: ModelProblem, result: Result, outside: Floats) -> str:
    """`outside` has each row's violation at the result."""
    match result.status:
        case Status.OPTIMAL:
            parts = [OPTIMAL]
        case Status.ACCEPTABLE:
            parts = ["Solved To Acceptable Level: the acceptable tolerances hold, but not tol."]
        case Status.UNDEFINED_AT_START:
            parts = [locate(problem, result.x) + "."]
        case Status.INFEASIBLE:
            parts = _conflict(problem, result, outside)
        case Status.UNBOUNDED:
            direction = "falls" if problem.sense > 0 else "rises"
            parts = [
                f"The problem is unbounded: the objective {direction} without limit along",
                f"{_runaways(problem, result)}. Bound them, or add the missing constraint.",
            ]
        case _:
            cause, remedy = _STOPS[result.status]
            if result.status is Status.ITERATION_LIMIT and outside.max(initial=0.0) > 1e-2:
                remedy += f" If the violation stays, {_DIAGNOSE}"
            if result.status is Status.DIVERGED and np.abs(result.x).max() > FIRST_PROBE:
                remedy = f"If the model is unbounded, bound {_runaways(problem, result)}. {remedy}"
            if result.status is Status.STALLED and _only_rounding(problem, result, outside):
                remedy = (
                    "That is the rounding error of such large terms: divide these constraints by "
                    "the size of their terms, or raise constr_viol_tol."
                )
            parts = [cause, *_state(problem, result, outside), remedy]
    return " ".join(filter(None, [*parts, *result.notes]))


def _only_rounding(problem: ModelProblem, result: Result, outside: Floats) -> bool:
    violated = outside > _NEGLIGIBLE
    errors = ROUNDING * Point(problem, result.x).row_sizes()
    return bool(violated.any() and (outside <= errors)[violated].all())


def _state(problem: ModelProblem, result: Result, outside: Floats) -> list[str]:
    if len(violated := _largest(outside, _NEGLIGIBLE)):
        return [f"The best point so far violates {_rows(problem, violated, outside)}."]
    y, z_lower, z_upper = result.multipliers
    gradient, jacobian = problem.derivatives(result.x)
    forces = problem.jacobian_pattern.transposed().times(jacobian, y, len(gradient))
    residual = np.abs(gradient + forces - z_lower + z_upper)[: len(problem.variables)]
    names = listed(
        problem.variables[k].name for k in _largest(residual, 0.1 * residual.max(initial=0))
    )
    return [
        "The best point so far is feasible"
        + (f", and least stationary in {names}." if names else ".")
    ]


def _conflict(problem: ModelProblem, result: Result, outside: Floats) -> list[str]:
    """At a point of least violation, the multipliers tell which rows and bounds hold it there."""
    y, z_lower, z_upper = result.multipliers
    pattern, jacobian = problem.jacobian_pattern, np.nan_to_num(problem.derivatives(result.x)[1])
    is_violated = outside > max(1e-6 * outside.max(), 1e-9)
    force = np.abs(y) * pattern.row_maxima(jacobian, len(y))
    threshold = 1e-4 * max(
        force.max(), np.abs(y[is_violated]).min(initial=np.inf) if is_violated.any() else 0.0
    )
    parts = [
        "Converged to a point of local infeasibility, which violates",
        _rows(problem, _largest(outside * is_violated, 0.0), outside) + ".",
    ]
    others = _largest(force * ~is_violated, threshold)
    others.sort(key=lambda row: problem.c_lower[row] == problem.c_upper[row])  # limits come first
    opposing = listed(filter(None, map(problem.row_name, others)))
    if opposing:
        parts.append(f"In conflict with that: {opposing}.")
    pull = (z_lower - z_upper)[: len(problem.variables)]
    if len(held := _largest(np.abs(pull), threshold)):
        sides = (
            f"{problem.variables[k].name} ({'lower' if pull[k] > 0 else 'upper'})" for k in held
        )
        parts.append(f"Bounds in the way: {listed(sides)}.")
    return [*parts, f"Relax one of these, or try another start. {_DIAGNOSE}"]


def _runaways(problem: ModelProblem, result: Result) -> str:
    size = np.abs(result.x - problem.x_start)[: len(problem.variables)]
    return listed(
        f"{problem.variables[k].name} ({result.x[k]:.3g})"
        for k in _largest(size, 1e-6 * size.max())
    )


def _rows(problem: ModelProblem, rows: Iterable[int], outside: Floats) -> str:
    return listed(f"{name} (by {outside[k]:.3g})" for k in rows if (name := problem.row_name(k)))


def _largest(sizes: Floats, threshold: Floats | float) -> list[int]:
    """The places of the sizes beyond the threshold, largest first."""
    places = (sizes > threshold).nonzero()[0]
    return places[np.argsort(-sizes[places], kind="stable")].tolist()
