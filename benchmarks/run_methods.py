"""Compare the methods on the process examples: iterations, and processor milliseconds of a solve.

Each time is the median over freshly built models, in a warm process. A run counts only if the
solver calls it optimal and its objective is within 1e-6, relatively, of the best that any found.
"""

import argparse
import logging
import runpy
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pyomo.environ as pyo
from harness import command_line
from harness.markdown import table

import pyomo_procopt  # noqa: F401  (registers the solvers)

EXAMPLES = sorted((Path(__file__).parent.parent / "examples").glob("process_*.py"))
METHODS = "ip", "sqp", "rsqp", "grg", "slp", "auglag", "cutting_plane"


class Run(NamedTuple):
    cell: str
    objective: float | None = None  # only of a success


def measure(build: Callable[[], pyo.ConcreteModel], method: str, repeats: int) -> Run:
    seconds = []
    for _ in range(1 + repeats):  # the first one warms up
        model, solver = build(), pyo.SolverFactory(f"procopt_{method}")
        began = time.process_time()
        try:
            results = solver.solve(model)
        except ValueError:
            return Run("refused")
        seconds.append(time.process_time() - began)
        if not pyo.check_optimal_termination(results):
            return Run(str(results.solver.termination_condition))
    cell = f"{results.solver.iterations} / {1e3 * statistics.median(seconds[1:]):.1f}"
    return Run(cell, pyo.value(next(model.component_data_objects(pyo.Objective))))


def row(example: Path, repeats: int) -> list[str]:
    command_line.progress(title := example.stem.removeprefix("process_").replace("_", " "))
    build = runpy.run_path(str(example))["build"]
    runs = [measure(build, method, repeats) for method in METHODS]
    best = min((run.objective for run in runs if run.objective is not None), default=float("nan"))
    cells = [
        f"ends at {found:.7g}" if found is not None and found > best + 1e-6 * abs(best) else cell
        for cell, found in runs
    ]
    return [title, f"{best:.7g}", *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=command_line.positive(int), default=5, metavar="N")
    repeats = parser.parse_args().repeats
    logging.getLogger("pyomo.procopt").setLevel(logging.ERROR)
    headings = ["example", "objective", *(f"`{method}`" for method in METHODS)]
    print(table(headings, [row(example, repeats) for example in EXAMPLES]))


if __name__ == "__main__":
    command_line.run(main)
