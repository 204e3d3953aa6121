"""A result in the model's own terms, and the way back into the model."""

from collections.abc import Iterable
from itertools import chain, compress
from operator import itemgetter
from typing import Any

import numpy as np
from pyomo.core.base import Suffix
from pyomo.core.staleflag import StaleFlagManager

from pyomo_procopt._timing import timed
from pyomo_procopt.methods.result import Result
from pyomo_procopt.model.problem import ModelProblem

Pairs = Iterable[tuple[Any, float]]
SUFFIXES = ("dual", "ipopt_zL_out", "ipopt_zU_out", "rc")


class Solution:
    """Multipliers have Ipopt's signs: grad objective = sum(dual grad body) + zL + zU."""

    def __init__(self, problem: ModelProblem, result: Result) -> None:
        self._problem, self.result = problem, result
        self.model = problem.model

    def primals(self) -> Pairs:
        problem, x = self._problem, self.result.x
        idle = [at.box.idle_values(problem.box_inputs(at, x)) for at in problem.structure.boxes]
        return chain(zip(problem.variables, x.tolist(), strict=False), *idle)

    def suffix(self, name: str) -> Pairs:
        problem, (y, z_lower, z_upper) = self._problem, self.result.multipliers
        if name == "dual":
            numbers = problem.structure.constraint_numbers
            duals = np.zeros(len(problem.reading.constraints))
            duals[numbers] -= problem.sense * y[: len(numbers)]
            return zip(problem.reading.constraints, duals.tolist(), strict=True)
        values, bound = {
            "ipopt_zL_out": (z_lower, problem.x_lower),
            "ipopt_zU_out": (-z_upper, problem.x_upper),
            "rc": (z_lower - z_upper, z_lower),
        }[name]
        pairs = zip(problem.variables, (problem.sense * values).tolist(), strict=False)
        return compress(pairs, np.isfinite(bound).tolist())

    def requested_suffixes(self) -> dict[str, Any]:
        """The import suffixes on the block that was solved."""
        found = {name: self.model.__dict__.get(name) for name in SUFFIXES}
        return {
            name: suffix
            for name, suffix in found.items()
            if isinstance(suffix, Suffix) and suffix.active and suffix.import_enabled()
        }

    @timed("loading")
    def load(self) -> None:
        StaleFlagManager.mark_all_as_stale()
        fresh = StaleFlagManager.get_flag(0)
        for variable, number in self.primals():
            variable._value, variable._stale = number, fresh
        StaleFlagManager.mark_all_as_stale(delayed=True)
        self.load_suffixes()

    def load_suffixes(self) -> None:
        for name, suffix in self.requested_suffixes().items():
            _refill(suffix, list(self.suffix(name)))


def _refill(suffix: Any, pairs: list[tuple[Any, float]]) -> None:
    """Several times faster than one assignment after another."""
    members = list(map(itemgetter(0), pairs))
    samples = dict(zip(map(type, members), members, strict=True))
    for kind, one in samples.items():
        suffix.hasher[kind](one)  # the first call settles how a class is hashed
    suffix.clear()
    if len(hashers := {suffix.hasher[kind] for kind in samples}) == 1:
        suffix._dict.update(zip(map(hashers.pop(), members), pairs, strict=True))
    else:
        suffix.update(pairs)
