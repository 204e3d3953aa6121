"""A model with a Newton solver of its own, as a grey box: Schmid and Biegler (1993), section 2.

With C the Jacobian in the states, which stays hidden, the box's rows are inverse(C) r: minus the
Newton step. Where r = 0 their Jacobian is [-sensitivities, I], so any solver can take the box.
`procopt_rsqp` judges trial points by r itself, and so needs one Newton step an iteration.
"""

import contextlib
import copy
import inspect
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxModel,
)
from scipy.sparse import coo_matrix

from pyomo_procopt._arrays import Floats
from pyomo_procopt.methods.result import Result, Status
from pyomo_procopt.model.members import members
from pyomo_procopt.model.problem import ModelProblem

_METHODS = "residuals", "newton_step", "sensitivities"
_FAILURES = Status.INFEASIBLE, Status.STALLED, Status.RESTORATION_FAILED, Status.ITERATION_LIMIT
_PROBE = 1e-6  # the relative step of the differences that check a unit


def outside_model(unit: Any, decisions: Iterable[Any], states: Iterable[Any]) -> Any:
    """A block that makes `states` follow from `decisions` by the equations of `unit`.

    `decisions` and `states` are Pyomo variables. `unit` has three methods, each of which takes
    their values as two arrays:

    - `residuals(decisions, states)`: one number for each state, 0 where the equations hold;
    - `newton_step(decisions, states)`: the full Newton step in the states;
    - `sensitivities(decisions, states)`: d states / d decisions, with a row for each state. It is
      called right after `newton_step` at the same point, and may reuse that factorisation.
    """
    if isinstance(unit, type) and inspect.isfunction(inspect.getattr_static(unit, "residuals", 0)):
        raise TypeError(f"{unit.__name__} is a class; give an instance, as in {unit.__name__}()")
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


class _Audit:
    """Compares a unit's derivatives at a point with differences of its residuals. Where the unit
    fails, nothing is held against it."""

    def __init__(self, model: _Unit, point: Floats) -> None:
        self._model, self._point = copy.copy(model), point
        if not np.array_equal(getattr(model, "_point", ()), point):
            self._model.set_input_values(point)
        self.name = type(model._unit).__name__

    def wrong_sensitivities(self, decisions: Iterable[int]) -> Iterator[int]:
        """The residuals stay the same along a right column."""
        with contextlib.suppress(ArithmeticError):
            k = self._model._n_decisions
            self._model._ask("newton_step")
            slopes = self._model._ask("sensitivities", k)
            for j in decisions:
                alone = np.eye(1, len(self._point), j)[0]
                with contextlib.suppress(ArithmeticError):
                    along = np.append(alone[:k], slopes[:, j])
                    if (defect := self._defect(along, 0.0)) > 0:
                        steps = (self._slope(alone, sign) for sign in (1.0, -1.0))
                        if all(defect > 1e-2 * np.abs(one).max() for one in steps):
                            yield j

    def wrong_newton_step(self) -> bool:
        """The residuals fall along a right step at the rate of their own size."""
        with contextlib.suppress(ArithmeticError):
            step = np.pad(self._model._ask("newton_step"), (self._model._n_decisions, 0))
            residuals = self._model._ask("residuals")
            size = np.abs(residuals).max()
            return bool(size > 1e-6 and self._defect(step, -residuals) > 0.5 * size)
        return False

    def _defect(self, direction: Floats, expected: Floats | float) -> float:
        """0 unless both sides show the same one, which noise, kinks and curvature do not."""
        ahead, behind = (self._slope(direction, side) - expected for side in (1.0, -0.3))
        size = float(np.abs(ahead).max())
        return size if np.abs(ahead - behind).max() < 0.02 * size else 0.0

    def _slope(self, direction: Floats, side: float) -> Floats:
        length = side * _PROBE / np.abs(direction / (1e-2 + np.abs(self._point))).max()
        if not np.isfinite(length):
            raise ArithmeticError
        moved = copy.copy(self._model)
        moved.set_input_values(self._point + length * direction)
        return (moved._ask("residuals") - self._model._ask("residuals")) / length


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


def audited(problem: ModelProblem, result: Result) -> Result:
    """A point that is stationary by wrong sensitivities is no optimum."""
    if not result.status.solved and result.status not in _FAILURES:
        return result
    found = tuple(faults(problem, result.x, result.status.solved))
    if found and (result.status.solved or result.status is Status.INFEASIBLE):
        result = result._replace(status=Status.STALLED)
    return result._replace(notes=(*found, *result.notes))


def faults(problem: ModelProblem, x: Floats, solved: bool) -> Iterator[str]:
    """A sentence for each method of a unit that contradicts its residuals at `x`. A poor Newton
    step does no harm to a point that is `solved`."""
    for placed in problem.structure.boxes:
        if isinstance(model := placed.box.model, _Unit):
            audit = _Audit(model, problem.box_inputs(placed, x))
            free = np.flatnonzero(placed.columns[: model._n_decisions] >= 0)
            for j in audit.wrong_sensitivities(free):
                yield (
                    f"{audit.name}.sensitivities contradicts the residuals in the column of "
                    f"{problem.variables[placed.columns[j]].name}; correct it to d states / d "
                    "decision."
                )
                break
            if not solved and audit.wrong_newton_step():
                yield (
                    f"{audit.name}.newton_step does not take the residuals to 0; return the change "
                    "to add to the states."
                )


def tailored(problem: ModelProblem) -> ModelProblem:
    boxes = [placed for placed in problem.structure.boxes if isinstance(placed.box.model, _Unit)]
    return _Tailored(problem, boxes) if boxes else problem
