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
from pyomo_procopt.model.reading import Reading, read
from pyomo_procopt.model.structure import PlacedBox, Structure
from pyomo_procopt.nlp.problem import UNBOUNDED, Multipliers, Scaling
from pyomo_procopt.tape import ops
from pyomo_procopt.tape.folding import fold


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
        varies = folded.kind[folded.stand_in] != ops.DATA
        values = folded.values[folded.stand_in]
        for k in (varies[reading.lower] | varies[reading.upper]).nonzero()[0]:
            raise ValueError(
                f"{reading.constraints[k].name} is a range with a free variable in a bound; "
                "write it as two inequalities"
            )
        #: The bounds of all constraints, and the bodies of those that depend on data alone.
        self.all_lower, self.all_upper = _widened(values[reading.lower], values[reading.upper])
        self.is_constant: Bools = ~(varies[reading.plus] | varies[reading.minus])
        with np.errstate(invalid="ignore"):
            self.constant_bodies = values[reading.plus] - values[reading.minus]
        kept = ~self.is_constant & ((self.all_lower != -np.inf) | (self.all_upper != np.inf))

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

        lower, upper = _widened(*data.bounds(self.variables, self.workspace.keep("bounds", list)))
        given, free_range = inputs[structure.input_numbers], np.full(functions.n_defined, np.inf)
        self.x_lower, self.x_upper = np.append(lower, -free_range), np.append(upper, free_range)
        self.unset: Bools = np.append(np.isnan(given), np.zeros(functions.n_defined, bool))
        start = np.zeros(functions.n_columns)
        start[: len(given)] = np.minimum(
            np.maximum(np.where(np.isnan(given), 0.0, given), lower), upper
        )
        self.x_start = functions.complete(start) if functions.n_defined else start
        numbers = structure.constraint_numbers
        equalities = np.zeros(functions.n_rows - 1 - len(numbers))
        self.c_lower = np.append(self.all_lower[numbers], equalities)
        self.c_upper = np.append(self.all_upper[numbers], equalities)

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


def _widened(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Huge bounds become infinite, and those that cross by a rounding error become equal."""
    _widen(lower := lower.copy(), upper := upper.copy())
    return lower, upper


@lean_kernel
def _widen(lower: Floats, upper: Floats) -> None:
    for i in range(len(lower)):
        if 0.0 < lower[i] - upper[i] < 1e-14 * abs(lower[i]):
            lower[i] = upper[i]
        elif lower[i] != upper[i]:
            lower[i] = -np.inf if lower[i] <= -UNBOUNDED else lower[i]
            upper[i] = np.inf if upper[i] >= UNBOUNDED else upper[i]
