"""Pyomo's ExternalGreyBoxBlock as rows: its equalities, then output(inputs) - output variable."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from pyomo.core import Reals
from scipy.sparse import coo_matrix

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt.linalg.sparse import Pattern
from pyomo_procopt.model.differences import OUT_OF_RANGE, central

#: Up to this many entries, a derivative is taken as dense, so its zeros may come and go.
_DENSE_UP_TO = 10_000

#: The box that last set each model's inputs, by the model's ``id``: blocks may share a model.
_last_user: WeakValueDictionary[int, "GreyBox"] = WeakValueDictionary()


class Staged(ABC):
    """A box of our own, whose outputs come in stages; some are inputs of later stages.

    It has no objective and no equalities, and hands over its derivatives as flat arrays.
    """

    @abstractmethod
    def prepare(self) -> None:
        """Take in whatever has changed in the model."""

    @abstractmethod
    def patterns(self, outputs: Ints) -> tuple[Pattern, Pattern]:
        """Of the Jacobian of these outputs, and of their Hessian's lower triangle, in the inputs
        that are not fixed."""

    @abstractmethod
    def jacobian_entries(self, outputs: Ints) -> Floats: ...

    @abstractmethod
    def hessian_entries(self, outputs: Ints, multipliers: Floats) -> Floats: ...

    @abstractmethod
    def propagate(
        self, point: Floats, lower: Floats, upper: Floats
    ) -> Iterator[tuple[Ints, Floats] | ArithmeticError]:
        """Evaluate stage after stage, each from the outputs of those before, kept within bounds.

        Yields the numbers and the values of a stage's outputs, or why there are none.
        """


class GreyBox:
    """Rows are numbered from 1 within the box; row 0 is its objective, if it has one."""

    def __new__(cls, block: Any) -> "GreyBox":
        is_staged = isinstance(block.get_external_model(), Staged)
        return super().__new__(_StagedBox if is_staged else cls)

    def __init__(self, block: Any) -> None:
        self.block, self.model = block, block.get_external_model()
        self.inputs, self.outputs = list(block.inputs.values()), list(block.outputs.values())
        #: The outputs that have a row.
        self.live: Ints = np.arange(len(self.outputs))
        self.n_equalities = self.model.n_equality_constraints()
        self.n_rows = self.n_equalities + len(self.outputs)
        self.has_objective = self.model.has_objective()
        sizes = {
            "objective": int(self.has_objective),
            "equality_constraints": self.n_equalities,
            "outputs": len(self.outputs),
        }
        firsts = 0, 1, 1 + self.n_equalities
        self._parts = {
            name: slice(first, first + size)
            for (name, size), first in zip(sizes.items(), firsts, strict=True)
            if size
        }
        self.has_hessian = all(hasattr(self.model, f"evaluate_hessian_{n}") for n in self._parts)
        self.failure = ""  # what the box last raised
        self._point: Floats | None = None

    def row_name(self, row: int) -> str:
        names = ["objective", *self.model.equality_constraint_names(), *self.model.output_names()]
        return f"{self.block.name}[{names[row]}]"

    def scaling(self, lookup: Callable[..., Floats | None] | None = None) -> Floats:
        """`lookup(variables, default)` gives the scaling factors of variables."""
        factors = np.ones(self.n_rows)
        for part, given in (
            (slice(self.n_equalities), self.model.get_equality_constraint_scaling_factors()),
            (slice(self.n_equalities, None), self.model.get_output_constraint_scaling_factors()),
        ):
            factors[part] = 1.0 if given is None else given
        return factors

    def forget(self) -> None:
        """Between solves, its user may have moved or changed the box."""
        self._point, self.failure = None, ""

    def choose_rows(self, reading: Any) -> bytes:
        """Decide which outputs are `live`, and return what tells one choice from another."""
        return b""

    def idle_values(self, point: Floats) -> Iterable[tuple[Any, float]]:
        """The outputs that have no row, with their values."""
        return ()

    def find_patterns(self, point: Floats) -> None:
        n = len(self.inputs)
        rows = np.arange(0 if self.has_objective else 1, 1 + self.n_rows)
        self.jacobian_pattern = Pattern(rows.repeat(n), np.tile(np.arange(n), len(rows)))
        if len(rows) * n > _DENSE_UP_TO and (found := self._guarded(point, self._jacobian)):
            self.jacobian_pattern = found[0].merged(max(n, 1 + self.n_rows))[0]
        self.hessian_pattern = Pattern.empty()
        if self.has_hessian:
            ones = np.ones(1 + self.n_rows)
            found = n * n > _DENSE_UP_TO and self._guarded(point, lambda: self._hessian(ones))
            self.hessian_pattern = found[0].merged(n)[0] if found else Pattern(*np.tril_indices(n))

    def values(self, point: Floats) -> Floats:
        found = self._guarded(point, self._values)
        return np.full(1 + self.n_rows, np.nan) if found is None else found

    def jacobian(self, point: Floats) -> Floats:
        return self._on(self.jacobian_pattern, self._guarded(point, self._jacobian))

    def hessian(self, point: Floats, multipliers: Floats) -> Floats:
        if not self.has_hessian:
            return np.empty(0)
        return self._on(
            self.hessian_pattern, self._guarded(point, lambda: self._hessian(multipliers))
        )

    def repairs(self, problem: Any, placed: Any, x: Floats) -> Iterator[Floats]:
        """Points at which some rows of the box hold. Of a user's box, none are known."""
        return iter(())

    def _guarded(self, point: Floats, evaluate: Callable[[], Any]) -> Any:
        if _last_user.get(id(self.model)) is not self:
            self._point, _last_user[id(self.model)] = None, self
        try:
            if self._point is None or (self._point != point).any():
                self._point = None
                self.model.set_input_values(point.copy())
                self._point = point
            return evaluate()
        except OUT_OF_RANGE as error:
            self.failure = f"{type(error).__name__}: {error}"
            return None

    def _values(self) -> Floats:
        values = np.zeros(1 + self.n_rows)
        for name, part in self._parts.items():
            values[part] = np.ravel(getattr(self.model, f"evaluate_{name}")())
        return values

    def _jacobian(self) -> tuple[Pattern, Floats]:
        pieces = []
        try:
            for name, part in self._parts.items():
                if name == "objective":
                    given = np.reshape(self.model.evaluate_grad_objective(), (1, -1))
                else:
                    given = getattr(self.model, f"evaluate_jacobian_{name}")()
                rows, cols, entries = _triplets(given)
                pieces.append((rows + part.start, cols, entries))
        except NotImplementedError:
            assert self._point is not None
            slopes = central(self.values, self._point, range(len(self.inputs))).T
            rows, cols, entries = _triplets(slopes[0 if self.has_objective else 1 :])
            pieces = [(rows + (not self.has_objective), cols, entries)]
        return _stacked(pieces)

    def _hessian(self, multipliers: Floats) -> tuple[Pattern, Floats]:
        pieces = []
        for name, part in self._parts.items():
            if name == "equality_constraints":
                self.model.set_equality_constraint_multipliers(multipliers[part].copy())
            elif name == "outputs":
                self.model.set_output_constraint_multipliers(multipliers[part].copy())
            rows, cols, entries = _triplets(getattr(self.model, f"evaluate_hessian_{name}")())
            entries = entries * (multipliers[0] if name == "objective" else 1.0)
            pieces.append((rows[rows >= cols], cols[rows >= cols], entries[rows >= cols]))
        return _stacked(pieces)

    def _on(self, pattern: Pattern, found: tuple[Pattern, Floats] | None) -> Floats:
        """Entries given in any order, summed onto a sorted pattern."""
        if found is None:
            return np.full(len(pattern.rows), np.nan)
        (rows, cols), entries = found
        n, nonzero = len(self.inputs), entries != 0
        known, keys = pattern.rows * n + pattern.cols, (rows * n + cols)[nonzero]
        places = known.searchsorted(keys)
        if (places == len(known)).any() or (known[places] != keys).any():
            raise ValueError(
                f"{self.block.name}: a derivative has an entry outside the pattern that it had at "
                "the start; return the same entries every time, zeros included"
            )
        return np.bincount(places, entries[nonzero], len(known)).astype(float, copy=False)


