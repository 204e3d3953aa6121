"""Pyomo's ExternalGreyBoxBlock as rows: its equalities, then output(inputs) - output variable."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from scipy.sparse import coo_matrix

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt.linalg.sparse import Pattern
from pyomo_procopt.model.differences import OUT_OF_RANGE, central
from pyomo_procopt.tape.folding import Folded

#: Up to this many entries, a derivative is taken as dense, so its zeros may come and go.
_DENSE_UP_TO = 10_000

#: The box that last set each model's inputs, by the model's ``id``: blocks may share a model.
_last_user: WeakValueDictionary[int, "GreyBox"] = WeakValueDictionary()


class Staged:
    """A box of our own. It names a subclass of `GreyBox` that can use its structure."""

    rows_class: type["GreyBox"]


class GreyBox:
    """Rows are numbered from 1 within the box; row 0 is its objective, if it has one."""

    def __new__(cls, block: Any) -> "GreyBox":
        model = block.get_external_model()
        return super().__new__(model.rows_class if isinstance(model, Staged) else cls)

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
