"""What an estimation returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pyomo_procopt._arrays import Floats
from pyomo_procopt.design.errors import DesignError, amount
from pyomo_procopt.design.statistics import Information, correlation_of, require_identifiable
from pyomo_procopt.report.design_plots import draw_ellipses
from pyomo_procopt.report.sheet import Sheet


@dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """docs/estimation.md lists the public members. Matrices are in the order of `names`."""

    values: dict[str, float]
    converged: bool
    iterations: int
    #: The sum of the squared residuals, each divided by its sigma, and its degrees of freedom.
    chi_square: float
    degrees_of_freedom: int
    #: The standard deviation of the errors as the residuals show it, if none was given.
    sigma: float | None
    residuals: Sheet
    notes: list[str]
    #: In the parameters divided by `_scales`, which are their values where `_is_scaled`.
    _information: Information
    _scales: Floats
    _is_scaled: list[bool]

    @property
    def names(self) -> list[str]:
        return list(self.values)

    def information(self, relative: bool = False) -> Floats:
        units = self._units(relative)
        return self._information.matrix / units / units[:, None]

    def covariance(self, relative: bool = False) -> Floats:
        require_identifiable(self._information, self.names, self._is_scaled)
        units = self._units(relative)
        return self._information.covariance() * units * units[:, None]

    def correlation(self) -> Floats:
        return correlation_of(self.covariance())

    def standard_deviations(self, relative: bool = False) -> dict[str, float]:
        deviations = self._information.deviations() * np.abs(self._units(relative))
        return dict(zip(self.names, deviations.tolist(), strict=True))

    def intervals(self, level: float = 0.95, joint: bool = False) -> dict[str, tuple[float, float]]:
        """For each parameter alone; or the box around the joint region, Janka (2015), Lemma 3.5."""
        rows = self._information.restrictions
        free = len(self.values) - (int(np.linalg.matrix_rank(rows)) if rows.size else 0)
        reach = self._radius(level, free if joint else 1)
        return {
            name: (self.values[name] - reach * deviation, self.values[name] + reach * deviation)
            for name, deviation in self.standard_deviations().items()
        }

    def plot_ellipses(self, level: float = 0.95) -> Any:
        """A Matplotlib figure of the joint confidence region of each pair of parameters."""
        widening = self._radius(level, 2) ** 2 / special.chdtri(2, 1 - level)
        centre = np.array(list(self.values.values()))
        return draw_ellipses(self.names, centre, {"fit": widening * self.covariance()}, level)

    def summary(self) -> str:
        deviations, intervals = self.standard_deviations(), self.intervals()
        rows = [(n, number, deviations[n], *intervals[n]) for n, number in self.values.items()]
        table = Sheet(("parameter", "estimate", "std. dev.", "95 % from", "to"), rows)
        fit = (
            f"Chi-square: {self.chi_square:.6g}"
            if self.sigma is None
            else f"Sigma: {self.sigma:.6g}"
        )
        lines = [str(table), f"{fit}, with {self.degrees_of_freedom} degrees of freedom"]
        return "\n".join(lines + [f"Note: {note}" for note in self.notes])

    __repr__ = summary

    def _units(self, relative: bool) -> Floats:
        return np.ones(len(self._scales)) if relative else self._scales

    def _radius(self, level: float, dimension: int) -> float:
        """From the chi-square distribution, or from F if sigma was estimated too."""
        if amount("level", level) >= 1:
            raise DesignError(f"level={level!r} must be between 0 and 1, such as 0.95")
        if self.sigma is None:
            return float(np.sqrt(special.chdtri(dimension, 1 - level)))
        return float(np.sqrt(dimension * special.fdtri(dimension, self.degrees_of_freedom, level)))
