"""Hands a problem in standard form to Ipopt, and checks what comes back."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.linalg.sparse import Pattern
from pyomo_procopt.methods.ipopt.options import IpoptOptions
from pyomo_procopt.methods.iterate import Iterate, Point
from pyomo_procopt.methods.monitor import Monitor, Step
from pyomo_procopt.methods.result import Result, Status
from pyomo_procopt.methods.termination import Termination, standard_form
from pyomo_procopt.nlp.problem import Multipliers, Posed, pushed_inside

try:
    import cyipopt
except ImportError as error:
    raise ImportError(
        "procopt_cyipopt needs cyipopt, which builds against an installed Ipopt: install the extra "
        "`cyipopt`, or use procopt_ip"
    ) from error

_SHARED = (
    "tol", "acceptable_tol", "acceptable_iter", "acceptable_obj_change_tol",
    "diverging_iterates_tol",
)  # fmt: skip
_ONLY_FOR_AMPL = ("halt_on_ampl_error", "outlev", "wantsol")
_WHOLE = re.compile(r".*(iters?|_soc|steps|level|trigger|resets|history|skipping|index|_iter_max)$")
_BY_CODE = {2: Status.INFEASIBLE, 4: Status.DIVERGED, -2: Status.RESTORATION_FAILED}
_TOO_FEW_VARIABLES = -10


def solve(problem: Posed, options: IpoptOptions, monitor: Monitor) -> Result:
    termination = Termination(standard_form(problem, options), options, monitor)
    return termination.run(lambda: _run(termination, options, problem.multipliers_start))


def _run(termination: Termination, options: IpoptOptions, warm: Multipliers | None) -> Status:
    form = termination.form
    lower, upper = form.x_lower, form.x_upper
    start = Point(form, form.with_slacks(pushed_inside(form.x_start, lower, upper, 1e-2, 1e-2)))
    if not (start.defined and start.differentiable):
        form.x_start = np.nan_to_num(start.x)
        return Status.UNDEFINED_AT_START
    settings = _settings(termination, options, warm is not None)
    callbacks = _Callbacks(termination, start, settings.get("hessian_approximation") is None)
    ipopt = cyipopt.Problem(
        len(lower), len(start.c), callbacks, lower, upper, form.c_lower, form.c_upper
    )
    for name, value in settings.items():
        _set(ipopt, name, value)
    given = () if warm is None else form.multipliers_from_original(warm)
    x = form.with_slacks(form.x_start)
    x, info = ipopt.solve(np.where(np.isfinite(x), x, start.x), *given)
    if callbacks.ended is not None:
        raise callbacks.ended
    if callbacks.verdict is not None:
        return callbacks.verdict
    if info["status"] == _TOO_FEW_VARIABLES:
        raise ValueError("Ipopt takes no more equations than free variables; use procopt_ip")
    multipliers = Multipliers(info["mult_g"], info["mult_x_L"], info["mult_x_U"])
    if info["status"] in (0, 1, 2, 6):
        termination.latest = x, multipliers
    if info["status"] in (0, 1, 6):
        return termination.confirm(Iterate(Point(form, x), multipliers))
    termination.monitor.note(f"Ipopt says: {info['status_msg'].decode()}")
    return _BY_CODE.get(info["status"], Status.STALLED)


def _settings(termination: Termination, options: IpoptOptions, warm: bool) -> dict[str, Any]:
    """Scaling, limits and printing stay with us, so that they are the same as for any solver."""
    scaling = termination.form.scaling
    settings = {name: getattr(options, name) for name in _SHARED}
    settings |= {"sb": "yes", "print_level": 0, "nlp_scaling_method": "none", "max_iter": 2**30}
    settings |= {"bound_relax_factor": 0.0, "warm_start_init_point": "yes" if warm else "no"}
    settings["constr_viol_tol"] = options.constr_viol_tol * scaling.c.min(initial=1.0)
    settings["compl_inf_tol"] = options.compl_inf_tol * scaling.objective
    settings["dual_inf_tol"] = options.dual_inf_tol * scaling.objective
    settings |= {k: v for k, v in options.forwarded.items() if k not in _ONLY_FOR_AMPL}
    if settings.get("hessian_approximation") == "exact":
        del settings["hessian_approximation"]
    if termination.form.opaque_blocks and "hessian_approximation" not in settings:
        termination.monitor.note("Second derivatives are missing, so L-BFGS was used.")
        settings["hessian_approximation"] = "limited-memory"
    return settings


def _set(ipopt: Any, name: str, value: Any) -> None:
    """Ipopt insists on each option's type, and a number may have come as text."""
    try:
        number = float(value)
        typed = [int(number), number] if number.is_integer() else [number]
    except ValueError:
        typed = [value]
    for candidate in typed if _WHOLE.match(name) else typed[::-1]:
        try:
            ipopt.add_option(name, candidate)
            return
        except TypeError:
            continue
    raise ValueError(f"this Ipopt does not take the option {name}={value!r}; correct or remove it")


class _Callbacks:
    """An exception cannot pass through Ipopt, so it waits in `ended` until Ipopt has stopped."""

    def __init__(self, termination: Termination, start: Point, exact: bool) -> None:
        self._termination, self._form = termination, termination.form
        self._point = self._iterate = start
        self._pattern = self._form.hessian_pattern if exact else Pattern.empty()
        self.ended: BaseException | None = None
        self.verdict: Status | None = None

    def objective(self, x: Floats) -> float:
        return self._at(x).f

    def constraints(self, x: Floats) -> Floats:
        return self._at(x).c

    def gradient(self, x: Floats) -> Floats:
        self._iterate = self._at(x, derivatives=True)  # asked for at accepted points only
        return self._iterate.derivatives[0]

    def jacobian(self, x: Floats) -> Floats:
        self._iterate = self._at(x, derivatives=True)
        return self._iterate.derivatives[1]

    def jacobianstructure(self) -> Pattern:
        return self._form.jacobian_pattern

    def hessian(self, x: Floats, y: Floats, objective_weight: float) -> Floats:
        entries = np.zeros(len(self._pattern.rows))
        with self._deferring():
            entries = self._form.hessian(x, objective_weight, y)
        return np.nan_to_num(entries, posinf=0.0, neginf=0.0)

    def hessianstructure(self) -> Pattern:
        return self._pattern

    def intermediate(self, restoring: int, count: int, *figures: Any) -> bool:
        _, _, dual, mu, size, shift, alpha_dual, alpha_primal, trials = figures
        step = Step(mu, size, shift, alpha_dual, alpha_primal, " ", trials)
        with self._deferring():
            if self.ended is None:
                self.verdict = self._termination.follow(self._iterate, dual, step, bool(restoring))
        return self.ended is None and self.verdict is None

    @contextmanager
    def _deferring(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:  # noqa: BLE001  (`_run` raises it again)
            self.ended = self.ended or error

    def _at(self, x: Floats, derivatives: bool = False) -> Point:
        with self._deferring():
            if self.ended is None and (x != self._point.x).any():
                self._point = Point(self._form, x.copy())
            if (
                self.ended is None
                and self._point.defined
                and (not derivatives or self._point.differentiable)
            ):
                return self._point
        raise cyipopt.CyIpoptEvaluationError
