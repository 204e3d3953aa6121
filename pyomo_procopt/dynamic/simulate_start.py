"""Initial values from a model's initial conditions, and their derivatives."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, ConstraintList, VarList, value
from scipy.sparse import csc_matrix
from scipy.sparse.linalg import splu

from pyomo_procopt._arrays import Floats
from pyomo_procopt._wording import listed
from pyomo_procopt.dynamic.dae import Dae
from pyomo_procopt.dynamic.errors import DaeError
from pyomo_procopt.dynamic.expressions import is_integral, leaves, substitute
from pyomo_procopt.dynamic.matching import Matching
from pyomo_procopt.dynamic.simulate_flow import Flow, IntegrationError, level, limits
from pyomo_procopt.dynamic.timeline import Timeline
from pyomo_procopt.integrate.integrator import Integrator
from pyomo_procopt.methods.ip import solver
from pyomo_procopt.methods.ip.options import InteriorPointOptions
from pyomo_procopt.methods.monitor import Monitor
from pyomo_procopt.model.problem import ModelProblem
from pyomo_procopt.model.start import choose_start
from pyomo_procopt.nlp.problem import violations

logger = logging.getLogger(__name__)


class Start:
    """The equations at the first time, with the initial conditions and those without a time.

    They determine rates and algebraic variables first, then states, then free parameters. What is
    left over keeps its present value. `levels` has the values of the input symbols, by ``id``.
    """

    def __init__(
        self, dae: Dae, flow: Flow, timeline: Timeline, levels: Mapping[int, float]
    ) -> None:
        self._dae, self._flow, self._timeline = dae, flow, timeline
        self._first = first = dae.wrt.first()
        #: The model's variable behind each symbol, and the other way round, by ``id``.
        self._member: dict[int, Any] = {}
        self._symbol: dict[int, Any] = {}
        pairs = [(one.key, one.symbol) for one in (*dae.states, *dae.algebraics, *dae.controls)]
        for key, symbol in pairs + [(state.rate_key, state.rate) for state in dae.states]:
            series = timeline.variables.get(key)
            member = series.members.get(first) if series else None
            if member is not None and self._symbol.setdefault(id(member), symbol) is symbol:
                self._member[id(symbol)] = member
        self._known = {**levels, id(dae.time): first}
        self._given = set(self._known)
        self._conditions = [c for c in dae.initial + dae.conditions if self._is_initial(c)]
        self._problem: Any = None
        #: The states that no initial condition determines.
        self.open_states: list[str] = []
        if self._conditions or not all(self._own(state.symbol).fixed for state in dae.states):
            self._solve()

    def value(self, leaf: Any) -> float:
        known = self._known.get(id(leaf))
        return level(self._own(leaf)) if known is None else known

    def warn_of_unmet(self) -> None:
        """Name the conditions on the first time that are too many, and that the start breaks."""

        def number(leaf: Any) -> Any:
            return self.value(self._symbol.get(id(leaf), leaf)) if leaf.is_variable_type() else leaf

        unmet = []
        for condition in self._dae.initial:
            if condition.equality:
                sides = [substitute(side, number, {}) for side in condition.expr.args]
                left, right = (value(side, exception=False) or 0.0 for side in sides)
                if abs(left - right) > 1e-6 * max(1.0, abs(left), abs(right)):
                    unmet.append(condition.name)
        if unmet:
            logger.warning(
                "the simulation ignores %s, which conflicts with a fixed value, a control or "
                "another initial condition; unfix the variable, or deactivate a constraint",
                listed(unmet),
            )

    def load(self, integrator: Integrator) -> None:
        """Give the first interval its states and a consistent guess. Its inputs are in place."""
        self._load(integrator)
        if self._problem is None:
            count = len(self._flow.x)
            lower, upper = limits([self._own(symbol) for symbol in self._flow.v[count:]])
            settled = integrator.settle()
            found = integrator.guesses[0, count:]
            loose = lower != upper
            if settled and (violations(found, lower, upper)[loose] <= 1e-6).all():
                return
            try:
                self._solve()
            except IntegrationError:
                return  # the integrator has the last word, and names the cause
            self._load(integrator)

    def slopes(self, parameters: Sequence[Any]) -> dict[int, Floats]:
        """The derivatives of all that is determined here, and of the parameters, by ``id``."""
        if self._problem is None:
            self._solve()
        parameters = [self._symbol.get(id(one), one) for one in parameters]
        found = dict(zip(map(id, parameters), np.eye(len(parameters)), strict=True))
        model, twins, unknowns = self._problem
        for key in found.keys() & twins.keys():
            twins[key].unfix()
        problem = ModelProblem(model)
        column = {id(twin): k for k, twin in enumerate(problem.variables)}
        shape = len(problem.c_lower), len(problem.x_lower)
        jacobian = csc_matrix(
            (problem.derivatives(problem.x_start)[1], problem.jacobian_pattern), shape
        )
        forcing = np.zeros((shape[1], len(parameters)))
        for key, unit in found.items():
            if id(twins.get(key)) in column:
                forcing[column[id(twins[key])]] = unit
        inner = [column[id(twins[key])] for key in unknowns] + list(range(len(column), shape[1]))
        try:
            slopes = splu(jacobian[:, inner]).solve(-(jacobian @ forcing))
        except RuntimeError:
            raise IntegrationError(
                "the initial conditions are singular, so the start has no derivative; fix the "
                "initial states"
            ) from None
        return found | dict(zip(unknowns, slopes, strict=False))

    def determines(self, leaf: Any) -> bool:
        return (
            self._problem is not None and id(self._symbol.get(id(leaf), leaf)) in self._problem[2]
        )

    def _own(self, leaf: Any) -> Any:
        return self._member.get(id(leaf), leaf)

    def _load(self, integrator: Integrator) -> None:
        integrator.states[0] = [self.value(symbol) for symbol in self._flow.x]
        integrator.guesses[0] = [self.value(symbol) for symbol in self._flow.v]
        for k in np.isnan(integrator.states[0]).nonzero()[0]:
            raise DaeError(f"{self._own(self._flow.x[k]).name} is fixed but has no value; give one")

    def _is_initial(self, constraint: Any) -> bool:
        if not constraint.equality:
            return False
        place, time, movable = self._timeline.place, self._dae.wrt, False
        for leaf in leaves(constraint.expr, time):
            if is_integral(leaf, time):
                return False
            if leaf.is_variable_type() and not leaf.fixed:
                if id(leaf) in place and place[id(leaf)][1] != self._first:
                    return False
                movable = True
        return movable

    def _solve(self) -> None:
        model, twins, sources = ConcreteModel(), dict[int, Any](), dict[int, Any]()
        model.y, model.rows = VarList(), ConstraintList()

        def twin(leaf: Any) -> Any:
            leaf = self._symbol.get(id(leaf), leaf)
            if leaf.is_constant() or not (leaf.is_variable_type() or leaf.is_parameter_type()):
                return leaf
            if id(leaf) not in twins:
                twins[id(leaf)], sources[id(leaf)] = model.y.add(), leaf
            return twins[id(leaf)]

        count, done = len(self._dae.equations), dict[int, Any]()
        given = [c.expr.arg(0) - c.expr.arg(1) for c in self._conditions]
        given += self._flow.residuals[:count]
        bodies = [substitute(body, twin, done) for body in given]
        rows, unknowns = self._match(bodies, twins, sources)
        for key, variable in twins.items():
            own = self._own(sources[key])
            if key in unknowns:
                variable.set_value(own.value, skip_validation=True)
                variable.bounds = own.bounds
            elif np.isnan(number := self.value(sources[key])):
                raise DaeError(f"{own.name} has no value; give it one")
            else:
                variable.fix(number, skip_validation=True)
        for row in rows:
            model.rows.add(bodies[row] == 0)
        names = [c.name for c in self._conditions] + self._flow.names.equations
        _find_root(model, [names[row] for row in rows], self._dae.wrt.name, self._first)
        self._known.update(
            (key, twins[key].value) for key in unknowns if twins[key].value is not None
        )
        self._problem = model, twins, unknowns

    def _match(
        self, bodies: list[Any], twins: dict[int, Any], sources: dict[int, Any]
    ) -> tuple[list[int], dict[int, None]]:
        """The rows and the unknowns of the largest square part."""

        def is_free(leaf: Any) -> bool:
            own = self._own(leaf)
            return id(leaf) not in self._given and own.is_variable_type() and not own.fixed

        states, key_of = self._dae.states, {id(twin): key for key, twin in twins.items()}
        incidence = {
            row: [key_of[id(leaf)] for leaf in leaves(body, None) if id(leaf) in key_of]
            for row, body in enumerate(bodies)
        }
        ranked = [*self._flow.v, *(state.symbol for state in states), *sources.values()]
        matching = Matching(incidence)
        left = set(matching.add(dict.fromkeys(id(leaf) for leaf in ranked if is_free(leaf))))
        self.open_states = [state.name for state in states if id(state.symbol) in left]
        return sorted(matching.unknown_of), dict.fromkeys(matching.equation_of)


def _find_root(model: Any, names: list[str], time: str, first: float) -> None:
    """First within the variables' bounds, which tell roots apart, and then without them."""
    options, worst = InteriorPointOptions(tol=1e-11, max_iter=200), names
    for bounded in (True, False):
        with np.errstate(all="ignore"):
            problem = ModelProblem(model)
            if not len(problem.variables):
                return
            if not bounded:
                problem.x_lower[:], problem.x_upper[:] = -np.inf, np.inf
            choose_start(problem)
            result = solver.solve(problem, options, Monitor(options))
            outside = violations(problem.values(result.x)[1], problem.c_lower, problem.c_upper)
        if result.status.solved:
            for variable, number in zip(problem.variables, result.x.tolist(), strict=False):
                variable.bounds = None, None
                variable.set_value(number)
            return
        rows = problem.structure.constraint_numbers
        worst = [names[k] for k in rows[outside[: len(rows)] >= 0.1 * outside[: len(rows)].max()]]
    raise IntegrationError(
        f"no consistent start was found at {time} = {first:g}: {listed(worst)} cannot be met. "
        "Check the initial conditions, and give the variables in them values to start from"
    )
