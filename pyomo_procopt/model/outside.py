"""A model with a Newton solver of its own, as a grey box: Schmid and Biegler (1993), section 2.

With C the Jacobian in the states, which stays hidden, the box's rows are inverse(C) r: minus the
Newton step. Where r = 0 their Jacobian is [-sensitivities, I], so any solver can take the box.
`procopt_rsqp` judges trial points by r itself, and so needs one Newton step an iteration.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxModel,
)
from scipy.sparse import coo_matrix

from pyomo_procopt._arrays import Floats
from pyomo_procopt.model.members import members
from pyomo_procopt.model.problem import ModelProblem

_METHODS = "residuals", "newton_step", "sensitivities"


def outside_model(unit: Any, decisions: Iterable[Any], states: Iterable[Any]) -> Any:
    """A block that makes `states` follow from `decisions` by the equations of `unit`.

    `decisions` and `states` are Pyomo variables. `unit` has three methods, each of which takes
    their values as two arrays:

    - `residuals(decisions, states)`: one number for each state, 0 where the equations hold;
    - `newton_step(decisions, states)`: the full Newton step in the states;
    - `sensitivities(decisions, states)`: d states / d decisions, with a row for each state. It is
      called right after `newton_step` at the same point, and may reuse that factorisation.
    """
    for name in _METHODS:
        if not callable(getattr(unit, name, None)):
            raise TypeError(
                f"{type(unit).__name__} has no method {name}(decisions, states); an outside model "
                f"needs {', '.join(_METHODS)}"
            )
    decisions, states = members(None, decisions, "decision"), members(None, states, "state")
    seen = set()
    for variable in (*decisions, *states):
        if not variable.is_variable_type():
            raise ValueError(f"{variable.name} is not a variable; use a Var, fixed if it is data")
        if id(variable) in seen:
            raise ValueError(f"{variable.name} is listed twice; give each decision and state once")
        seen.add(id(variable))
    if not states:
        raise ValueError("an outside model needs at least one state; list its variables in states")
    block = ExternalGreyBoxBlock(concrete=True)
    block.set_external_model(_Unit(unit, len(decisions), len(states)), [*decisions, *states])
    return block


class _Unit(ExternalGreyBoxModel):
    def __init__(self, unit: Any, n_decisions: int, n_states: int) -> None:
        self._unit, self._n_decisions, self._n_states = unit, n_decisions, n_states
        self.gives_residuals = False
        self._known: dict[str, Floats] = {}

    def input_names(self) -> list[str]:
        return [f"input {k}" for k in range(self._n_decisions + self._n_states)]

    def equality_constraint_names(self) -> list[str]:
        return [f"equation {k}" for k in range(self._n_states)]

    def set_input_values(self, point: Floats) -> None:
        self._point, self._known = point, {}

    def evaluate_equality_constraints(self) -> Floats:
        residuals = self._ask("residuals")
        if self.gives_residuals or not np.isfinite(residuals).all():
            return residuals
        return -self._ask("newton_step")

    def evaluate_jacobian_equality_constraints(self) -> coo_matrix:
        k, n = self._n_decisions, self._n_states
        slopes = np.full((n, k), np.nan)
        if np.isfinite(self._ask("newton_step")).all():
            slopes = self._ask("sensitivities", k)
        entries = np.column_stack((-slopes, np.ones(n))).ravel()
        cols = np.column_stack((np.tile(np.arange(k), (n, 1)), k + np.arange(n))).ravel()
        return coo_matrix((entries, (np.arange(n).repeat(k + 1), cols)), shape=(n, k + n))

    def _ask(self, name: str, *columns: int) -> Floats:
        """Whatever the unit raises marks a point that it cannot handle."""
        if name not in self._known:
            label, shape = f"{type(self._unit).__name__}.{name}", (self._n_states, *columns)
            try:
                given = getattr(self._unit, name)(
                    *np.split(self._point.copy(), [self._n_decisions])
                )
            except Exception as error:
                raise ArithmeticError(f"{label} raised {type(error).__name__}: {error}") from error
            try:
                found = np.array(given, float)
            except (TypeError, ValueError):
                found = np.array(np.nan)
            if found.shape != shape:  # a ValueError would be taken for a point out of range
                what = f"shape {found.shape}" if found.ndim else f"a {type(given).__name__}"
                raise TypeError(
                    f"{label} returned {what}; return an array of shape {shape}, with a "
                    + (
                        "row for each state and a column for each decision"
                        if columns
                        else "number for each state"
                    )
                )
            self._known[name] = found
        return self._known[name]


class _Tailored(ModelProblem):
    """See `methods.rsqp.subspaces.Tailored`."""

    def __init__(self, problem: ModelProblem, boxes: list[Any]) -> None:
        self.__dict__.update(problem.__dict__)
        self._boxes = boxes
        self.outside_rows = np.concatenate([placed.rows[1:] - 1 for placed in boxes])

    def values(self, x: Floats) -> tuple[float, Floats]:
        try:
            for placed in self._boxes:
                placed.box.model.gives_residuals = True
            return super().values(x)
        finally:
            for placed in self._boxes:
                placed.box.model.gives_residuals = False

    def premultiplied(self, x: Floats) -> Floats:
        return np.concatenate([one.box.values(self.box_inputs(one, x))[1:] for one in self._boxes])


def tailored(problem: ModelProblem) -> ModelProblem:
    boxes = [placed for placed in problem.structure.boxes if isinstance(placed.box.model, _Unit)]
    return _Tailored(problem, boxes) if boxes else problem
