"""A measurement as expressions of one model."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Reference, value
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr.numvalue import NumericValue

from pyomo_procopt._arrays import Floats
from pyomo_procopt._wording import listed
from pyomo_procopt.design.errors import DesignError
from pyomo_procopt.design.measurement import Measurement, name_of, parts_of
from pyomo_procopt.dynamic.expressions import leaves
from pyomo_procopt.dynamic.grid import merge
from pyomo_procopt.dynamic.timeline import as_list, positions


class _Column(NamedTuple):
    name: str
    at: Callable[[Any], Any]
    places: list[Any] | None  # None stands for any time


class Observable:
    """A sample is taken at a *place*: a time, an index of the quantity, or None for a scalar."""

    def __init__(self, measurement: Measurement, model: Any, time: Any) -> None:
        self.measurement, self.label = measurement, measurement.label
        self._model, self._time = model, time
        self._columns = [c for part in parts_of(measurement.quantity) for c in self._split(part)]
        self.places = self._columns[0].places
        if any(column.places != self.places for column in self._columns):
            raise DesignError(
                f"{self.label}: these are not indexed alike; make a Measurement of each"
            )
        self.names = self._names()
        self._sigmas = self._sigma_rules()
        self._correlation = self._checked_correlation()
        if measurement.continuous and not self.timed:
            raise DesignError(f"{self.label} does not vary in time, so it cannot be continuous")
        for place in () if self.timed else measurement.at or ():
            if place not in (self.places or ()):
                raise DesignError(f"{self.label} has no index {place!r}; correct at=")

    @property
    def timed(self) -> bool:
        return self.places is None

    def times(self) -> list[float]:
        """The times that `at` asks for, checked against the horizon."""
        if not self.timed or self.measurement.at is None:
            return []
        merge([self._time.first(), self._time.last()], self.measurement.at, f"{self.label}: at")
        return sorted(map(float, self.measurement.at))

    def quantities(self, place: Any) -> list[Any]:
        try:
            return [column.at(place) for column in self._columns]
        except (KeyError, ValueError) as error:
            raise DesignError(
                f"{self.label} is not defined at {place} ({error}); leave that out with at="
            ) from error

    def sigmas(self, place: Any, quantities: Sequence[Any]) -> list[Any]:
        return [rule(place, y) for rule, y in zip(self._sigmas, quantities, strict=True)]

    def leaves(self) -> list[Any]:
        """The variables and Params in the quantities, at the places that the model has so far."""
        found = []
        for place in self._time if self.places is None else self.places:
            try:
                quantities = self.quantities(place)
            except DesignError:
                continue
            found += [leaf for y in quantities for leaf in leaves(y, None)]
        for leaf in found:
            if leaf.is_component_type() and leaf.model() is not self._model.model():
                raise DesignError(f"{self.label} belongs to another model; measure this model's")
        return found

    def whitening(self, present: Any = slice(None)) -> Floats:
        """The matrix that makes the standardised errors of these quantities independent."""
        return np.linalg.inv(np.linalg.cholesky(self._correlation[present][:, present]))

    def _split(self, part: Any) -> list[_Column]:
        name, time = name_of(part), self._time
        if isinstance(part, IndexedComponent_slice):
            part = Reference(part)
        if isinstance(part, NumericValue):
            return [_Column(name, lambda place: part, [None])]
        if callable(part) and not hasattr(part, "ctype") and time is not None:
            return [_Column(name, partial(part, self._model), None)]
        if not hasattr(part, "ctype") or not _is_numeric(part):
            raise DesignError(
                f"{name} cannot be measured; give a Var, an Expression, a slice such as "
                "m.c['A', :], or, in a model with time, a rule (m, t)"
            )
        if time is None or not (found := positions(part, time)):
            return [_Column(name, part.__getitem__, list(part.keys()))]
        if part.dim() == 1:
            return [_Column(name, part.__getitem__, None)]
        at = found[0]
        others = dict.fromkeys((index[:at], index[at + 1 :]) for index in part.index_set())
        return [
            _Column(f"{name}[{','.join(map(str, a + b))}]", partial(_member, part, a, b), None)
            for a, b in others
        ]

    def _names(self) -> list[str]:
        given, own = self.measurement.name, [column.name for column in self._columns]
        return list(map(str, given)) if self._fits("name", given) else self._prefixed(given, own)

    @staticmethod
    def _prefixed(given: Any, own: list[str]) -> list[str]:
        return [str(given)] if given is not None and len(own) == 1 else own

    def _fits(self, option: str, given: Any) -> bool:
        """Whether this is a list, which then has an entry for each quantity."""
        if not isinstance(given, list | tuple | np.ndarray):
            return False
        if len(given) != len(self._columns):
            raise DesignError(
                f"{self.label}: {option} has {len(given)} entries; give one for each of "
                f"{listed(column.name for column in self._columns)}"
            )
        return True

    def _sigma_rules(self) -> list[Callable[[Any, Any], Any]]:
        given = self.measurement.sigma
        rules = [rule for part in parts_of(given) for rule in self._sigma_rule(part)]
        if len(rules) == 1:
            return rules * len(self._columns)
        self._fits("sigma", rules)
        return rules

    def _sigma_rule(self, sigma: Any) -> list[Callable[[Any, Any], Any]]:
        if sigma is None or isinstance(sigma, Real | str):
            return [lambda place, y: 1.0 if sigma is None else float(sigma)]
        is_component = isinstance(sigma, NumericValue | IndexedComponent_slice)
        if callable(sigma) and not is_component and not hasattr(sigma, "ctype"):
            parameters = inspect.signature(sigma).parameters.values()
            if sum(p.default is p.empty for p in parameters) == 1:
                return [lambda place, y: sigma(y)]
        return [partial(_ignoring_quantity, column.at) for column in self._split(sigma)]

    def _checked_correlation(self) -> Floats:
        given, size = self.measurement.correlation, len(self._columns)
        if given is None:
            return np.eye(size)
        try:
            matrix = np.array(given, float)
            if matrix.ndim == 0 and size > 1:
                matrix = np.where(np.eye(size), 1.0, matrix)
            np.linalg.cholesky(matrix)
        except (ValueError, TypeError):
            matrix = np.zeros(0)
        is_square = matrix.shape == (size, size)
        if not (is_square and np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1)):
            raise DesignError(
                f"{self.label}: correlation must be a positive definite {size} by {size} matrix "
                "with ones on its diagonal, or one number for all pairs of a list of quantities"
            )
        return matrix


def observables(measurements: Any, model: Any, time: Any) -> list[Observable]:
    given = as_list(measurements)
    for one in given or [None]:
        if not isinstance(one, Measurement):
            raise DesignError(
                f"measurements: {name_of(one)} is not a Measurement; give a list such as "
                "[Measurement(m.c, sigma=0.1)]"
            )
    return [Observable(one, model, time) for one in given]


def positive_sigma(name: str, place: Any, sigma: Any) -> float:
    """Its present value."""
    number = value(sigma, exception=False)
    if not (isinstance(number, Real) and 0 < float(number) < np.inf):
        raise DesignError(
            f"{name}: sigma is {number}{f' at {place}' * (place is not None)}, and must be "
            "positive; give it a floor, as in sigma=lambda y: 0.01 + 0.05 * y"
        )
    return float(number)


def _is_numeric(component: Any) -> bool:
    kinds = "Var", "DerivativeVar", "Expression", "Param", "Integral"
    return component.ctype.__name__ in kinds and len(component) > 0


def _member(component: Any, head: tuple[Any, ...], tail: tuple[Any, ...], t: float) -> Any:
    return component[(*head, t, *tail)]


def _ignoring_quantity(at: Callable[[Any], Any], place: Any, quantity: Any) -> Any:
    return at(place)
