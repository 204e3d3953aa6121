"""A table of data as the experiments that it describes."""

import difflib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Param, Var

from pyomo_procopt._arrays import Floats
from pyomo_procopt._wording import listed
from pyomo_procopt.design.components import Settings, local_name
from pyomo_procopt.design.errors import DesignError
from pyomo_procopt.design.observable import Observable
from pyomo_procopt.design.table import Format, Table
from pyomo_procopt.dynamic.timeline import as_tuple, positions

#: The columns of a sampling plan that say nothing about what was found.
_PLANNED = ("weight", "duration", "expected", "sigma")
_LONG = ("measurement", "value")


class Observation(NamedTuple):
    """One sample: a number or NaN for each quantity of a measurement."""

    channel: int
    place: Any
    numbers: Floats


class Trial(NamedTuple):
    """The samples that were taken under the same conditions."""

    experiment: str | None
    settings: Settings
    observations: list[Observation]


class Reader:
    """A row is a sample. Columns named like inputs of the model give its conditions."""

    def __init__(
        self, observed: Sequence[Observable], model: Any, time: Any, inputs: dict[str, Any]
    ) -> None:
        self._observed, self._time = observed, time
        self._components = {local_name(c, model): c for c in model.component_objects((Var, Param))}
        self._names = [name for one in observed for name in one.names]
        if repeated := [name for k, name in enumerate(self._names) if name in self._names[:k]]:
            raise DesignError(f"{listed(repeated)} is measured twice; tell them apart by name=")
        self._inputs = [name for name in inputs if name not in self._names]
        self._is_placed = any(one.places != [None] for one in observed)
        keys = ["index"] if time is None else [time.local_name, "time", "index"]
        self._keys = [key for key in keys if key not in self._names]

    def read(self, source: Any, key: str | None, form: Format) -> list[Trial]:
        """First comes a trial without samples for each label, in order of appearance."""
        keys = (self._keys if key is None else [key]) if self._is_placed else []
        known = [*keys, *self._names, *self._inputs, "experiment", *_LONG, *_PLANNED]
        measured = {name.casefold() for name in self._names}
        taken = {name for name in self._components if name.casefold() not in measured}
        table = Table(source, known, keys[:1] + self._names, form, taken)
        key = next((name for name in keys if name in table.columns), None)
        is_long = all(name in table.columns and name not in self._names for name in _LONG)
        if not is_long and {"measurement", "expected"} <= table.columns.keys() - set(self._names):
            raise DesignError(
                f"{table.label} is a sampling plan without results; add them in a column value"
            )
        extra = [*_LONG, *_PLANNED] if is_long else self._names
        self._require_known(table, {key, "experiment", *extra, *self._inputs})
        if keys and key is None:
            raise DesignError(
                f"{table.label} has no column {' or '.join(keys)}, which says where each sample "
                "was taken; add it, or name it with time="
            )
        numbers = self._long(table) if is_long else self._wide(table)
        if np.isnan(numbers).all():
            raise DesignError(f"{table.label} has no value for {listed(self._names)}; add some")
        return self._trials(table, numbers, key)

    def _require_known(self, table: Table, known: set[Any]) -> None:
        for name in (name for name in table.columns if name not in known):
            if name in self._components:
                raise DesignError(
                    f"{table.label}: the column {name} matches no measurement "
                    f"({listed(self._names)}) and no fixed input; if it was measured, add a "
                    f"Measurement, and if it was set, {self._how_to_set(name)}"
                )
            close = difflib.get_close_matches(name, self._names, 1)
            raise DesignError(
                f"{table.label}: the column {name} matches no measurement"
                f"{f' (did you mean {close[0]}?)' if close else ''}; the measurements are "
                f"{listed(self._names)}. Rename or drop it, or give a Measurement that name="
                f"{', or time= if it has the times' * self._is_placed}"
            )

    def _how_to_set(self, name: str) -> str:
        component = self._components[name]
        if self._time is not None and positions(component, self._time):
            return f"move it to conditions={{{name!r}: {{time: value from then on}}}}"
        if component.is_indexed():
            return f"name one member, as in {name}[index]"
        return "fix it or list it in controls" if component.ctype is Var else "make it mutable"

    def _wide(self, table: Table) -> Floats:
        absent = np.full(table.size, np.nan)
        return np.column_stack(
            [table.numbers(name) if name in table.columns else absent for name in self._names]
        )

    def _long(self, table: Table) -> Floats:
        """The rows of quantities that one sample gives together are joined."""
        numbers, values = np.full((table.size, len(self._names)), np.nan), table.numbers("value")
        channels = [k for k, one in enumerate(self._observed) for _ in one.names]
        others = [own for name, own in table.columns.items() if name not in _LONG + _PLANNED]
        latest: dict[Any, int] = {}
        for row, name in enumerate(table.texts("measurement")):
            if name not in self._names:
                raise DesignError(
                    f"{table.where(row)}: {name} matches no measurement; use {listed(self._names)}"
                )
            column = self._names.index(name)
            sample = channels[column], *(str(own[row]) for own in others)
            if sample not in latest or not np.isnan(numbers[latest[sample], column]):
                latest[sample] = row
            numbers[latest[sample], column] = values[row]
        return numbers

    def _trials(self, table: Table, numbers: Floats, key: str | None) -> list[Trial]:
        inputs = {n: table.numbers(n) for n in self._inputs if n in table.columns and n != key}
        labels: list[str | None] = [None] * table.size
        if "experiment" in table.columns and "experiment" not in self._names:
            labels = table.labels("experiment")
        order = dict.fromkeys(label for label in labels if label is not None)
        trials: dict[Any, Trial] = {}
        ends = np.cumsum([len(one.names) for one in self._observed])
        places = [self._places(table, key, one) for one in self._observed]
        for row in np.flatnonzero(~np.isnan(numbers).all(axis=1)).tolist():
            if order and labels[row] is None:
                raise DesignError(f"{table.where(row)}: experiment is missing; label every row")
            settings = {name: float(column[row]) for name, column in inputs.items()}
            for name in (name for name, number in settings.items() if np.isnan(number)):
                raise DesignError(f"{table.where(row)}: the condition {name} is missing; give it")
            trial = trials.setdefault(
                (labels[row], *settings.values()), Trial(labels[row], settings, [])
            )
            for channel, own in enumerate(np.split(numbers[row], ends[:-1])):
                if not np.isnan(own).all():
                    trial.observations.append(Observation(channel, places[channel](row), own))
        return [Trial(label, {}, []) for label in order] + list(trials.values())

    def _places(self, table: Table, key: Any, observable: Observable) -> Any:
        """A function from a row's number to its place."""
        if observable.places == [None]:
            return lambda row: None
        places = observable.places
        if places is None or all(isinstance(place, int | float) for place in places):
            numbers = table.numbers(key)
            return lambda row: self._nearest(table, key, row, float(numbers[row]), observable)
        by_text = {",".join(map(str, as_tuple(place))): place for place in places}

        def named(row: int) -> Any:
            cell = table.columns[key][row]
            text = ",".join(map(str, cell)) if isinstance(cell, tuple) else str(cell)
            if text not in by_text:
                raise DesignError(
                    f"{table.where(row)}: {observable.label} has no index {text}; use one of "
                    f"{listed(by_text)}"
                )
            return by_text[text]

        return named

    def _nearest(self, table: Table, key: str, row: int, at: float, observable: Observable) -> Any:
        if np.isnan(at):
            raise DesignError(f"{table.where(row)}: {key} is missing; give it, or drop the row")
        if observable.places is not None:
            place = min(observable.places, key=lambda one: abs(one - at))
            if abs(place - at) > 1e-9 * abs(at):
                raise DesignError(
                    f"{table.where(row)}: {observable.label} has no index {at:g}; the nearest is "
                    f"{place}"
                )
            return place
        first, last = self._time.first(), self._time.last()
        if not first - (noise := 1e-12 * (last - first)) <= at <= last + noise:
            raise DesignError(
                f"{table.where(row)}: {key} = {at:g} is outside the horizon; give times in "
                f"[{first}, {last}], or extend {self._time.name}"
            )
        return min(max(at, first), last)


def inputs_of(model: Any, timeline: Any, chosen: Sequence[Any], parameters: Sequence[Any]) -> Any:
    """The single values that a column may set, by name."""
    found = [v for v in model.component_data_objects(Var) if v.fixed] + list(chosen)
    found += [m for p in model.component_objects(Param) if p.mutable for m in p._data.values()]
    own, place = set(map(id, parameters)), timeline.place if timeline else {}
    return {
        local_name(one, model): one
        for one in found
        if id(one) not in own
        and (id(one) not in place or place[id(one)][1] == timeline.time.first())
    }
