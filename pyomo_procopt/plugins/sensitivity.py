"""Sensitivities of an optimum, and its reduced Hessian."""

import logging
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt._wording import listed
from pyomo_procopt.methods import sensitivity as kkt
from pyomo_procopt.methods.basis.partition import Basis
from pyomo_procopt.methods.rsqp.partition import diagnosis
from pyomo_procopt.model.members import decision_columns, members
from pyomo_procopt.model.problem import ModelProblem
from pyomo_procopt.plugins.optimum import Optimum, slope_along
from pyomo_procopt.plugins.reduced import singular_basis


class Sensitivity:
    """What `sensitivity` returns. `degenerate` lists the variables and constraints that are at a
    bound without pressing on it; if there are any, the derivatives hold to one side at best."""

    def __init__(
        self, optimum: Optimum, parameters: list[Any], anchors: Floats, tangents: Floats
    ) -> None:
        self._places = {id(one): k for k, one in enumerate(parameters)}
        self._parameters, self._tangents, self._optimum = parameters, tangents, optimum
        self._anchors = anchors
        self.degenerate = optimum.degenerate(tangents)

    def derivative(self, quantity: Any, parameter: Any = None) -> float:
        """The total derivative of a variable, the objective or an expression at the optimum."""
        if parameter is None and len(self._parameters) == 1:
            parameter = self._parameters[0]
        quantity, parameter = self._named(quantity, "quantity"), self._named(parameter, "parameter")
        if (k := self._places.get(id(parameter))) is None:
            known = listed(one.name for one in self._parameters)
            if parameter is None:
                raise ValueError(f"there are several parameters; give one of {known}")
            raise ValueError(f"no sensitivity to {parameter} was computed; give one of {known}")
        if not getattr(quantity, "is_numeric_type", bool)():
            raise ValueError(f"{quantity!s:.80} is not a scalar variable or expression; give one")
        optimum = self._optimum
        if quantity is optimum.solved.reading.objective:
            return optimum.solved.sense * float(
                optimum.iterate.lagrangian_gradient @ self._anchors[k]
            )
        if not quantity.is_expression_type():
            return self._slope(quantity, k)
        leaves = [*identify_variables(quantity), *identify_mutable_parameters(quantity)]
        for leaf in leaves:
            column = optimum.columns.get(id(leaf))
            if column is not None and leaf.value != optimum.iterate.x[column]:
                raise ValueError(f"{leaf.name} has changed since; call sensitivity again")
        return slope_along(quantity, leaves, [self._slope(leaf, k) for leaf in leaves])

    def _named(self, given: Any, role: str) -> Any:
        if isinstance(given, str):
            found = members(self._optimum.solved.model, given, role)
            return found[0] if len(found) == 1 else given
        return given

    def _slope(self, leaf: Any, k: int) -> float:
        if id(leaf) in self._places:
            return float(self._places[id(leaf)] == k)
        if (column := self._optimum.columns.get(id(leaf))) is not None:
            return float(self._tangents[k, column])
        if hasattr(leaf, "model"):
            _require_own(leaf, self._optimum.solved.model)
        if leaf.is_fixed():
            return 0.0
        if any(leaf is one for box in self._optimum.problem.reading.boxes for one in box.outputs):
            raise ValueError(
                f"{leaf.name} comes from the integrator, and was not a variable of the solve; add "
                "a Var with a constraint that equates the two, solve again, and give that Var"
            )
        raise ValueError(f"{leaf.name} was not a variable of the solve; use it in a constraint")