class _StagedBox(GreyBox):
    """An output that is free, unbounded and used nowhere gets no row, and its value at the end.

    Such a row constrains nothing. But a line search would count its residual as infeasibility,
    which for a strongly curved rate can cost ten times the iterations.
    """

    def row_name(self, row: int) -> str:
        return super().row_name(row and 1 + self.live[row - 1])

    def scaling(self, lookup: Callable[..., Floats | None] | None = None) -> Floats:
        """A row is in the units of its output."""
        found = lookup([self.outputs[k] for k in self.live], 1.0) if lookup else None
        return np.ones(self.n_rows) if found is None else found

    def choose_rows(self, reading: Any) -> bytes:
        graph, earlier = reading.graph, reading.boxes[: reading.boxes.index(self)]
        first = sum(len(box.inputs) + len(box.outputs) for box in earlier) + len(self.inputs)
        mentions = np.bincount(np.concatenate((graph.nodes.args, graph.roots)))
        needed = mentions[reading.box_nodes[first : first + len(self.outputs)]] > 1
        for k in (~needed).nonzero()[0].tolist():
            one = self.outputs[k]
            needed[k] = (
                one._fixed or one._domain is not Reals or one._lb is not None or one._ub is not None
            )
        needed[-1] |= not needed.any()  # a row to show when the box fails
        if not np.array_equal(live := needed.nonzero()[0], self.live):
            self.live, self.n_rows = live, len(live)
        return needed.tobytes()

    def idle_values(self, point: Floats) -> Iterable[tuple[Any, float]]:
        found = self._guarded(point, self.model.evaluate_outputs)
        if found is None:
            return ()
        idle = np.delete(np.arange(len(found)), self.live).tolist()
        return zip([self.outputs[k] for k in idle], found[idle].tolist(), strict=True)

    def forget(self) -> None:
        super().forget()
        self.model.prepare()

    def find_patterns(self, point: Floats) -> None:
        (rows, cols), self.hessian_pattern = self.model.patterns(self.live)
        self.jacobian_pattern = Pattern(rows + 1, cols)

    def jacobian(self, point: Floats) -> Floats:
        found = self._guarded(point, lambda: self.model.jacobian_entries(self.live))
        return np.full(len(self.jacobian_pattern.rows), np.nan) if found is None else found

    def hessian(self, point: Floats, multipliers: Floats) -> Floats:
        found = self._guarded(point, lambda: self.model.hessian_entries(self.live, multipliers[1:]))
        return np.full(len(self.hessian_pattern.rows), np.nan) if found is None else found

    def repairs(self, problem: Any, placed: Any, x: Floats) -> Iterator[Floats]:
        """Close the gaps from the first stage on: Janka (2015), Algorithm 8.

        A point is offered after 1, 2, 4, ... stages and after the last, so that trying them all
        costs a few evaluations of the problem, and not one for each stage.
        """
        column_of = {id(variable): k for k, variable in enumerate(problem.variables)}
        columns = np.array([column_of.get(id(variable), -1) for variable in self.outputs])
        given = np.array([one.value if one.fixed else None for one in self.outputs], float)
        lower = np.where(columns < 0, np.fmax(given, -np.inf), problem.x_lower[columns])
        upper = np.where(columns < 0, np.fmin(given, np.inf), problem.x_upper[columns])
        x, pending = x.copy(), False
        stages = self.model.propagate(problem.box_inputs(placed, x), lower, upper)
        for count, stage in enumerate(stages, 1):
            self._point = None
            if not isinstance(stage, ArithmeticError):
                own, values = columns[stage[0]], stage[1]
                x[own[own >= 0]], pending = values[own >= 0], True
            if pending and count.bit_count() == 1:
                pending = False
                yield x.copy()
        if pending:
            yield x

    def _values(self) -> Floats:
        return np.append(0.0, self.model.evaluate_outputs()[self.live])


def _triplets(matrix: Any) -> tuple[Any, Any, Floats]:
    if isinstance(matrix, np.ndarray):
        rows, cols = np.indices(matrix.shape).reshape(2, -1)
        return rows, cols, np.ravel(matrix).astype(float)
    matrix = matrix if hasattr(matrix, "row") else coo_matrix(matrix)
    return matrix.row.astype(np.int64), matrix.col.astype(np.int64), matrix.data.astype(float)


def _stacked(pieces: list[tuple[Any, Any, Floats]]) -> tuple[Pattern, Floats]:
    rows, cols, entries = map(
        np.concatenate, zip(*pieces, (*Pattern.empty(), np.empty(0)), strict=True)
    )
    return Pattern(rows, cols), entries
