"""Pyomo's ExternalGreyBoxBlock as rows: its equalities, then output(inputs) - output variable."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from pyomo.core import Reals
from scipy.sparse import coo_matrix, csr_matrix
from scipy.sparse.csgraph import breadth_first_order

from pyomo_procopt._arrays import Bools, Floats, Ints
from pyomo_procopt.linalg.sparse import Pattern
from pyomo_procopt.model.differences import OUT_OF_RANGE, central
from pyomo_procopt.tape import ops
from pyomo_procopt.tape.folding import Folded
from pyomo_procopt.tape.terms import Terms, split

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

    def scaling(self, lookup: Callable[..., Floats | None]) -> Floats:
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

    def choose_rows(self, reading: Any, folded: Folded, sense: float) -> bytes:
        """Decide which outputs are `live`, and make the others data in `folded`.

        Returns what tells one choice from another.
        """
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
    """A free, unbounded output gets no row if nothing uses it, or only the objective and that
    linearly. The box then adds its share of the objective, and the variable is set at the end.

    Such a row constrains nothing, but a line search would count its residual as infeasibility,
    and would judge a step by a linearised objective. Either can cost many times the iterations.
    """

    def __init__(self, block: Any) -> None:
        super().__init__(block)
        #: The outputs that are differentiated, the row of each, and its factor there.
        self._used, self._rows, self._factors = self.live, 1 + self.live, np.ones(len(self.live))

    def row_name(self, row: int) -> str:
        return super().row_name(row and 1 + self.live[row - 1])

    def scaling(self, lookup: Callable[..., Floats | None]) -> Floats:
        """A row is in the units of its output."""
        found = lookup([self.outputs[k] for k in self.live], 1.0)
        return np.ones(self.n_rows) if found is None else found

    def choose_rows(self, reading: Any, folded: Folded, sense: float) -> bytes:
        earlier = reading.boxes[: reading.boxes.index(self)]
        first = sum(len(box.inputs) + len(box.outputs) for box in earlier) + len(self.inputs)
        first += len(reading.graph.roots) - len(reading.box_nodes)
        own = slice(first, first + len(self.outputs))
        needed, prices = _uses(reading, folded, own)
        for k in (~needed).nonzero()[0].tolist():
            one = self.outputs[k]
            bounded = one._lb is not None or one._ub is not None or one._domain is not Reals
            needed[k] = bounded or one._fixed
        prices[needed] = 0.0
        self.has_objective = bool(prices.any())
        needed[-1] |= not (self.has_objective or needed.any())  # a row to show when the box fails
        self.live, used = needed.nonzero()[0], (needed | (prices != 0.0)).nonzero()[0]
        self._used = self._used if np.array_equal(used, self._used) else used
        self._rows = (needed * needed.cumsum())[used]
        self._factors, self.n_rows = np.where(needed, 1.0, sense * prices)[used], len(self.live)
        idle = reading.graph.roots[own][~needed]
        folded.kind[idle], folded.values[idle] = ops.DATA, 0.0
        return needed.tobytes() + used.tobytes()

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
        (places, cols), self.hessian_pattern = self.model.patterns(self._used)
        self.jacobian_pattern = Pattern(self._rows[places], cols)
        self._priced = (self.jacobian_pattern.rows == 0).nonzero()[0]
        self._priced_places = places[self._priced]

    def jacobian(self, point: Floats) -> Floats:
        found = self._guarded(point, lambda: self.model.jacobian_entries(self._used))
        if found is None:
            return np.full(len(self.jacobian_pattern.rows), np.nan)
        found[self._priced] *= self._factors[self._priced_places]
        return found

    def hessian(self, point: Floats, multipliers: Floats) -> Floats:
        weights = multipliers[self._rows] * self._factors
        found = self._guarded(point, lambda: self.model.hessian_entries(self._used, weights))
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
        terms = self._factors * self.model.evaluate_outputs()[self._used]
        return np.bincount(self._rows, terms, 1 + self.n_rows).astype(float, copy=False)


def _uses(reading: Any, folded: Folded, own: slice) -> tuple[Bools, Floats]:
    """For some of the graph's roots: whether anything holds them but a linear term of the
    objective, and the weight of that term."""
    graph, size = reading.graph, len(folded.kind)
    objective = Terms(np.zeros(1, np.int64), folded.stand_in[[reading.objective_node]], np.ones(1))
    found = split(graph.nodes, folded, objective, len(graph.nodes.args) + 1)
    assert found is not None
    others = np.delete(graph.roots, own)
    others = np.delete(others, (others == reading.objective_node).argmax())
    tops = np.append(others, found.nodes[folded.kind[found.nodes] > ops.DATA])
    below = np.append(graph.nodes.args, tops)
    edges = np.ones(len(below)), below, np.append(graph.nodes.starts, len(below))
    held = np.zeros(size + 1, bool)
    held[breadth_first_order(csr_matrix(edges, (size + 1, size + 1)), size, True, False)] = True
    nodes = graph.roots[own]
    return held[nodes], np.bincount(found.nodes, found.weights, size)[nodes]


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
