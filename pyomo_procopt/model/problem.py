"""A Pyomo block, as it stands now, as a `Problem`."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_procopt._arrays import Bools, Floats, Ints
from pyomo_procopt._jit import lean_kernel
from pyomo_procopt._timing import timed
from pyomo_procopt.linalg.sparse import Pattern
from pyomo_procopt.model import data
from pyomo_procopt.model.data import start_within, widened
from pyomo_procopt.model.reading import Reading, read
from pyomo_procopt.model.structure import PlacedBox, Structure
from pyomo_procopt.nlp.problem import Multipliers, Scaling
from pyomo_procopt.tape import ops
from pyomo_procopt.tape.folding import Folded, fold


class ModelProblem:
    """Reading a model changes nothing in it. A maximisation is negated.

    The columns are the free `variables` that the block uses, and the rows are the `constraints`
    that have a bound and depend on one. Grey boxes add rows, and defined variables add both.
    """

    scaling: Scaling | None = None
    multipliers_start: Multipliers | None = None
    resuming = False

    def __init__(
        self,
        model: Any,
        reverse: bool = False,
        smoothing: float = 0.0,
        reading: Reading | None = None,
    ) -> None:
        self.model = model
        self.reading = reading = reading or read(model, smoothing)
        self.sense = reading.sense(reverse)
        inputs, free = data.input_values(reading)
        self.folded = folded = fold(reading.graph, reading.constants, inputs, free)
        self._check_constants()
        numbers, flags = (
            np.empty((3, len(reading.constraints))),
            np.empty((2, len(reading.constraints)), bool),
        )
        if (k := _sort_constraints(folded, reading.sides, numbers, flags)) >= 0:
            raise ValueError(
                f"{reading.constraints[k].name} is a range with a free variable in a bound; "
                "write it as two inequalities"
            )
        #: The bounds of all constraints, and the bodies of those that depend on data alone.
        self.all_lower, self.all_upper, self.constant_bodies = numbers[0], numbers[1], numbers[2]
        self.is_constant: Bools = flags[0]
        kept = flags[1]

        for box in reading.boxes:
            box.forget()
        live = b"".join(box.choose_rows(reading, folded, self.sense) for box in reading.boxes)
        key = folded.kind.tobytes(), folded.stand_in.tobytes(), kept.tobytes(), self.sense, live
        self.structure = structure = reading.workspace.keep(
            "structure", lambda: Structure(reading, folded, kept, self.sense), key
        )
        self.functions = functions = structure.functions
        if functions.folded is not folded:
            functions.update(folded)
        self.variables, self.workspace = structure.variables, structure.workspace
        self.jacobian_pattern, self.definitions = structure.jacobian_pattern, structure.definitions
        self._refuse_derivatives()

        lower, upper = data.bounds(self.variables, self.workspace.keep("bounds", list))
        columns = np.empty((3, functions.n_columns))
        self.unset: Bools = np.empty(functions.n_columns, bool)
        _fill_columns(inputs[structure.input_numbers], lower, upper, columns, self.unset)
        self.x_lower, self.x_upper, start = columns[0], columns[1], columns[2]
        self.x_start = functions.complete(start) if functions.n_defined else start
        own = structure.constraint_numbers
        self.c_lower, self.c_upper = np.zeros(functions.n_rows - 1), np.zeros(functions.n_rows - 1)
        self.c_lower[: len(own)], self.c_upper[: len(own)] = (
            self.all_lower[own],
            self.all_upper[own],
        )

    @cached_property
    def constraints(self) -> list[Any]:
        everything = self.reading.constraints
        return [everything[k] for k in self.structure.constraint_numbers.tolist()]

    def row_name(self, row: int) -> str | None:
        """None for a row that defines a variable of our own."""
        if row < len(self.constraints):
            return str(self.constraints[row].name)
        for placed in self.structure.boxes:
            for own in (placed.rows == row + 1).nonzero()[0]:
                return str(placed.box.row_name(own))
        return None

    @property
    def hessian_pattern(self) -> Pattern:
        return self.structure.hessian_pattern

    @property
    def opaque_blocks(self) -> list[Ints]:
        return [columns for columns, _ in self._opaque]

    @property
    def opaque_rows(self) -> list[Ints]:
        return [rows - 1 for _, rows in self._opaque]

    @cached_property
    def _opaque(self) -> list[tuple[Ints, Ints]]:
        found = self.functions.opaque_terms()
        for box, _, columns, rows, *_ in self.structure.boxes:
            if not box.has_hessian and (columns >= 0).any():
                found.append((columns[columns >= 0], rows[0 if box.has_objective else 1 :]))
        return found

    @property
    def has_no_objective(self) -> bool:
        return self.structure.n_gradient == 0

    @property
    def linear_rows(self) -> Bools:
        """Of the model's own constraints."""
        linear = self.functions.linear_rows[1:]
        linear[len(self.structure.constraint_numbers) :] = False
        return linear

    @property
    def nonlinear(self) -> Bools:
        found = self.functions.nonlinear
        for placed in self.structure.boxes:
            found[placed.columns[placed.columns >= 0]] = True
        return found

    @timed("functions")
    def values(self, x: Floats) -> tuple[float, Floats]:
        rows = self.functions.values(x)
        for placed in self.structure.boxes:
            own = placed.box.values(self.box_inputs(placed, x))
            own[0] = own[0] if placed.box.has_objective else 0.0
            rows[placed.rows] += own
        return float(rows[0]), rows[1:]

    @timed("derivatives")
    def derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        structure, entries = self.structure, self.functions.jacobian(x)
        for placed in structure.boxes:
            own = placed.box.jacobian(self.box_inputs(placed, x))
            np.add.at(entries, placed.places, own[placed.entries])
        gradient = np.zeros(len(x))
        gradient[structure.gradient_columns] = entries[: structure.n_gradient]
        return gradient, entries[structure.n_gradient :]

    @timed("derivatives")
    def hessian(self, x: Floats, objective_weight: float, y: Floats) -> Floats:
        multipliers = np.concatenate(([objective_weight], y))
        parts = [self.functions.hessian(x, multipliers)]
        for placed in self.structure.boxes:
            own = placed.box.hessian(self.box_inputs(placed, x), multipliers[placed.rows])
            parts.append(own[placed.hessian_entries] * placed.hessian_weights)
        return np.concatenate(parts) if len(parts) > 1 else parts[0]

    def repairs(self, x: Floats) -> Iterator[Floats]:
        """Points nearer to feasibility that grey boxes propose, nearest first."""
        for placed in self.structure.boxes:
            yield from placed.box.repairs(self, placed, x)

    def box_inputs(self, placed: PlacedBox, x: Floats) -> Floats:
        point, free = self.folded.values[placed.nodes], placed.columns >= 0
        point[free] = x[placed.columns[free]]
        return point

    def _check_constants(self) -> None:
        reading = self.reading
        if not np.isnan(reading.constants).any():
            return
        _, starts, args = reading.graph.nodes
        tainted = np.zeros(len(starts) - 1, bool)
        tainted[reading.graph.constants[np.isnan(reading.constants)]] = True
        for node in range(tainted.argmax(), len(tainted)):
            tainted[node] |= tainted[args[starts[node] : starts[node + 1]]].any()
        rows = tainted[[reading.plus, reading.minus, reading.lower, reading.upper]].any(axis=0)
        owner = reading.constraints[rows.argmax()] if rows.any() else reading.objective
        raise ValueError(f"{owner.name} contains a NaN; check the data that it was built from")

    def _refuse_derivatives(self) -> None:
        for component in self.structure.declarations:
            if component.ctype.__name__ == "DerivativeVar":
                raise ValueError(
                    f"{component.name} is a derivative that has not been discretised; apply a "
                    "transformation such as procopt.collocation first"
                )