def sensitivity(model: Any, parameters: Any) -> Sensitivity:
    """The derivatives of the optimum that `model` holds in mutable Params or fixed Vars."""
    parameters = list({id(one): one for one in members(model, parameters, "parameter")}.values())
    if not parameters:
        raise ValueError("no parameters were given; list mutable Params or fixed Vars")
    for one in parameters:
        if not (
            one.fixed
            if one.is_variable_type()
            else one.is_parameter_type() and not one.is_constant()
        ):
            raise ValueError(f"{one.name} is not a mutable Param or a fixed Var; make it one")
        _require_own(one, model)
    with np.errstate(all="ignore"):
        optimum = Optimum(model, parameters)
        _require_sound_units(optimum)
        anchors = np.array([optimum.anchors(one) for one in parameters])
        try:
            tangents = kkt.tangents(
                optimum.iterate, optimum.parameter_columns, optimum.springs, anchors
            )
        except kkt.NotIsolated:
            raise ValueError(
                f"the optimum has no derivative in {listed(one.name for one in parameters)}: it is "
                "not a strict minimum, or dependent constraints conflict when these move. Fix the "
                "variables that nothing determines, and remove redundant constraints."
            ) from None
    found = Sensitivity(optimum, parameters, anchors, tangents)
    if found.degenerate:
        logging.getLogger("pyomo.procopt").warning(
            "%s: at a bound without pressing on it, so the sensitivities hold to one side at best.",
            listed(one.name for one in found.degenerate),
        )
    return found


def _require_own(one: Any, model: Any) -> None:
    if one.model() is not model.model() and not _occurs(one, model):
        raise ValueError(f"{one.name} belongs to another model; give that of {model.name}")


def _require_sound_units(optimum: Optimum) -> None:
    """No solve has checked an outside model's column for a parameter."""
    problem = optimum.problem
    if problem.structure.boxes:
        from pyomo_procopt.model.outside import faults  # loads PyNumero

        for fault in faults(problem, problem.x_start, solved=True):
            raise ValueError(fault)


def _occurs(parameter: Any, model: Any) -> bool:
    """Among the data of the constraints, the objective or the bounds."""
    problem = ModelProblem(model)
    bounds = (bound for one in problem.variables for bound in (one.lower, one.upper))
    leaves = (
        leaf
        for bound in bounds
        if hasattr(bound, "is_expression_type")
        for leaf in identify_mutable_parameters(bound)
    )
    return any(one is parameter for one in chain(problem.reading.inputs, leaves))


def reduced_hessian(model: Any, decisions: Any) -> Floats:
    """The Hessian of the Lagrangian in `decisions` at the optimum that `model` holds, when the
    other variables follow from the equations.

    Give one decision for each degree of freedom. Active bounds and inequalities count as
    equations if that is what makes the number of decisions right.
    """
    with np.errstate(all="ignore"):
        optimum = Optimum(model, [])
        _require_sound_units(optimum)
        variables = [
            optimum.solved.variables[k] for k in decision_columns(optimum.solved, decisions)
        ]
        given = np.array([optimum.columns[id(one)] for one in variables], np.int64)
        basis = _basis(optimum, given)
        z = basis.null_space()[:, basis.decisions.searchsorted(given)].T
        reduced = kkt.hessian_times(optimum.iterate, z) @ z.T
    return 0.5 * optimum.solved.sense * (reduced + reduced.T)


def _held(optimum: Optimum) -> Iterator[Ints]:
    """The variables with equal bounds; then also those at an active bound. A bound counts if its
    spring is stiff beside the curvature, which that of a trace fraction is not."""
    yield optimum.pinned
    z = kkt.basis_without(optimum.iterate, optimum.pinned).null_space()
    curvature = np.abs(kkt.hessian_times(optimum.iterate, z.T) @ z).max(initial=0.0)
    stiff = optimum.springs * (z**2).sum(axis=1) > 1e2 * curvature
    yield np.union1d(optimum.pinned, stiff.nonzero()[0])


def _basis(optimum: Optimum, given: Ints) -> Basis:
    iterate, counts = optimum.iterate, []
    for held in _held(optimum):
        free = kkt.basis_without(iterate, held)
        counts.append(len(free.decisions) - len(held))
        if counts[-1] == len(given) and not np.isin(given, held).any():
            basis = kkt.basis_without(iterate, np.append(given, held))
            if len(basis.rows) == len(free.rows):
                return basis
            cause = singular_basis(optimum.problem, diagnosis(iterate.point, basis, given, held))
            raise ValueError(f"{cause}. Choose other decisions.")
    raise ValueError(
        f"{len(given)} decisions were given, but the equations leave {counts[0]} degrees of "
        f"freedom; give that many, or {counts[1]} that are at no active bound"
    )
