"""The rules of the constraints and sums that collocation adds.

They stay on the model, so that discretising another set extends them. They are objects, not
closures, so that a copy of the model gets rules that refer to the copy.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pyomo.core import Constraint, quicksum
from pyomo.core.base.initializer import InitializerBase
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression
from pyomo.core.expr.relational_expr import EqualityExpression

from pyomo_procopt.dynamic.collocation.mesh import Mesh
from pyomo_procopt.dynamic.collocation.schemes import basis
from pyomo_procopt.dynamic.expressions import integrand
from pyomo_procopt.dynamic.timeline import as_tuple


def combination(weights: Sequence[float], variables: Sequence[Any]) -> Any:
    return LinearExpression(list(map(MonomialTermExpression, zip(weights, variables, strict=True))))


class Line:
    """Reads a variable along the time, with the rest of an index held."""

    def __init__(self, variable: Any, position: int) -> None:
        self.variable, self.position = variable, position

    def time(self, index: Any) -> float:
        return index[self.position] if type(index) is tuple else index

    def at(self, index: Any, times: Sequence[float]) -> list[Any]:
        variable = self.variable
        if type(index) is not tuple:
            return [variable[t] for t in times]
        head, tail = index[: self.position], index[self.position + 1 :]
        return [variable[(*head, t, *tail)] for t in times]


class Selection:
    """Some of a variable's lines along one set.

    A line that another set gains later is left out, or with ``like_last`` follows the line at
    that set's last point.
    """

    def __init__(
        self, variable: Any, time: Any, verdicts: dict[Any, bool], like_last: bool
    ) -> None:
        self._position = variable._contset[time]
        self._last = {at: s.last() for s, at in variable._contset.items() if like_last}
        self._verdicts = {self._rest(as_tuple(index)): v for index, v in verdicts.items()}

    def _rest(self, index: tuple[Any, ...]) -> tuple[Any, ...]:
        return index[: self._position] + index[self._position + 1 :]

    def __contains__(self, index: Any) -> bool:
        index = as_tuple(index)
        verdict = self._verdicts.get(self._rest(index))
        if verdict is None:
            last_line = tuple(self._last.get(at, part) for at, part in enumerate(index))
            return self._verdicts.get(self._rest(last_line), False)
        return verdict


class ElementEnds:
    """The indices at which one set is at the end of an element."""

    def __init__(self, mesh: Mesh, position: int) -> None:
        self.mesh, self.position = mesh, position

    def __contains__(self, index: Any) -> bool:
        return self.mesh.locate(as_tuple(index)[self.position])[1] == self.mesh.stride


class Slope(InitializerBase):
    """``length * derivative = slope of the element's polynomial``, at collocation points."""

    def __init__(self, mesh: Mesh, state: Line, derivative: Any) -> None:
        self.mesh, self.state, self.derivative = mesh, state, derivative

    def __call__(self, block: Any, index: Any) -> Any:
        mesh = self.mesh
        element, number = mesh.locate(self.state.time(index))
        if not 0 < number <= mesh.scheme.degree:
            return Constraint.Skip
        slope = combination(mesh.scheme.slopes[number], self.state.at(index, mesh.nodes(element)))
        return EqualityExpression((mesh.length(element) * self.derivative[index], slope))


class Continuity(InitializerBase):
    """A state at an element's end, where that is no collocation point."""

    def __init__(self, mesh: Mesh, state: Line, exempt: Sequence[Any]) -> None:
        self.mesh, self.state, self.exempt = mesh, state, exempt

    def __call__(self, block: Any, index: Any) -> Any:
        mesh = self.mesh
        element, number = mesh.locate(self.state.time(index))
        if number <= mesh.scheme.degree or any(index in lines for lines in self.exempt):
            return Constraint.Skip
        end = combination(mesh.scheme.at_end, self.state.at(index, mesh.nodes(element)))
        return self.state.variable[index] == end


class Extrapolation(InitializerBase):
    """A second derivative at the last point, where a boundary condition replaces its equation."""

    def __init__(self, mesh: Mesh, derivative: Line, lines: Selection) -> None:
        self.mesh, self.derivative, self.lines = mesh, derivative, lines

    def __call__(self, block: Any, index: Any) -> Any:
        points = self.mesh.points
        if self.derivative.time(index) != points[-1] or index not in self.lines:
            return Constraint.Skip
        before = points[1:-1][-self.mesh.scheme.degree :] or points[:1]
        weights = basis(np.array(before, dtype=float), np.array(points[-1:], dtype=float))[0]
        trend = combination(weights.tolist(), self.derivative.at(index, before))
        return self.derivative.variable[index] == trend


class Partial:
    """One factor of a mixed derivative, in the form that pyomo.dae composes across sets.

    ``inner`` is a Var or another such function. IndexError means that there is no equation.
    """

    def __init__(self, mesh: Mesh, inner: Any, position: int) -> None:
        self.mesh, self.inner, self.position = mesh, inner, position

    def __call__(self, *index: Any) -> Any:
        mesh, at = self.mesh, self.position
        element, number = mesh.locate(index[at])
        if not 0 < number <= mesh.scheme.degree:
            raise IndexError(index)
        indices = [(*index[:at], t, *index[at + 1 :]) for t in mesh.nodes(element)]
        values = [
            self.inner[i] if hasattr(self.inner, "ctype") else self.inner(*i) for i in indices
        ]
        terms = zip(mesh.scheme.slopes[number], values, strict=True)
        return quicksum(weight * term for weight, term in terms) / mesh.length(element)


class Mixed(InitializerBase):
    def __init__(self, derivative: Any) -> None:
        self.derivative = derivative

    def __call__(self, block: Any, index: Any) -> Any:
        try:
            return self.derivative[index] == self.derivative.get_derivative_expression()(*index)
        except IndexError:
            return Constraint.Skip


class Quadrature(InitializerBase):
    """An Integral as the weighted sum of its integrand over the collocation points."""

    def __init__(self, mesh: Mesh, integral: Any) -> None:
        self.mesh, self.integral = mesh, integral
        self._fcn = integral._rule._fcn  # where ``integrand`` looks for the user's rule

    def __call__(self, block: Any, index: Any) -> Any:
        return self.sum(lambda t: integrand(self.integral, index, t))

    def sum(self, function: Callable[[float], Any]) -> Any:
        mesh = self.mesh
        return quicksum(
            weight * mesh.length(element) * function(t)
            for element in mesh.elements
            for weight, t in zip(mesh.scheme.weights, mesh.nodes(element)[1:], strict=True)
        )
