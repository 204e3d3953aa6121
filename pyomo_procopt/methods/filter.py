"""The filter, and the rules by which a filter line search accepts a trial point.

Equation numbers are those of Hokenmaier (2013). Janka (2015), 6.1, has the same rules.
"""

import math
from typing import NamedTuple

_ROUNDING = 10 * 2.0**-52


class Rules(NamedTuple):
    """The constants of Waechter and Biegler (2006), 2.5."""

    gamma_infeasibility: float = 1e-5
    gamma_objective: float = 1e-8
    switching_factor: float = 1.0
    s_infeasibility: float = 1.1
    s_objective: float = 2.3
    armijo: float = 1e-8
    gamma_alpha: float = 0.05


class Pair(NamedTuple):
    infeasibility: float
    objective: float


class Filter:
    """The forbidden pairs: those beyond a corner in both measures, or too infeasible (3.29)."""

    def __init__(self, largest_infeasibility: float = math.inf) -> None:
        self.largest_infeasibility = largest_infeasibility
        self._corners: list[Pair] = []

    def accepts(self, pair: Pair) -> bool:
        theta, objective = pair
        if theta > self.largest_infeasibility:
            return False
        return all(theta < t or objective <= o + _ROUNDING * abs(o) for t, o in self._corners)

    def add(self, corner: Pair) -> None:
        theta, objective = corner
        self._corners = [kept for kept in self._corners if kept[0] < theta or kept[1] < objective]
        self._corners.append(corner)

    def clear(self) -> None:
        self._corners = []


class Acceptance:
    """Judges trial points against the current one, whose objective has `slope` along the step."""

    def __init__(self, start_infeasibility: float, rules: Rules = Rules()) -> None:  # noqa: B008
        self.rules = rules
        self.filter = Filter(1e4 * max(1.0, start_infeasibility))
        self.nearly_feasible = 1e-4 * max(1.0, start_infeasibility)  # theta_min

    def accepts(self, current: Pair, slope: float, alpha: float, trial: Pair) -> bool:
        return self.improves(current, slope, alpha, trial) and self.filter.accepts(trial)

    def improves(self, current: Pair, slope: float, alpha: float, trial: Pair) -> bool:
        if current.infeasibility <= self.nearly_feasible and self._switches(current, slope, alpha):
            return self._armijo(current, slope, alpha, trial)
        return self.reduces_either(current, trial)

    def reduces_either(self, current: Pair, trial: Pair) -> bool:
        """Eq. 3.33. Less infeasibility does not excuse an objective that rises by many orders."""
        theta, objective = self._corner(current)
        if trial.objective - objective > 1e5 * max(10.0, abs(objective)):
            return False
        allowed = objective + _ROUNDING * abs(objective)
        return trial.infeasibility < theta or trial.objective <= allowed

    def record(self, current: Pair, slope: float, alpha: float, accepted: Pair) -> bool:
        """Step S7 of algorithm 3.1. Returns whether the step was one for the objective."""
        if self._switches(current, slope, alpha) and self._armijo(current, slope, alpha, accepted):
            return True
        self.forbid(current)
        return False

    def forbid(self, current: Pair) -> None:
        """Eq. 3.30."""
        self.filter.add(self._corner(current))

    def shortest_step(self, current: Pair, slope: float) -> float:
        """Eq. 3.35: below this, no trial point can be accepted by the linear models."""
        rules, theta = self.rules, current.infeasibility
        alpha = rules.gamma_infeasibility
        if slope < 0:
            alpha = min(alpha, rules.gamma_objective * theta / -slope)
            if theta <= self.nearly_feasible:
                alpha = min(alpha, self._switching_step(current, slope))
        return rules.gamma_alpha * alpha

    def _corner(self, current: Pair) -> Pair:
        theta, rules = current.infeasibility, self.rules
        return Pair(
            (1 - rules.gamma_infeasibility) * theta,
            current.objective - rules.gamma_objective * theta,
        )

    def _switches(self, current: Pair, slope: float, alpha: float) -> bool:
        """Eq. 3.31."""
        return slope < 0 and alpha > self._switching_step(current, slope)

    def _switching_step(self, current: Pair, slope: float) -> float:
        rules, descent = self.rules, min(max(-slope, 1e-100), 1e100)
        theta = min(current.infeasibility, 1e100)
        return float(
            rules.switching_factor * theta**rules.s_infeasibility / descent**rules.s_objective
        )

    def _armijo(self, current: Pair, slope: float, alpha: float, trial: Pair) -> bool:
        """Eq. 3.32."""
        allowed = self.rules.armijo * alpha * slope + _ROUNDING * abs(current.objective)
        return trial.objective - current.objective <= allowed
