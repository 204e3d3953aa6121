"""Which of a model's variables each interval reads, and which it determines."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt.dynamic.shooting.grids import Grids


class Wiring(NamedTuple):
    """The box has a flat array of numbers: its input variables, then Params, then constants."""

    times: Floats
    segments: Ints  # interval i has the segments segments[i]:segments[i + 1]
    states: Ints  # per interval, the number that each state starts from
    inputs: Ints  # per segment, the number of each input
    outputs: Ints  # per segment, the output that each of x and v is at its end, or -1; ascending
    variables: list[Any]
    params: list[Any]
    constants: Floats
    results: list[Any]  # the output variables
    first_results: list[Any]  # the variable behind each of v at the first time, or None

    def interval_of_segment(self) -> Ints:
        return np.arange(len(self.states)).repeat(np.diff(self.segments))


def wire(
    grids: Grids,
    states: list[list[Any]],
    inputs: list[list[Any]],
    outputs: Mapping[int, list[Any]],
    shape: tuple[int, int],
) -> Wiring:
    """Each of `states` has a component or a number per interval, and each of `inputs` one per
    segment. `outputs` has a variable or None per point, for some columns of (x, v), whose lengths
    are the `shape`."""
    n_segments, n_intervals = len(grids.points) - 1, len(grids.nodes) - 1
    groups: tuple[dict[Any, Any], ...] = {}, {}, {}

    def key(source: Any) -> Any:
        return (source,) if isinstance(source, int | float) else id(source)

    for source in (one for row in states + inputs for one in row):
        kind = 2 if isinstance(source, int | float) else 0 if source.is_variable_type() else 1
        groups[kind][key(source)] = source
    number = {name: k for k, name in enumerate(name for group in groups for name in group)}
    tables = (
        np.array([[number[key(one)] for one in row] for row in rows], np.int64).reshape(-1, count)
        for rows, count in ((states, n_intervals), (inputs, n_segments))
    )
    state_table, input_table = (table.T.copy() for table in tables)
    places, results = np.full((n_segments, sum(shape)), -1), list[Any]()
    for segment in range(n_segments):
        for column, members in outputs.items():
            if members[segment + 1] is not None:
                places[segment, column] = len(results)
                results.append(members[segment + 1])
    first = [outputs[k][0] if k in outputs else None for k in range(shape[0], sum(shape))]
    variables, params, constants = (list(group.values()) for group in groups)
    return Wiring(
        np.array(grids.points, float),
        grids.nodes,
        state_table,
        input_table,
        places,
        variables,
        params,
        np.array(constants, float),
        results,
        first,
    )