@lean_kernel
def _sort_constraints(folded: Folded, sides: Ints, numbers: Floats, flags: Bools) -> int:
    """The rows of `numbers` get each constraint's bounds and body, and those of `flags` whether it
    is constant and whether it is kept. Returns a constraint whose bound varies, or -1."""
    kind, stand_in, values = folded
    for k in range(sides.shape[1]):
        plus, minus = stand_in[sides[0, k]], stand_in[sides[1, k]]
        lower, upper = stand_in[sides[2, k]], stand_in[sides[3, k]]
        if kind[lower] != ops.DATA or kind[upper] != ops.DATA:
            return k
        numbers[0, k], numbers[1, k] = widened(values[lower], values[upper])
        numbers[2, k] = values[plus] - values[minus]
        flags[0, k] = kind[plus] == ops.DATA and kind[minus] == ops.DATA
        flags[1, k] = not flags[0, k] and (numbers[0, k] != -np.inf or numbers[1, k] != np.inf)
    return -1


@lean_kernel
def _fill_columns(
    given: Floats, lower: Floats, upper: Floats, columns: Floats, unset: Bools
) -> None:
    """The rows of `columns` get the bounds and the start. Defined variables, last, are free."""
    for j in range(len(unset)):
        own = j < len(given)
        unset[j] = own and given[j] != given[j]
        columns[0, j], columns[1, j] = widened(lower[j], upper[j]) if own else (-np.inf, np.inf)
        columns[2, j] = start_within(given[j], columns[0, j], columns[1, j]) if own else 0.0
