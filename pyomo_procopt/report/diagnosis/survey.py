"""A model read for diagnosis: its rows and columns by kind, and how its start fits them."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr import identify_variables
from scipy.sparse import bmat, csr_array
from scipy.sparse.csgraph import connected_components

from pyomo_procopt._arrays import Bools, Floats, Ints
from pyomo_procopt.model import suffixes
from pyomo_procopt.model.problem import ModelProblem
from pyomo_procopt.model.start import choose_start
from pyomo_procopt.nlp.magnitudes import row_sizes
from pyomo_procopt.nlp.problem import violations

#: A row holds if its violation is at most this share of its terms.
HOLDS = 1e-6


class BoxRow(NamedTuple):
    """Stands for a row of a grey box, which has no component of its own."""

    name: str


class Survey:
    """Raises `ValueError` where the solvers would."""

    def __init__(self, model: Any, smoothing: float = 0.0) -> None:
        self.problem = problem = ModelProblem(model, smoothing=smoothing)
        problem.scaling = suffixes.scaling(problem)
        choose_start(problem)
        #: The start, before it was moved into its bounds.
        self.given = problem.x_start.copy()
        known = (~problem.unset[: len(problem.variables)]).nonzero()[0]
        self.given[known] = [problem.variables[k].value for k in known.tolist()]
        self.shape = len(problem.c_lower), len(problem.x_lower)
        self.n_rows = self.shape[0] - len(problem.definitions.rows)
        self.n_variables = len(problem.variables)
        self.is_equation: Bools = problem.c_lower == problem.c_upper
        self.is_free: Bools = problem.x_lower != problem.x_upper
        #: Equations without a free variable, as places in the reading. They are not rows.
        self.idle: Ints = (
            problem.is_constant & (problem.all_lower == problem.all_upper)
        ).nonzero()[0]

    def matrix(self, entries: Floats) -> Any:
        """A matrix on the Jacobian's pattern, without its zeros and pinned variables."""
        rows, cols = self.problem.jacobian_pattern
        kept = self.is_free[cols] & (entries != 0)
        indices = rows[kept].astype(np.int32), cols[kept].astype(np.int32)
        return csr_array((entries[kept], indices), shape=self.shape)

    @cached_property
    def incidence(self) -> Any:
        return self.matrix(np.ones(len(self.problem.jacobian_pattern.rows)))

    @cached_property
    def row_lengths(self) -> Ints:
        return np.diff(self.incidence.indptr)

    @cached_property
    def peers(self) -> Ints:
        """A label for each column, shared by variables of one name, such as all temperatures."""
        labels: dict[str, int] = {}
        own = (variable.parent_component().local_name for variable in self.problem.variables)
        found = [labels.setdefault(name, len(labels)) for name in own]
        return np.array(found + [len(labels)] * (self.shape[1] - len(found)), np.int64)

    def misfit(self, x: Floats) -> Floats:
        """Each row's violation as a share of its terms; infinite where it is undefined."""
        problem = self.problem
        outside = violations(problem.values(x)[1], problem.c_lower, problem.c_upper)
        return outside / row_sizes(problem, x)

    @cached_property
    def is_specification(self) -> Bools:
        """Inequalities, and what looks like a set value: an equation on the model or a block
        directly in it, if it sets one variable or most others lie deeper."""
        model, constraints = self.problem.model, self.problem.constraints
        blocks = [constraint.parent_block() for constraint in constraints]
        outer = np.zeros(self.shape[0], bool)
        outer[: len(blocks)] = [b is model or b.parent_block() is model for b in blocks]
        if np.count_nonzero(outer) >= 0.2 * len(blocks):
            outer &= self.row_lengths <= 1
            for row in outer.nonzero()[0].tolist():
                outer[row] = len(list(identify_variables(constraints[row].expr))) == 1
        return ~self.is_equation | outer

    @cached_property
    def blame(self) -> Floats:
        """For each variable, the share of its rows that the start violates."""
        uses = self.incidence.T
        return (uses @ self.disturbed.astype(float)) / np.maximum(uses.sum(1), 1)

    @cached_property
    def disturbed(self) -> Bools:
        """The rows that the start violates. In an initialised model, they mark what was edited."""
        return self.misfit(self.given) > HOLDS

    def constraints(self, rows: Iterable[int]) -> list[Any]:
        own = self.problem.constraints
        return [
            own[row] if row < len(own) else BoxRow(str(self.problem.row_name(row)))
            for row in rows
            if row < self.n_rows
        ]

    def variables(self, columns: Iterable[int]) -> list[Any]:
        return [self.problem.variables[k] for k in columns if k < self.n_variables]

    def groups(self, rows: Ints) -> Ints:
        """A label for each of these rows, shared by those that are linked through variables."""
        part = self.incidence[rows]
        return connected_components(bmat([[None, part], [part.T, None]]))[1][: len(rows)]
