"""Small dense matrices of Pyomo expressions. A symmetric one is its lower triangle, by rows."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pyomo.core import Any as AnyIndex
from pyomo.core import Expression, sqrt
from pyomo.core.expr.numeric_expr import NaryExpression_Mixin, NumericExpression

Matrix = list[list[Any]]


def dot(a: Sequence[Any], b: Sequence[Any]) -> Any:
    """Over the length of the shorter."""
    return sum(x * x if x is y else x * y for x, y in zip(a, b, strict=False))


class Algebra:
    """Results are named Expressions, so that a solver evaluates each once; or they are the
    variables that `lift` makes for them."""

    def __init__(self, block: Any, lift: Callable[[Any], Any] | None) -> None:
        self._names = block.factor = Expression(AnyIndex)
        self._lift = lift

    def name(self, expression: Any) -> Any:
        if not hasattr(expression, "args"):
            return expression
        if self._lift is not None:
            return self._lift(expression)
        self._names[len(self._names)] = expression
        return self._names[len(self._names) - 1]

    def cholesky(self, symmetric: Matrix) -> Matrix:
        """Undefined unless the matrix is positive definite, so a line search keeps it so."""
        factor: Matrix = []
        for row in symmetric:
            own = self.solve(factor, row)
            factor.append([*own, self.name(sqrt(row[len(own)] - dot(own, own)))])
        return factor

    def solve(self, lower: Matrix, right: Sequence[Any]) -> list[Any]:
        found: list[Any] = []
        for row, entry in zip(lower, right, strict=False):
            rest = entry - dot(row, found)
            found.append(0 if _is_zero(rest) else self.name(rest / row[-1]))
        return found

    def inverse(self, symmetric: Matrix) -> Matrix:
        factor, size = self.cholesky(symmetric), len(symmetric)
        columns = [self.solve(factor, unit) for unit in np.eye(size, dtype=int).tolist()]
        return [[self.name(entry) for entry in row] for row in gram(columns)]


def gram(vectors: Matrix) -> Matrix:
    return [[dot(a, b) for b in vectors[: k + 1]] for k, a in enumerate(vectors)]


def plus(a: Matrix, b: Matrix, sign: int = 1) -> Matrix:
    pairs = zip(a, b, strict=True)
    return [[x + sign * y for x, y in zip(*rows, strict=True)] for rows in pairs]


def flat(matrix: Matrix) -> list[Any]:
    return [entry for row in matrix for entry in row]


def full(entries: Sequence[float]) -> Any:
    """The symmetric array with these numbers in its lower triangle."""
    size = int(np.sqrt(2 * len(entries)))
    matrix = np.zeros((size, size))
    matrix[np.tril_indices(size)] = entries
    return matrix + np.tril(matrix, -1).T


class LargestEigenvalue(NaryExpression_Mixin, NumericExpression):
    """Of a symmetric matrix, from its `flat` entries. It can be evaluated, but not optimised."""

    __slots__ = ("_args",)
    PRECEDENCE = None

    def getname(self, *args: Any, **keywords: Any) -> str:
        return "largest_eigenvalue"

    def _to_string(self, values: list[str], verbose: bool, names: Any) -> str:
        return f"largest_eigenvalue({', '.join(values)})"

    def _apply_operation(self, entries: list[float]) -> float:
        return float(np.linalg.eigvalsh(full(entries))[-1])


def _is_zero(entry: Any) -> bool:
    return isinstance(entry, int | float) and entry == 0
