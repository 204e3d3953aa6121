"""The controls of a simulation, as functions of time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core.expr.numvalue import NumericValue

from pyomo_procopt._arrays import Floats
from pyomo_procopt.dynamic.errors import DaeError
from pyomo_procopt.dynamic.record import Curve, attached, values_of
from pyomo_procopt.dynamic.simulate_flow import level
from pyomo_procopt.dynamic.timeline import Series, Timeline, as_list
from pyomo_procopt.model.walk import walk
from pyomo_procopt.tape import ops
from pyomo_procopt.tape.folding import evaluate, fold


@dataclass
class Table:
    """`values[k]` holds up to `times[k]`, or at that time if the table is `linear`."""

    times: Floats
    values: Floats
    linear: bool = False

    def __call__(self, times: Floats) -> Floats:
        if self.linear:
            return np.interp(times, self.times, self.values)
        return self.values[np.minimum(self.times.searchsorted(times), len(self.times) - 1)]

    def breaks(self) -> list[float]:
        changes = self.values[:-1] != self.values[1:]
        if self.linear:
            changes = changes | np.append(False, changes[:-1])
        return self.times[:-1][changes].tolist()


def chosen_controls(timeline: Timeline, controls: Any) -> dict[Series, Any]:
    """Each control with the profile that the user gave it, or None for the model's own values.

    Those that a transformation was told of need not be listed, nor those fixed at all times.
    """
    first, record = timeline.time.first(), attached(timeline.time)
    pairs = [(member, None) for member, _ in getattr(record, "controls", ())]
    if isinstance(controls, Mapping):
        pairs += controls.items()
    else:
        pairs += [(one, None) for one in as_list(controls)]
    found = {series: profile for one, profile in pairs for series in timeline.series_of(one)}
    differentiated = {
        id(member)
        for derivative in timeline.derivatives
        if any(s is timeline.time for s in derivative.get_continuousset_list())
        for variable in (derivative, derivative.get_state_var())
        for member in variable.values()
    }
    for series in timeline.variables.values():
        members = series.members.values()
        if (
            all(member.fixed for member in members)
            and len({member.value for member in members}) > 1
            and id(series.members.get(first)) not in differentiated
        ):
            found.setdefault(series, None)
    return found


def own_table(series: Series, timeline: Timeline, times: Floats) -> Table:
    """The values that the model has; `times` are those of its set's points."""
    members, record = series.members, attached(timeline.time)
    first = members.get(timeline.time.first())
    linear = any(m is first and shape == "linear" for m, shape in getattr(record, "controls", ()))
    if len(members) < len(times):
        raise DaeError(
            f"the control {series.name} does not exist at every time; index it by the set"
        )
    values = values_of({t: members[t] for t in timeline.time})
    if not linear:
        times, values = times[1:], values[1:]
    for t in times[np.isnan(values)]:
        raise DaeError(
            f"the control {series.name} has no value at {t:g}; give it one, or pass its profile, "
            "as in controls={m.u: 0.5}"
        )
    return Table(times, values, linear)


def given_table(name: str, profile: Any, first: float, last: float) -> Table:
    """From a number, or from a mapping of times to the values that hold from then on."""
    steps = profile if isinstance(profile, Mapping) else {first: profile}
    if not all(isinstance(n, Real) and math.isfinite(n) for pair in steps.items() for n in pair):
        raise DaeError(
            f"the profile of {name}, {profile!r}, must be a finite number, a dict of times and "
            "numbers, or a function of the time"
        )
    times = sorted(steps)
    if not times or times[0] != first or times[-1] > last:
        raise DaeError(
            f"the profile of {name} must start at {first} and end by {last}; each value holds from "
            "its time on"
        )
    return Table(np.array([*times[1:], last], float), np.array([steps[t] for t in times], float))


def given_formula(name: str, profile: Any, time: Any) -> Any:
    try:
        formula = profile(time)
    except Exception as error:
        cause = " ".join(str(error).split()).split(". ")[0]
        raise DaeError(
            f"the profile of {name} needs the time as a number ({cause}); write it with pyo.sin, "
            "pyo.exp and their kin, or give steps as a dict of times and values"
        ) from error
    if not isinstance(formula, Real | NumericValue):
        raise DaeError(f"the profile of {name} gives {formula!r}; return a number or an expression")
    return formula


def formula_curve(formula: Any, time: Any) -> Curve:
    """A formula in the time, with the values that its other leaves have now."""
    walked = walk([formula])
    graph, is_time = walked.graph, np.array([one is time for one in walked.inputs], bool)
    folded = fold(
        graph, walked.constants, np.array(list(map(level, walked.inputs)), float), is_time
    )
    operations, root = (folded.kind > ops.DATA).nonzero()[0], folded.stand_in[graph.roots[0]]

    def curve(times: Floats) -> Floats:
        values = np.empty(len(times))
        for k, t in enumerate(times):
            folded.values[graph.inputs[is_time]] = t
            evaluate(graph, folded, operations)
            values[k] = folded.values[root]
        return values

    return curve
