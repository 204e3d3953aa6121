"""The constrained least-squares problem of Janka (2015), eq. 3.3, as a model of its own.

Every experiment is copied into it, with the parameters shared and all decisions as numbers.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core import ConcreteModel, ConstraintList, Param, Var, VarList, value
from pyomo.core import NonNegativeIntegers as Counts

from pyomo_procopt._arrays import Floats
from pyomo_procopt.design.errors import DesignError
from pyomo_procopt.design.experiment import Experiment
from pyomo_procopt.design.observable import Observable, positive_sigma
from pyomo_procopt.design.observations import Observation
from pyomo_procopt.dynamic.expressions import substitute
from pyomo_procopt.dynamic.shooting.box import Intervals
from pyomo_procopt.dynamic.shooting.guard import Guard


class Point(NamedTuple):
    """One measured number, with expressions for its prediction and its error."""

    experiment: int
    place: Any
    name: str
    measured: float
    predicted: Any
    sigma: Any
    #: The Param that holds sigma while the solver runs, if sigma is not a number.
    held: Any


class LeastSquares:
    def __init__(self, parameters: Sequence[Any]) -> None:
        self.model = model = ConcreteModel()
        model.theta = Var(range(len(parameters)))
        for own, given in zip(model.theta.values(), parameters, strict=True):
            domain = given if given.is_variable_type() else given.parent_component().domain
            bounds = domain.bounds if given.is_variable_type() else domain.bounds()
            own.bounds = bounds or (None, None)
            own.fix(value(given), skip_validation=True)
        self.theta = list(model.theta.values())
        self.guesses = np.array([p.value for p in self.theta], float)
        #: The name of each of `model.restriction` in the user's model.
        self.restriction_names: list[str] = []
        model.y, model.residual = VarList(), VarList(initialize=0.0)
        model.equation, model.restriction = ConstraintList(), ConstraintList()
        model.sigma = Param(Counts, mutable=True)
        self.points: list[Point] = []
        #: Each residual with what it equals.
        self.residuals: list[tuple[Any, Any]] = []
        #: Variables of one kind, which share a scale.
        self.families: list[list[Any]] = []
        #: The states that are measured directly, each with a measured value.
        self.seen: list[tuple[Any, float]] = []
        #: All sigmas are multiplied by this; it differs from 1 only if they are unknown.
        model.noise = Param(mutable=True, initialize=1.0)

    def add_residual(self, expression: Any) -> None:
        residual = self.model.residual.add()
        self.model.equation.add(residual == expression)
        self.residuals.append((residual, expression))

    def add_prior(self, information: Floats, centre: Floats) -> None:
        size = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1.0))
        values, vectors = np.linalg.eigh(information / size / size[:, None])
        for row in (np.sqrt(values.clip(0)) * vectors).T[values > 1e-13] * size:
            terms = zip(row.tolist(), self.theta, centre.tolist(), strict=True)
            self.add_residual(sum(factor * (p - mean) for factor, p, mean in terms))

    def reweight(self) -> float:
        """Set each sigma that depends on the solution. Returns the largest relative change."""
        change = 0.0
        for point in (point for point in self.points if point.held is not None):
            number = positive_sigma(point.name, point.place, point.sigma)
            change = max(change, abs(number / point.held.value - 1))
            point.held.set_value(number)
        return change


class Copy:
    """One experiment in the least-squares problem, at the values that its model has now."""

    def __init__(
        self, problem: LeastSquares, experiment: Experiment, parameters: Sequence[Any]
    ) -> None:
        self._problem, self._experiment = problem, experiment
        self._twins = dict(zip(map(id, parameters), problem.theta, strict=True))
        self._twins.update((id(p), p) for p in problem.theta)
        self._decided = set(map(id, experiment.square.decisions))
        self._families: dict[Any, list[Any]] = {}
        self._done: dict[int, Any] = {}
        self._alive: list[Any] = []
        for equation in experiment.square.equations:
            problem.model.equation.add(self._copy(equation.expr))
        if experiment.shot is not None:
            self._copy_box(experiment.shot.record.box)

    def restrict(self, constraint: Any) -> None:
        self._problem.model.restriction.add(self._copy(constraint.expr))
        self._problem.restriction_names.append(constraint.name)

    def observe(self, number: int, observable: Observable, observation: Observation) -> None:
        problem, (_, place, numbers) = self._problem, observation
        quantities = observable.quantities(place)
        self._experiment.require_determined(observable.label, quantities)
        sigmas, errors = observable.sigmas(place, quantities), []
        for k in (present := (~np.isnan(numbers)).nonzero()[0]).tolist():
            name, measured, held = observable.names[k], float(numbers[k]), None
            predicted, sigma = self._copy(quantities[k]), self._copy(sigmas[k])
            if not isinstance(sigma, float):
                problem.model.sigma[len(problem.points)] = 1.0
                held = problem.model.sigma[len(problem.points)]
            else:
                positive_sigma(name, place, sigma)
            if self._experiment.is_later(quantities[k]):
                problem.seen.append((predicted, measured))
            problem.points.append(Point(number, place, name, measured, predicted, sigma, held))
            errors.append((predicted - measured) / (sigma if held is None else held))
        for row in observable.whitening(present).tolist() if len(errors) > 1 else [[1.0]]:
            mixed = sum(factor * error for factor, error in zip(row, errors, strict=True) if factor)
            problem.add_residual(mixed / problem.model.noise)

    def _copy(self, expression: Any) -> Any:
        if not hasattr(expression, "is_expression_type"):
            return float(expression)
        self._alive.append(expression)
        return substitute(expression, self._twin, self._done)

    def _twin(self, leaf: Any) -> Any:
        if id(leaf) in self._twins:
            return self._twins[id(leaf)]
        if leaf.is_variable_type() and not leaf.fixed and id(leaf) not in self._decided:
            if doubt := self._experiment.roles.doubts.get(id(leaf)):
                raise DesignError(doubt)
            twin = self._twins[id(leaf)] = self._problem.model.y.add()
            twin.set_value(leaf.value)
            family = self._families.setdefault(self._experiment.place(leaf)[0] or id(leaf), [])
            if not family:
                self._problem.families.append(family)
            family.append(twin)
            return twin
        if (number := value(leaf, exception=False)) is None:
            raise DesignError(f"{leaf.name} has no value; give it one")
        return float(number) if isinstance(number, int | float) else number

    def _variable(self, leaf: Any) -> Any:
        if isinstance(twin := self._twin(leaf), float):
            twin, number = self._problem.model.y.add(), twin
            twin.fix(number)
        return twin

    def _copy_box(self, box: Intervals) -> None:
        wiring, model = box.wiring, self._problem.model
        wiring = wiring._replace(
            variables=list(map(self._variable, wiring.variables)),
            params=list(map(self._twin, wiring.params)),
            results=list(map(self._variable, wiring.results)),
            first_results=[None] * len(wiring.first_results),
        )
        nothing = dataclasses.replace(self._experiment.dae, equations=[], integrals=[])
        guard = Guard(nothing, self._experiment.timeline)  # the copy does not follow the model
        twin = Intervals(box.dynamics, wiring, box.output_names(), guard)
        twin.typical = box.typical
        block = ExternalGreyBoxBlock(concrete=True)
        model.add_component(f"experiment_{len(model._decl)}", block)
        block.set_external_model(twin, wiring.variables, wiring.results)
