"""The criteria as Pyomo expressions in an information matrix, so their derivatives are exact.

With the factor L of the matrix, the covariance of the targets R is the Gram matrix of the vectors
L^-1 r. The constraints of the estimation problem take a projection away from it.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import ConstraintList, VarList, exp, log, prod, value
from pyomo.core.expr.numeric_expr import MaxExpression

from pyomo_procopt.design.campaign import Campaign
from pyomo_procopt.design.matrices import Algebra, LargestEigenvalue, Matrix, dot, flat, full, plus
from pyomo_procopt.design.matrices import gram as gram_of
from pyomo_procopt.design.statistics import null_space

#: With more parameters the factor gets variables: Pyomo evaluates nested expressions as trees.
_MOST_NESTED = 8
_ROOM = 0.1  # between a new bound and what it bounds, in logarithms


class Criterion(NamedTuple):
    """`smooth` is what a solver minimises. It equals `exact` at a solution."""

    exact: Any
    smooth: Any


@dataclass
class Defined:
    variable: Any
    expression: Any

    def update(self) -> None:
        self.variable.set_value(value(self.expression), skip_validation=True)


@dataclass
class _Root:
    """Variables whose triangle is the Cholesky factor of a matrix."""

    variables: list[Any]
    matrix: list[Any]

    def update(self) -> None:
        factor = np.linalg.cholesky(full([value(entry) for entry in self.matrix]))
        for variable, number in zip(
            self.variables, factor[np.tril_indices_from(factor)], strict=True
        ):
            variable.set_value(float(number))


class Criteria:
    def __init__(self, block: Any, campaign: Campaign) -> None:
        self._block, self._campaign = block, campaign
        self.algebra = Algebra(block, self.decouple if len(campaign.names) > _MOST_NESTED else None)
        block.decoupled, block.coupling = VarList(), ConstraintList()
        block.bound, block.bounding = VarList(), ConstraintList()

    def decouple(self, expression: Any) -> Any:
        """A new variable that equals the expression."""
        variable = self._block.decoupled.add()
        self._block.coupling.add(variable == expression)
        self._campaign.followers.append(Defined(variable, expression))
        return variable

    def of(self, scaled: Matrix, scenario: int) -> Criterion:
        """`scaled` is the information matrix, divided on both sides by the campaign's sizes."""
        kind, algebra = self._campaign.criterion, self.algebra
        if kind == "Fisher":  # Janka (2015), eq. 11.4
            return _plain(sum(exp(-row[-1]) for row in scaled) / len(scaled))
        targets, restrictions = self._targets(scenario), self._restrictions(scenario)
        if restrictions:  # this leaves the covariance as it is, and makes the matrix regular
            scaled = plus(scaled, gram_of([list(c) for c in zip(*restrictions, strict=True)]))
        factor, size = algebra.cholesky(scaled), len(targets)
        if kind == "D" and not restrictions and not self._campaign.runs[0][0].indicators:
            ratios = ((targets[k][k] / row[-1]) ** 2 for k, row in enumerate(factor))
            return _plain(exp(sum(map(log, ratios)) / size))
        vectors = [algebra.solve(factor, target) for target in targets]
        covariance = gram_of(vectors)
        if restrictions:
            normals = [algebra.solve(factor, row) for row in restrictions]
            inner = algebra.cholesky(gram_of(normals))
            parts = [algebra.solve(inner, [dot(n, vector) for n in normals]) for vector in vectors]
            covariance = plus(covariance, gram_of(parts), -1)
        variances = [row[-1] for row in covariance]
        if kind == "A" or size == 1:
            return _plain(sum(variances) / size)
        if kind == "D":
            return _plain(prod(row[-1] ** (2 / size) for row in algebra.cholesky(covariance)))
        if kind == "M":
            return self.largest([_plain(variance) for variance in variances])
        return self._largest_eigenvalue(covariance)

    def largest(self, parts: list[Criterion]) -> Criterion:
        smooth = [self.algebra.name(part.smooth) for part in parts]
        level = self._level(MaxExpression(tuple(smooth)))
        for part in smooth:
            self._block.bounding.add(part * exp(-level) <= 1)
        return Criterion(MaxExpression(tuple(part.exact for part in parts)), exp(level))

    def _largest_eigenvalue(self, covariance: Matrix) -> Criterion:
        """I - C / bound is positive semidefinite if and only if it is some S S'."""
        exact = LargestEigenvalue(tuple(flat(covariance)))
        level = self._level(exact)
        root = [[self._block.bound.add() for _ in row] for row in covariance]
        rest = [
            int(a == b) - entry * exp(-level)
            for a, row in enumerate(covariance)
            for b, entry in enumerate(row)
        ]
        for entry, product in zip(rest, flat(gram_of(root)), strict=True):
            self._block.bounding.add(entry == product)
        self._campaign.followers.append(_Root(flat(root), rest))
        return Criterion(exact, exp(level))

    def _level(self, bounded: Any) -> Any:
        level = self._block.bound.add()
        self._campaign.followers.append(Defined(level, log(bounded) + _ROOM))
        return level

    def _targets(self, scenario: int) -> Matrix:
        campaign, run = self._campaign, self._campaign.runs[scenario][0]
        rows: list[Any] = run.indicators
        if not rows:
            units = [1.0] * len(run.scales) if campaign.relative else run.scales
            mixes = np.eye(len(units)) if campaign.projection is None else campaign.projection.T
            rows = [{k: m * units[k] for k, m in enumerate(mix) if m} for mix in mixes.tolist()]
        return [self._divided(row, scenario, 1.0) for row in rows]

    def _restrictions(self, scenario: int) -> Matrix:
        """Those that are independent at the start, with the length 1 there."""
        campaign, kept = self._campaign, list[int]()
        rows = [row for run in campaign.runs[scenario] for row in run.restrictions]
        numbers = campaign.restrictions(scenario)
        for k in range(len(rows)):
            if null_space(numbers[[*kept, k]]).shape[1] + len(kept) < numbers.shape[1]:
                kept.append(k)
        lengths = np.linalg.norm(numbers / campaign.sizes[scenario], axis=1).tolist()
        return [self._divided(rows[k], scenario, lengths[k]) for k in kept]

    def _divided(self, row: dict[int, Any], scenario: int, length: float) -> list[Any]:
        sizes = self._campaign.sizes[scenario].tolist()
        return [row[k] / (length * size) if k in row else 0 for k, size in enumerate(sizes)]


def _plain(expression: Any) -> Criterion:
    return Criterion(expression, expression)
