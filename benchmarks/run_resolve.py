"""Solve cstr_40 again and again after small changes of its fixed initial state.

    python benchmarks/run_resolve.py MODELS [--solves 30] [--series 10] [--peers pounce,ipopt]

Each solver has a model of its own, so it starts from its last solution. Ours get `warmstart=True`,
and POUNCE is also run with its last multipliers and Ipopt's warm-start options. The solvers take
turns, and the time is that of the whole `solve` call. All objectives must agree. The last solve of
each turn also loads multipliers, and its point is checked independently. With `--series 1` that is
every solve, and each finds the processor's caches cold.
"""

import argparse
import contextlib
import itertools
import random
import statistics
import tempfile
import time
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from harness.contenders import Contender, PluginSolver, Solve, contender
from harness.markdown import figure, table
from harness.optimality import import_multipliers, objective, residuals
from harness.suite_folder import load_suite

import pyomo_procopt  # noqa: F401  (registers the solvers)

OURS = "procopt_sqp", "procopt_ip"
WARM_OPTIONS = {
    "warm_start_init_point": "yes",
    "mu_init": "1e-6",
    "warm_start_bound_push": "1e-6",
    "warm_start_mult_bound_push": "1e-6",
}


class Resuming:
    """One of our solvers with `warmstart=True`."""

    description = "`warmstart=True`"

    def __init__(self, name: str) -> None:
        self._solver = pyo.SolverFactory(name)

    def prepare(self, model: pyo.Block) -> None:
        pass

    def solve(self, model: pyo.Block) -> Solve:
        start = time.perf_counter()
        results = self._solver.solve(model, warmstart=True)
        seconds = time.perf_counter() - start
        failure = "" if pyo.check_optimal_termination(results) else results.solver.message
        return Solve(seconds, results.solver.iterations, failure, {})


class WarmPeer(PluginSolver):
    """A peer that is handed the multipliers of its last solve."""

    def prepare(self, model: Any) -> None:
        super().prepare(model)
        ask_for_multipliers(model, True)
        model.dual.direction = pyo.Suffix.IMPORT_EXPORT
        for side in "zL", "zU":
            if model.component(f"ipopt_{side}_in") is None:
                model.add_component(f"ipopt_{side}_in", pyo.Suffix(direction=pyo.Suffix.EXPORT))
            model.component(f"ipopt_{side}_in").update(model.component(f"ipopt_{side}_out"))


def race(
    build: Any, solvers: dict[str, Contender], solves: int, series: int
) -> dict[str, list[Solve]]:
    """The first solve of each model is cold, and is left out."""
    models = {name: build() for name in solvers}
    runs: dict[str, list[Solve]] = {name: [] for name in solvers}
    noise, costs = random.Random(0), {}
    states = [
        (0.95 + noise.uniform(-0.005, 0.005), 310 + noise.uniform(-1, 1)) for _ in range(solves + 1)
    ]
    for first, name in itertools.product(range(0, len(states), series), solvers):
        turn = states[first : first + series]
        for state in turn:
            ask_for_multipliers(models[name], state is turn[-1])
            run, cost = solve_at(solvers[name], models[name], state)
            runs[name].append(run)
            if abs(cost - costs.setdefault(state, cost)) > 1e-6 * cost:
                raise SystemExit(f"{name} ends at {cost}, and another solver at {costs[state]}")
        if faults := residuals(models[name]).faults():
            raise SystemExit(f"{name} ends at a point with {', '.join(faults)}")
    return {name: solved[1:] for name, solved in runs.items()}


def ask_for_multipliers(model: Any, wanted: bool) -> None:
    import_multipliers(model)
    for suffix in model.dual, model.ipopt_zL_out, model.ipopt_zU_out:
        suffix.direction = pyo.Suffix.IMPORT if wanted else pyo.Suffix.LOCAL


def solve_at(solver: Contender, model: Any, state: tuple[float, float]) -> tuple[Solve, float]:
    model.c[0].fix(state[0])
    model.T[0].fix(state[1])
    solver.prepare(model)
    run = solver.solve(model)
    if run.failure:
        raise SystemExit(f"a solve ({solver.description}) failed: {run.failure}")
    return run, pyo.value(objective(model)[0])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="has a suite.py with cstr_40")
    parser.add_argument("--solves", type=int, default=30)
    parser.add_argument("--series", type=int, default=10, help="solves in one turn of a solver")
    parser.add_argument("--peers", default="pounce,ipopt")
    arguments = parser.parse_args()
    build = load_suite(arguments.folder.resolve()).builders["cstr_40"]
    solvers: dict[str, Contender] = {name: Resuming(name) for name in OURS}
    solvers |= {name: contender(name, {}) for name in arguments.peers.split(",")}
    if "pounce" in solvers:
        solvers["pounce, warm"] = WarmPeer("pounce", WARM_OPTIONS)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        runs = race(build, solvers, arguments.solves, arguments.series)
    seconds = {name: statistics.median(run.seconds for run in runs[name]) for name in runs}
    peer = min(time for name, time in seconds.items() if name not in OURS)
    rows = [
        [
            name,
            figure(1e3 * seconds[name]),
            f"{statistics.median(run.iterations or 0 for run in runs[name]):g}",
            figure(peer / seconds[name]),
        ]
        for name in runs
    ]
    print(table(["solver", "median ms", "iterations", "speed beside the faster peer"], rows))
    for name, solver in solvers.items():
        print(f"- {name}: {solver.description}")


if __name__ == "__main__":
    main()
