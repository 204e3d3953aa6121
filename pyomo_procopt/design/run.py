"""One experiment at one set of parameter values, with the samples that it could give."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Constraint, ConstraintList, Set, Var, VarList, quicksum, value
from pyomo.core.expr.numeric_expr import MonomialTermExpression
from pyomo.core.expr.numvalue import is_fixed

from pyomo_procopt._arrays import Floats
from pyomo_procopt.design.errors import DesignError
from pyomo_procopt.design.observable import Observable, positive_sigma
from pyomo_procopt.design.options import Options
from pyomo_procopt.design.sensitivities import Sensitivities, Tangent
from pyomo_procopt.design.square import Square
from pyomo_procopt.dynamic.timeline import as_tuple


class Channel(NamedTuple):
    """What the results need to know of a measurement."""

    label: str
    names: list[str]
    cost: float
    timed: bool
    continuous: bool


class Sample(NamedTuple):
    channel: int
    place: Any
    weight: Any
    #: The time that a continuous measurement lasts here, or 1.
    length: float
    quantities: list[Any]
    sigmas: list[Any]
    #: The rows of J1 in Janka (2015), eq. 3.20, for independent errors of variance 1.
    rows: list[Tangent]


@dataclass
class Run:
    """It holds components and expressions, so it is copied with its model."""

    model: Any
    time: Any
    square: Square
    parameters: list[Any]
    scales: list[Any]
    #: The name of each control that varies in time, and its members in the order of time.
    profiles: dict[str, dict[float, Any]]
    #: The equalities that restrict the design, and need not hold at other parameter values.
    surplus: list[Any]
    #: What was set for this experiment alone, by name.
    given: dict[str, Any] = field(default_factory=dict)
    samples: list[Sample] = field(default_factory=list)
    #: The derivatives of the key performance indicators, and the rows of J2.
    indicators: list[Tangent] = field(default_factory=list)
    restrictions: list[Tangent] = field(default_factory=list)
    #: Variables that stand for expressions, each with its expression.
    defined: list[tuple[Any, Any]] = field(default_factory=list)

    def update(self, channels: Sequence[Channel]) -> None:
        """Compute the defined variables from the others."""
        for sample in self.samples:
            for name, sigma in zip(channels[sample.channel].names, sample.sigmas, strict=True):
                positive_sigma(name, sample.place, sigma)
        for variable, expression in self.defined:
            variable.set_value(_number(expression), skip_validation=True)

    def numbers(self, rows: Sequence[Tangent]) -> Floats:
        table = np.zeros((len(rows), len(self.parameters)))
        for line, row in zip(table, rows, strict=True):
            for k, entry in row.items():
                line[k] = _number(entry)
        return table

    def gains(self, channels: Sequence[Channel]) -> Floats:
        """The information that each sample gives for a weight of 1."""
        table = self.numbers([row for sample in self.samples for row in sample.rows])
        owners = np.arange(len(self.samples)).repeat([len(s.rows) for s in self.samples])
        for k in owners[~np.isfinite(table).all(axis=1)]:
            sample = self.samples[k]
            raise DesignError(
                f"{channels[sample.channel].label} has no finite derivative in the parameters"
                f"{f' at {sample.place}' * (sample.place is not None)}; start from other values, "
                "or leave that sample out with at="
            )
        gains = np.zeros((len(self.samples), table.shape[1], table.shape[1]))
        np.add.at(gains, owners, table[:, :, None] * table[:, None, :])
        return gains * np.array([sample.length for sample in self.samples])[:, None, None]

    def weights(self) -> Floats:
        return np.array([sample.weight.value for sample in self.samples], float)


def _number(expression: Any) -> float:
    try:
        return float(value(expression, exception=False))
    except (ArithmeticError, TypeError, ValueError):
        return np.nan


class Sampling:
    """Writes the weights, their limits, and the derivatives of all that is observed."""

    def __init__(self, run: Run, block: Any, slopes: Sensitivities, options: Options) -> None:
        self._run, self._block, self._slopes, self._options = run, block, slopes, options
        block.derivative, block.derivative_equation = VarList(), ConstraintList()

    def write(self, observed: Sequence[Observable], places: Sequence[list[Any]]) -> None:
        block, samples = self._block, self._run.samples
        index = [(k, *as_tuple(place)) for k, own in enumerate(places) for place in own]
        block.samples = Set(initialize=index, dimen=None)
        block.weight = Var(block.samples)
        weights = iter(block.weight.values())
        for k, (observable, own) in enumerate(zip(observed, places, strict=True)):
            given, mixing = observable.measurement, observable.whitening()
            lengths = _lengths(observable, own) if given.continuous else [1.0] * len(own)
            for place, length, weight in zip(own, lengths, weights, strict=False):
                weight.bounds, weight.value = (0, given.replicates), given.weight
                weight.fixed = not self._is_chosen(observable)
                if given.max_samples == 0:
                    weight.fix(0)
                quantities = observable.quantities(place)
                sigmas = observable.sigmas(place, quantities)
                for name, sigma in zip(observable.names, sigmas, strict=True):
                    if is_fixed(sigma):
                        positive_sigma(name, place, sigma)
                rows = self._rows(observable.label, quantities, sigmas, mixing)
                samples.append(Sample(k, place, weight, length, quantities, sigmas, rows))
        self._write_limits(observed)

    def row(self, expression: Any, owner: str) -> Tangent:
        return {k: self._named(entry) for k, entry in self._slopes.of(expression, owner).items()}

    def _is_chosen(self, observable: Observable) -> bool:
        given, options = observable.measurement, self._options
        return bool(
            given.max_samples is not None
            or options.sample_penalty
            or (options.max_per_time and not given.continuous)
            or (options.budget and given.cost)
        )

    def _rows(
        self, owner: str, quantities: list[Any], sigmas: list[Any], mixing: Floats
    ) -> list[Tangent]:
        tangents, rows = [self._slopes.of(y, owner) for y in quantities], []
        for factors in mixing.tolist():
            row: Tangent = {}
            for factor, sigma, tangent in zip(factors, sigmas, tangents, strict=True):
                for k, entry in tangent.items() if factor else ():
                    row[k] = row.get(k, 0) + (factor / sigma) * entry
            rows.append({k: self._named(entry) for k, entry in row.items()})
        return rows

    def _named(self, entry: Any) -> Any:
        """A formula gets a variable, since it is a factor of many products."""
        if is_fixed(entry) or not entry.is_expression_type():
            return entry
        if isinstance(entry, MonomialTermExpression):
            return entry
        variable = self._block.derivative.add()
        self._block.derivative_equation.add(variable == entry)
        self._run.defined.append((variable, entry))
        return variable

    def _write_limits(self, observed: Sequence[Observable]) -> None:
        used, at_once = dict[int, list[Any]](), dict[Any, list[Any]]()
        for sample in self._run.samples:
            given = observed[sample.channel].measurement
            if given.max_samples:
                used.setdefault(sample.channel, []).append(sample.length * sample.weight)
            if self._options.max_per_time and not given.continuous:
                at_once.setdefault(as_tuple(sample.place) or (0,), []).append(sample.weight)
        rows = {k: quicksum(own) <= observed[k].measurement.max_samples for k, own in used.items()}
        self._block.max_samples = Constraint(list(rows), rule=rows)
        self._block.max_per_time = ConstraintList()
        for own in at_once.values():
            self._block.max_per_time.add(quicksum(own) <= self._options.max_per_time)


def _lengths(observable: Observable, times: list[float]) -> list[float]:
    """Each time stands for the stretch that is nearest to it: the trapezoidal rule."""
    if len(times) < 2:
        raise DesignError(f"{observable.label} is continuous, so at= needs two times or more")
    middles = (np.array(times[1:]) + times[:-1]) / 2
    return [float(length) for length in np.diff([times[0], *middles, times[-1]])]
