"""The rows, columns and tapes of a reading, for one choice of free variables."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyomo_procopt._arrays import Bools, Ints
from pyomo_procopt.linalg.sparse import Pattern
from pyomo_procopt.model.components import containers
from pyomo_procopt.model.reading import Reading
from pyomo_procopt.nlp.problem import Workspace
from pyomo_procopt.tape.folding import Folded
from pyomo_procopt.tape.functions import Functions
from pyomo_procopt.tape.terms import Terms


class PlacedBox(NamedTuple):
    box: Any
    nodes: Ints  # of its inputs
    columns: Ints  # of its inputs; -1 where fixed
    rows: Ints  # of `Functions`, for its objective and each of its rows
    entries: Ints  # the entries of its Jacobian that are in free variables
    places: Ints  # where they go
    hessian_entries: Ints
    hessian_weights: Any  # 2 where two inputs are one variable


class Structure:
    """Row 0 of `functions` is the objective. The `kept` constraints follow, then the rows of the
    grey boxes, whose Jacobian entries have their places reserved by terms of weight 0."""

    def __init__(self, reading: Reading, folded: Folded, kept: Bools, sense: float) -> None:
        self.constraint_numbers = numbers = kept.nonzero()[0]
        self.workspace = Workspace()
        rows, subtracted = 1 + np.arange(len(numbers)), reading.has_minus[numbers]
        parts: list[tuple[Any, Any, float]] = [
            ([0], [reading.objective_node], sense),
            (rows, reading.plus[numbers], 1.0),
            (rows[subtracted], reading.minus[numbers[subtracted]], -1.0),
        ]
        n_rows, box_nodes, placed = 1 + len(numbers), reading.box_nodes, []
        for box in reading.boxes:
            inputs, outputs, box_nodes = np.split(
                box_nodes, np.cumsum([len(box.inputs), len(box.outputs)])
            )
            box.find_patterns(np.nan_to_num(folded.values[inputs]))
            own = np.append(0, n_rows + np.arange(box.n_rows))
            parts.append((own[box.jacobian_pattern.rows], inputs[box.jacobian_pattern.cols], 0.0))
            parts.append((own[1 + box.n_equalities :], outputs[box.live], -1.0))
            placed.append((box, inputs, own))
            n_rows += box.n_rows
        roots = Terms(
            np.concatenate([part[0] for part in parts]),
            np.concatenate([part[1] for part in parts]),
            np.concatenate([np.full(len(part[0]), part[2]) for part in parts]),
        )
        self.functions = functions = Functions(reading.graph, folded, roots, n_rows)

        self.input_numbers = reading.graph.inputs.searchsorted(functions.variables)
        self.variables = list(map(reading.inputs.__getitem__, self.input_numbers.tolist()))
        rows, cols = functions.jacobian_pattern
        self.n_gradient = split = int(rows.searchsorted(1))
        self.gradient_columns = cols[:split]
        self.jacobian_pattern = Pattern(rows[split:] - 1, cols[split:])
        defined = np.arange(functions.n_defined)
        self.definitions = Pattern(n_rows - 1 + defined, len(self.variables) + defined)
        self.boxes = self._place(placed, len(folded.kind)) if placed else []

    @cached_property
    def hessian_pattern(self) -> Pattern:
        parts = [self.functions.hessian_pattern]
        for placed in self.boxes:
            rows, cols = (
                placed.columns[k[placed.hessian_entries]] for k in placed.box.hessian_pattern
            )
            parts.append(Pattern(rows, cols).lower())
        return Pattern.joined(*parts)

    @cached_property
    def declarations(self) -> list[Any]:
        """The components that the variables belong to."""
        return containers(self.variables)

    def _place(self, boxes: list[tuple[Any, Ints, Ints]], n_nodes: int) -> list[PlacedBox]:
        functions, placed = self.functions, []
        column = np.full(n_nodes, -1)
        column[functions.variables] = np.arange(len(functions.variables))
        keys = (
            functions.jacobian_pattern.rows * functions.n_columns + functions.jacobian_pattern.cols
        )
        for box, nodes, own in boxes:
            columns, (rows, cols) = column[nodes], box.jacobian_pattern
            entries = (columns[cols] >= 0).nonzero()[0]
            places = keys.searchsorted((own[rows] * functions.n_columns + columns[cols])[entries])
            i, j = box.hessian_pattern
            second = ((columns[i] >= 0) & (columns[j] >= 0)).nonzero()[0]
            weights = 1.0 + ((i != j) & (columns[i] == columns[j]))[second]
            placed.append(PlacedBox(box, nodes, columns, own, entries, places, second, weights))
        return placed
