"""The information matrix as variables, and the objective on it: Janka (2015), eq. 4.9 and 4.5."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
from pyomo.core import (
    Constraint,
    Expression,
    Objective,
    log,
    quicksum,
)

from pyomo_procopt.design.campaign import Campaign
from pyomo_procopt.design.criteria import Criteria, Criterion
from pyomo_procopt.design.errors import DesignError
from pyomo_procopt.design.matrices import Matrix, plus
from pyomo_procopt.design.options import Options
from pyomo_procopt.design.run import Sample
from pyomo_procopt.design.statistics import Information


class Writer:
    def __init__(self, block: Any, campaign: Campaign, options: Options) -> None:
        self._block, self._campaign, self._options = block, campaign, options
        self._criteria = Criteria(block, campaign)

    def write(self) -> None:
        block, campaign, options = self._block, self._campaign, self._options
        parts = [self._scenario(scenario) for scenario in campaign.judged]
        if campaign.worst_case and len(parts) > 1:
            exact, smooth = self._criteria.largest(parts)
        else:
            exact, smooth = (sum(own) / len(parts) for own in zip(*parts, strict=True))
        block.criterion = Expression(expr=exact)
        samples = [sample for run in campaign.runs[0] for sample in run.samples]
        costs = [campaign.channels[s.channel].cost * s.length * s.weight for s in samples]
        block.cost = Expression(expr=quicksum(costs))
        if options.budget is not None:
            block.budget = Constraint(expr=block.cost <= options.budget)
        if options.sample_penalty or options.control_penalty:
            smooth = smooth + self._criteria.decouple(self._penalty(samples))
        campaign.follow()
        if not 0 < (first := campaign.value()) < np.inf:
            raise DesignError(
                f"the criterion is {first:g} at the start; a kpi has to depend on the parameters, "
                "and with criterion='D' no kpi may follow from the others"
            )
        ratio = smooth / first
        transformed = {"log": log(ratio), "none": ratio, "inverse-square": -(ratio**-2)}
        block.objective = Objective(expr=transformed[options.transform])

    def _penalty(self, samples: Sequence[Sample]) -> Any:
        """Section 4.5.1. The controls are drawn towards their start."""
        total = self._options.sample_penalty * quicksum(s.length * s.weight for s in samples)
        for square in (run.square for run in self._campaign.runs[0]):
            tied = {id(tie.expr.arg(0)) for tie in square.ties}
            moves = quicksum((q - q.value) ** 2 for q in square.decisions if id(q) not in tied)
            total = total + self._options.control_penalty / 2 * moves
        return total

    def _scenario(self, scenario: int) -> Criterion:
        stages = self._stages(scenario)
        matrix, criteria, algebra = self._prior(scenario), self._criteria, self._criteria.algebra
        telescope = 0
        for stage in stages:
            matrix = plus(matrix, self._gain(stage, scenario))
            if self._options.telescope:  # eq. 4.32
                telescope += criteria.of(matrix, scenario).smooth
            if self._options.coupling == "covariance":  # eq. 4.28
                matrix = algebra.inverse(self._variables(algebra.inverse(matrix)))
            else:  # eq. 4.9b, or 4.27
                matrix = self._variables(matrix)
            if self._options.telescope and stage is not stages[-1]:
                telescope -= criteria.of(matrix, scenario).smooth
        last = criteria.of(matrix, scenario)
        return last._replace(smooth=telescope) if self._options.telescope else last

    def _stages(self, scenario: int) -> list[list[Sample]]:
        """The samples of a scenario with the weights that were chosen: all at once, or by time."""
        campaign, options, stages = self._campaign, self._options, list[list[Sample]]()
        for run, nominal in zip(campaign.runs[scenario], campaign.runs[0], strict=True):
            pairs = zip(run.samples, nominal.samples, strict=True)
            samples = [own._replace(weight=given.weight) for own, given in pairs]

            def time(sample: Sample) -> float:
                return sample.place if campaign.channels[sample.channel].timed else np.inf

            stages += [list(stage) for _, stage in groupby(sorted(samples, key=time), time)]
        if options.telescope or options.coupling == "covariance":
            if len(Information(campaign.known(scenario), campaign.prior[:0]).blind_directions()):
                raise DesignError(
                    "telescope and coupling='covariance' need a covariance before the first "
                    "sample; give a prior on all parameters"
                )
        return [[s for stage in stages for s in stage]] if options.coupling == "sum" else stages

    def _prior(self, scenario: int) -> Matrix:
        campaign, sizes = self._campaign, self._campaign.sizes[scenario]
        known, scales = (
            (campaign.prior / sizes / sizes[:, None]).tolist(),
            campaign.runs[scenario][0].scales,
        )
        ridge = np.diag(campaign.ridge / sizes**2).tolist()
        return [
            [known[a][b] * scales[a] * scales[b] + ridge[a][b] for b in range(a + 1)]
            for a in range(len(sizes))
        ]

    def _gain(self, samples: list[Sample], scenario: int) -> Matrix:
        sizes = self._campaign.sizes[scenario].tolist()
        terms: Matrix = [[[] for _ in range(a + 1)] for a in range(len(sizes))]
        for sample in samples:
            weight = sample.length * sample.weight
            for row in sample.rows:
                for a, left in row.items():
                    terms[a][a].append(weight * left**2)
                    weighted = weight * left
                    for b, right in row.items():
                        if b < a:
                            terms[a][b].append(weighted * right)
        return [
            [quicksum(own) / (sizes[a] * sizes[b]) for b, own in enumerate(row)]
            for a, row in enumerate(terms)
        ]

    def _variables(self, matrix: Matrix) -> Matrix:
        return [[self._criteria.decouple(entry) for entry in row] for row in matrix]
