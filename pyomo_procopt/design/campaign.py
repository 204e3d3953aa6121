"""All runs of a design, and what they tell together, on numbers."""

import logging
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core import value

from pyomo_procopt._arrays import Floats
from pyomo_procopt.design.run import Channel, Run
from pyomo_procopt.design.statistics import Information, size_of

logger = logging.getLogger(__name__)


@dataclass
class Campaign:
    """Inside, each parameter is divided by its value, or by 1 if that was 0."""

    names: list[str]
    channels: list[Channel]
    #: The experiments at the nominal values, and then in each scenario.
    runs: list[list[Run]]
    #: In absolute terms.
    prior: Floats
    criterion: str
    worst_case: bool
    relative: bool
    #: Added to the diagonal of the information matrix that the criterion sees.
    ridge: Floats
    #: For each scenario, the square roots of that diagonal at the start.
    sizes: list[Floats] = field(default_factory=list)
    #: The columns of P in the D-criterion of a constrained problem, or None.
    projection: Any = None
    #: The information, the criterion and the sum of the weights at the start.
    start: Any = None
    first: float = np.nan
    first_count: float = np.nan
    notes: list[str] = field(default_factory=list)
    #: In order, the variables of the objective that follow from the runs: each has `update()`.
    followers: list[Any] = field(default_factory=list)

    def note(self, text: str) -> None:
        self.notes.append(text)
        logger.warning("%s", text)

    @property
    def judged(self) -> range:
        """The scenarios that the criterion counts."""
        return range(len(self.runs) > 1, len(self.runs))

    @property
    def needs_all(self) -> bool:
        """Whether the criterion is infinite unless every parameter is identifiable."""
        return self.criterion != "Fisher" and not self.runs[0][0].indicators

    @property
    def is_scaled(self) -> list[bool]:
        return [scale.__class__ is not float for scale in self.runs[0][0].scales]

    def scales(self, scenario: int = 0) -> Floats:
        return np.array([value(scale) for scale in self.runs[scenario][0].scales], float)

    def simulate(self) -> None:
        """Make all runs consistent with the decisions of the nominal ones."""
        for runs in self.runs:
            for run, nominal in zip(runs, self.runs[0], strict=True):
                for own, given in zip(run.square.decisions, nominal.square.decisions, strict=True):
                    own.set_value(given.value, skip_validation=True)
                run.square.solve()
                run.update(self.channels)

    def follow(self) -> None:
        for follower in self.followers:
            follower.update()

    def weights(self) -> Floats:
        return np.concatenate([run.weights() for run in self.runs[0]])

    def gains(self, scenario: int) -> Floats:
        return np.concatenate([run.gains(self.channels) for run in self.runs[scenario]])

    def known(self, scenario: int) -> Floats:
        return self.prior * (scales := self.scales(scenario)) * scales[:, None]

    def restrictions(self, scenario: int) -> Floats:
        return np.vstack([run.numbers(run.restrictions) for run in self.runs[scenario]])

    def information(self, scenario: int = 0) -> Information:
        matrix = self.known(scenario) + np.tensordot(self.weights(), self.gains(scenario), 1)
        return Information(matrix, self.restrictions(scenario))

    def target(self, scenario: int) -> Floats:
        """The R for which the criterion measures R C R'."""
        run = self.runs[scenario][0]
        if run.indicators:
            return run.numbers(run.indicators)
        rows = np.eye(len(self.names)) if self.relative else np.diag(self.scales(scenario))
        return rows if self.projection is None else self.projection.T @ rows

    def judge(self, matrices: list[Floats]) -> Any:
        """The criterion, from a matrix or a stack of them for each scenario that counts."""
        found = []
        for scenario, matrix in zip(self.judged, matrices, strict=True):
            if self.criterion == "Fisher":
                diagonal = np.diagonal(matrix, axis1=-2, axis2=-1)
                found.append(np.exp(-diagonal / self.sizes[scenario] ** 2).mean(axis=-1))
                continue
            information = Information(matrix + np.diag(self.ridge), self.restrictions(scenario))
            rows = self.target(scenario)
            found.append(size_of(self.criterion, rows @ information.covariance() @ rows.T))
        return np.max(found, axis=0) if self.worst_case else np.mean(found, axis=0)

    def value(self) -> float:
        return float(self.judge([self.information(scenario).matrix for scenario in self.judged]))
