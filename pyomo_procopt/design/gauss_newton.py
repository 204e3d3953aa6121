"""The generalised Gauss-Newton method: Janka (2015), section 1.3.3.

It is SQP with J1' J1 for the Hessian. The residuals are variables here, so that matrix is the
Hessian of the objective alone, and the filter SQP takes the Gauss-Newton steps.
"""

import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Objective, quicksum, value
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt.design.errors import DesignError
from pyomo_procopt.design.least_squares import LeastSquares
from pyomo_procopt.design.statistics import Information
from pyomo_procopt.linalg.sparse import Pattern
from pyomo_procopt.methods.monitor import Monitor
from pyomo_procopt.methods.options import parse
from pyomo_procopt.methods.result import Status
from pyomo_procopt.methods.sqp import solver
from pyomo_procopt.methods.sqp.options import SQPOptions
from pyomo_procopt.model.problem import ModelProblem
from pyomo_procopt.model.start import choose_start
from pyomo_procopt.nlp.problem import Scaling
from pyomo_procopt.report.table import Table

_DEFAULTS = {"max_iter": 200, "second_try": False, "nlp_scaling_method": "user-scaling"}
_MOST_REWEIGHTINGS = 30
_SETTLED = 1e-5  # the relative change of a sigma


class Outcome(NamedTuple):
    status: Status
    iterations: int
    notes: list[str]


class _Problem(ModelProblem):
    """Without the curvature of the constraints."""

    def __init__(self, fit: LeastSquares) -> None:
        super().__init__(fit.model)
        self._column = {id(variable): k for k, variable in enumerate(self.variables)}
        self.residuals = self.columns([residual for residual, _ in fit.residuals])

    def columns(self, variables: list[Any]) -> Ints:
        """-1 for a variable that nothing uses."""
        return np.array([self._column.get(id(variable), -1) for variable in variables], np.int64)

    @property
    def hessian_pattern(self) -> Pattern:
        return Pattern(self.residuals, self.residuals)

    def hessian(self, x: Floats, objective_weight: float, y: Floats) -> Floats:
        return np.full(len(self.residuals), objective_weight)

    def jacobian(self) -> csr_array:
        shape = len(self.c_lower), len(self.x_start)
        return csr_array((self.derivatives(self.x_start)[1], self.jacobian_pattern), shape)


class GaussNewton:
    def __init__(self, fit: LeastSquares, options: Mapping[str, Any], tee: bool) -> None:
        self._fit, self._tee = fit, tee
        self._options = parse(SQPOptions, {**_DEFAULTS, **options, "hessian": "exact"})
        self._monitor = Monitor(self._options)
        fit.model.theta.unfix()
        fit.model.objective = Objective(expr=quicksum(0.5 * r**2 for r, _ in fit.residuals))

    def solve(self) -> Outcome:
        """First from the data, where states were measured, and else from the simulation."""
        fit, monitor = self._fit, self._monitor
        variables = fit.theta + list(fit.model.y.values())
        simulated = [variable.value for variable in variables]
        if all(variable.value is not None for variable in variables) or not fit.seen:
            fit.reweight()
        for variable, measured in fit.seen:
            variable.set_value(measured)
        status = self._reweighted()
        if fit.seen and not status.solved and status.value // 100 != 4:
            monitor.note("The start from the data failed, so the fit started from a simulation.")
            for variable, number in zip(variables, simulated, strict=True):
                variable.set_value(number, skip_validation=True)
            status = self._reweighted()
        return Outcome(status, monitor.iterations, monitor.notes)

    def linearise(self, scales: Floats) -> Information:
        """The Jacobians in the scaled parameters alone, as in eq. 3.14."""
        problem = _Problem(self._fit)
        jacobian, theta = problem.jacobian(), problem.columns(self._fit.theta)
        kinds = [c.parent_component() is self._fit.model.restriction for c in problem.constraints]
        restricts = np.append(kinds, np.zeros(jacobian.shape[0] - len(kinds))).astype(bool)
        slopes = np.zeros((jacobian.shape[1], len(theta)))
        slopes[theta[theta >= 0], theta >= 0] = scales[theta >= 0]
        inner, rows = np.setdiff1d(np.arange(len(slopes)), theta), jacobian[~restricts]
        try:
            slopes[inner] = splu(rows[:, inner].tocsc()).solve(-(rows @ slopes))
        except RuntimeError:
            slopes[:] = np.nan
        if not np.isfinite(slopes).all():
            raise DesignError(
                "the model's equations are singular or undefined where the fit ended; start from "
                "other parameter values, or give them bounds"
            )
        residuals = slopes[problem.residuals]
        equalities = restricts & (problem.c_lower == problem.c_upper)
        return Information(residuals.T @ residuals, jacobian[equalities] @ slopes)

    def limits_reached(self, names: list[str]) -> list[str]:
        """The parameters that are at a bound, and the inequalities that are active."""
        fit = self._fit
        rows = zip(fit.restriction_names, fit.model.restriction.values(), strict=True)
        levels = [(name, p.value, p.bounds) for name, p in zip(names, fit.theta, strict=True)]
        levels += [(name, value(c.body), (c.lb, c.ub)) for name, c in rows if not c.equality]
        return [
            name
            for name, level, bounds in levels
            if any(b is not None and abs(level - b) <= 1e-7 * abs(b) + 1e-30 for b in bounds)
        ]

    def _reweighted(self) -> Status:
        """A sigma that depends on the solution is held in each solve, and then updated."""
        for _ in range(_MOST_REWEIGHTINGS):
            if not (status := self._run()).solved or self._fit.reweight() < _SETTLED:
                return status
        self._monitor.note("The sigmas did not settle; make them depend less on the solution.")
        return Status.STALLED

    def _run(self) -> Status:
        for residual, expression in self._fit.residuals:
            residual.set_value(value(expression, exception=False) or 0.0, skip_validation=True)
        with np.errstate(all="ignore"):
            problem = _Problem(self._fit)
            choose_start(problem)
            problem.scaling = self._scaling(problem)
            self._monitor.observers = [Table([sys.stdout], 1.0, True)] * self._tee
            result = solver.solve(problem, self._options, self._monitor)
        if result.status is Status.UNDEFINED_AT_START:
            for failure in filter(None, (box.failure for box in problem.reading.boxes)):
                self._monitor.note(failure)
        for variable, number in zip(problem.variables, result.x.tolist(), strict=False):
            variable.set_value(number, skip_validation=True)
        return result.status

    def _scaling(self, problem: _Problem) -> Scaling:
        """Each variable by the largest value of its kind, and each row by its largest term."""
        sizes, start = np.ones(len(problem.x_start)), np.abs(problem.x_start)
        for family in self._fit.families + [[parameter] for parameter in self._fit.theta]:
            columns = (columns := problem.columns(family))[columns >= 0]
            if (largest := start[columns].max(initial=0.0)) > 1e-30:
                sizes[columns] = largest
        terms = abs(problem.jacobian() * sizes).max(axis=1).toarray().ravel()
        return Scaling(1.0, 1 / sizes, 1 / np.where((terms > 0) & (terms < np.inf), terms, 1.0))
