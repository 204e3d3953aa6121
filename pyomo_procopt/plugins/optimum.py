"""The optimum that a model holds, with the multipliers of its last solve and its active set."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from pyomo.core import value
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException
from pyomo.core.expr.visitor import replace_expressions

from pyomo_procopt._arrays import Floats
from pyomo_procopt.methods.iterate import Iterate, Point
from pyomo_procopt.methods.sensitivity import stiffness, with_faint_bounds
from pyomo_procopt.model.parametric import Parametric
from pyomo_procopt.model.problem import ModelProblem
from pyomo_procopt.nlp.problem import Multipliers, violations
from pyomo_procopt.nlp.scaling import unit_scaling
from pyomo_procopt.nlp.standard import StandardForm
from pyomo_procopt.plugins.engine import last_multipliers

_TOLERANCE = 1e-4  # of the conditions for optimality, relative to their terms


class Optimum:
    """`iterate` is in the standard form of the model with `parameters` as further variables."""

    def __init__(self, model: Any, parameters: list[Any]) -> None:
        self.solved = solved = ModelProblem(model)
        last, zeros = last_multipliers(solved), np.zeros(len(solved.x_start))
        if solved.has_no_objective and not last:  # the shortcut for square systems leaves none
            last = [Multipliers(np.zeros(len(solved.c_lower)), zeros, zeros)]
        if not last or not _is_optimal(solved, last[0]):
            raise ValueError(
                f"{model.name} does not hold the optimum of its last solve; solve it as it is now "
                "with procopt_ip, procopt_sqp or procopt_rsqp"
            )
        (y, z_lower, z_upper), x, n = last[0], solved.x_start, len(solved.variables)
        c, m = solved.values(x)[1], len(y) - len(solved.definitions.rows)
        at_upper = solved.c_upper - c < c - solved.c_lower
        with _unfixed_for_integrators(solved, parameters):
            self.problem = problem = Parametric(solved, parameters, at_upper)
            self.form = form = StandardForm(problem, unit_scaling(problem))
        self.columns = {id(one): k for k, one in enumerate(problem.variables)}
        self._own = np.array([self.columns[id(one)] for one in solved.variables], np.int64)
        rows, point = form.slack_rows, Point(form, form.with_slacks(form.x_start))
        y = np.append(y[:m], np.zeros(len(problem.definitions.rows)))
        self._at_upper = solved.x_upper[:n] - x[:n] < x[:n] - solved.x_lower[:n]
        self._at_upper |= (solved.x_upper == solved.x_lower)[:n] & (z_upper > z_lower)[:n]

        self._forces, self._gaps = np.zeros(len(point.x)), np.full(len(point.x), np.inf)
        self._forces[self._own] = (z_lower - z_upper)[:n]
        self._forces[form.n_own :] = -y[rows]
        self._gaps[self._own] = np.minimum(solved.x_upper - x, x - solved.x_lower)[:n]
        self._gaps[form.n_own :] = np.abs(point.x[form.n_own :])
        self.iterate = Iterate(point, Multipliers(y, self._forces, 0.0 * self._forces))
        self.springs = stiffness(np.abs(self._forces), self._gaps, point.x)
        self.pinned = self._own[(solved.x_lower == solved.x_upper)[:n]]
        self.springs[self.pinned] = 1e14
        known = [self.columns[id(one)] for one in parameters if id(one) in self.columns]
        self.parameter_columns = np.array(known, np.int64)
        self.springs = with_faint_bounds(
            self.iterate, self.parameter_columns, self.springs, self._forces, self._gaps
        )

    def anchors(self, parameter: Any) -> Floats:
        """How the parameter itself and the active bounds of variables move with it."""
        moves = np.zeros(len(self.springs))
        for k in self.springs[self._own].nonzero()[0]:
            variable = self.solved.variables[k]
            bound = variable.upper if self._at_upper[k] else variable.lower
            if hasattr(bound, "is_expression_type"):
                moves[self._own[k]] = slope_along(bound, [parameter], [1.0])
        if id(parameter) in self.columns:
            moves[self.columns[id(parameter)]] = 1.0
        return moves

    def degenerate(self, tangents: Floats) -> list[Any]:
        """What is at a bound without pressing on it, and would move."""
        forces, gaps, moves = np.abs(self._forces), self._gaps, np.abs(tangents).max(axis=0)
        touching = (gaps <= 1e-9) & (forces <= 1e-7)
        undecided = (gaps < 1e-3) & (1e-2 * gaps < forces) & (forces < 1e2 * gaps)
        # A barrier leaves trace fractions undecided too, but those hardly move.
        found = moves > np.select([touching, undecided], [1e-6, 1e-2], 1.0) * moves.max()
        variables, constraints = self.problem.variables, self.solved.constraints
        return [variables[k] for k in found[: len(variables)].nonzero()[0]] + [
            constraints[k] for k in self.form.slack_rows[found[self.form.n_own :]]
        ]


def slope_along(expression: Any, leaves: list[Any], rates: list[float]) -> float:
    """By central differences where Pyomo has no rule, as for tanh and Expr_if."""
    with contextlib.suppress(DifferentiationException):
        partials = differentiate(expression, wrt_list=leaves, mode="reverse_numeric")
        return float(np.dot(partials, rates))
    here, direction = np.array([value(leaf) for leaf in leaves], float), np.array(rates)
    if not (speed := np.abs(direction / (1e-3 + np.abs(here))).max(initial=0.0)):
        return 0.0

    def at(step: float) -> float:
        numbers = dict(zip(map(id, leaves), (here + step * direction).tolist(), strict=True))
        return float(value(replace_expressions(expression, numbers)))

    return float((at(1e-6 / speed) - at(-1e-6 / speed)) * speed / 2e-6)


def _is_optimal(problem: ModelProblem, multipliers: Multipliers) -> bool:
    x, (y, z_lower, z_upper) = problem.x_start, multipliers
    (gradient, jacobian), pattern = problem.derivatives(x), problem.jacobian_pattern
    c, sizes = problem.values(x)[1], pattern.times(np.abs(jacobian), np.abs(x), len(y))
    residual = gradient + pattern.transposed().times(jacobian, y, len(x)) - z_lower + z_upper
    terms = np.abs(gradient) + pattern.transposed().times(np.abs(jacobian), np.abs(y), len(x))
    gaps = np.where(y > 0, problem.c_upper - c, c - problem.c_lower)
    room = np.where(z_upper > z_lower, problem.x_upper - x, x - problem.x_lower)
    slack = np.append(np.minimum(gaps, np.abs(y)), np.minimum(room, np.abs(z_upper - z_lower)))
    return bool(
        not problem.unset.any()
        and (violations(c, problem.c_lower, problem.c_upper) <= _TOLERANCE + 1e-8 * sizes).all()
        and (np.abs(residual) <= _TOLERANCE * (1.0 + terms + 1e-3 * terms.max(initial=0.0))).all()
        and (slack <= 100 * _TOLERANCE * (1.0 + 1e-4 * np.append(sizes, np.abs(x)))).all()
    )


@contextlib.contextmanager
def _unfixed_for_integrators(solved: ModelProblem, parameters: list[Any]) -> Iterator[None]:
    """A shooting box differentiates in those of its inputs that are not fixed."""
    freed = []
    if solved.reading.boxes:
        from pyomo_procopt.model.grey_box import Staged

        if any(isinstance(box.model, Staged) for box in solved.reading.boxes):
            freed = parameters
    for one in freed:
        if not one.is_variable_type():
            raise ValueError(
                f"{one.name} is a Param, in which multiple shooting does not differentiate; make "
                "it a fixed Var"
            )
    try:
        for one in freed:
            one.fixed = False
        yield
    finally:
        for one in freed:
            one.fixed = True
