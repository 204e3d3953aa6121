"""One solver's side of the model benchmark, which runs inside a worker."""

import logging
from pathlib import Path

import pyomo.environ as pyo

from harness import memory, optimality
from harness.contenders import Solve, contender
from harness.suite_folder import load_suite
from harness.warm_up import warm_up_model


class ModelBench:
    """Builds, solves and checks a model in separate steps, so that each has its own cap."""

    def __init__(self, folder: Path, solver: str, options: dict[str, str]):
        logging.getLogger("pyomo").setLevel(logging.ERROR)  # failures are in the report
        self._builders = load_suite(folder).builders
        self._contender = contender(solver, options)
        self._model = warm_up_model()
        self.prepare()
        self.solve()

    def description(self) -> str:
        return self._contender.description

    def build(self, name: str) -> tuple[int, int]:
        """Build the model afresh; return its number of unfixed variables and its sense."""
        self._model = None
        self._model = self._builders[name]()
        variables = self._model.component_data_objects(pyo.Var, active=True)
        return sum(not v.fixed for v in variables), optimality.objective(self._model)[1]

    def prepare(self) -> None:
        optimality.import_multipliers(self._model)
        self._contender.prepare(self._model)
        self._memory_before = memory.reset_peak()

    def solve(self) -> tuple[Solve, float]:
        """The solve, and this process's peak memory on top of the built model."""
        solve = self._contender.solve(self._model)
        return solve, memory.peak() - self._memory_before

    def objective(self) -> float:
        return float(pyo.value(optimality.objective(self._model)[0]))

    def residuals(self) -> optimality.Residuals:
        return optimality.residuals(self._model)
