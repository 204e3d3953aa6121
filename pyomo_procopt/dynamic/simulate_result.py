"""What ``simulate`` returns."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo.core.base.var import VarData

from pyomo_procopt._arrays import Floats
from pyomo_procopt._wording import listed
from pyomo_procopt.dynamic.errors import DaeError
from pyomo_procopt.dynamic.record import Curve
from pyomo_procopt.dynamic.timeline import Key, Timeline

#: A column of the integrator's results, or the curve of a control.
Source = int | Curve


class Simulation:
    """The solution of an initial value problem.

    ``result[m.x]`` is an array with the values at ``result.times``; ``result[m.c["A", :]]`` picks
    one curve of an indexed variable, and ``result[m.cost]`` is the value of an Integral.
    ``steps`` counts the integrator's steps.
    """

    def __init__(
        self,
        timeline: Timeline,
        sources: dict[Key, Source],
        integrals: list[tuple[Any, float]],
        dense: Callable[[Floats], Floats],
        horizon: tuple[float, float],
        times: Floats,
        steps: int,
    ) -> None:
        self.times, self.steps = times, steps
        self._timeline, self._sources, self._integrals = timeline, sources, integrals
        self._dense, self._horizon, self._table = dense, horizon, dense(times)
        self._parameters: list[Any] = []
        self._slopes = np.empty(0)

    def __getitem__(self, variable: Any) -> Any:
        for integral, number in self._integrals:
            if integral is variable:
                return number
        source = self._source(variable)
        return self._table[:, source].copy() if isinstance(source, int) else source(self.times)

    def trajectory(self, variable: Any) -> Callable[[Any], Any]:
        """A variable as a function of time, for a number or an array."""
        source, (first, last) = self._source(variable), self._horizon

        def function(times: Any) -> Any:
            at, slack = np.asarray(times, dtype=float), 1e-9 * (last - first)
            for t in at[~((at >= first - slack) & (at <= last + slack))]:
                raise DaeError(f"the time {t} is outside the horizon; ask in [{first}, {last}]")
            flat = np.clip(at.ravel(), first, last)
            found = self._dense(flat)[:, source] if isinstance(source, int) else source(flat)
            return found.reshape(at.shape) if at.ndim else float(found[0])

        return function

    def sensitivity(self, variable: Any, parameter: Any) -> Any:
        """The derivative of ``result[variable]`` in one of the listed ``sensitivities``."""
        which = next((k for k, one in enumerate(self._parameters) if one is parameter), None)
        if which is None:
            known = listed(one.name for one in self._parameters) or "none"
            raise DaeError(
                f"there are no sensitivities in {getattr(parameter, 'name', parameter)}; give one "
                f"scalar of those that simulate(sensitivities=...) was asked for: {known}"
            )
        for k, (integral, _) in enumerate(self._integrals):
            if integral is variable:
                return float(self._integral_slopes[k, which])
        source = self._source(variable)
        if not isinstance(source, int):
            raise DaeError(f"{variable} is a control; ask for a state or an algebraic variable")
        return self._slopes[:, source, which].copy()

    def __repr__(self) -> str:
        first, last = self._horizon
        return f"<simulation on [{first:g}, {last:g}]: {len(self.times)} times, {self.steps} steps>"

    def _add_sensitivities(self, parameters: list[Any], slopes: Floats, integrals: Floats) -> None:
        self._parameters, self._slopes, self._integral_slopes = parameters, slopes, integrals

    def _source(self, variable: Any) -> Source:
        series = self._timeline.series_of(variable)
        if len(series) > 1:
            raise DaeError(
                f"{listed(one.name for one in series)} are several curves; choose one with a slice "
                "such as m.c['A', :]"
            )
        if series[0].key not in self._sources:
            raise DaeError(f"{series[0].name} is in none of the equations, and has no solution")
        if isinstance(variable, VarData):
            raise DaeError(f"{variable.name} is one value; ask for the curve {series[0].name}")
        return self._sources[series[0].key]
