"""What a solve costs besides its mathematics: small systems, start-up, compilation, size."""

import argparse
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pyomo.environ as pyo
from harness import command_line, markdown

import pyomo_procopt  # noqa: F401

BASELINE = """
import numba, numpy, pyomo.environ
@numba.njit(cache=True)
def first(x):
    return x[0]
first(numpy.ones(1))
"""
SMALL_SOLVE = """
import sys, pyomo.environ as pyo, pyomo_procopt
m = pyo.ConcreteModel()
m.x = pyo.Var([1, 2], bounds=(0.1, 9), initialize=1)
m.budget = pyo.Constraint(expr=m.x[1] + 2 * m.x[2] <= 4)
m.cost = pyo.Objective(expr=-pyo.log(m.x[1]) - pyo.log(m.x[2]))
pyo.assert_optimal_termination(pyo.SolverFactory(sys.argv[1]).solve(m))
"""
COMPILED = "procopt_ip,procopt_sqp,procopt_rsqp,procopt_grg,procopt_slp,procopt_auglag"


def square_system():
    """Sixteen equations of three shapes, solved in five Newton steps."""
    m = pyo.ConcreteModel()
    x = m.x = pyo.Var(range(16), bounds=(0, 10), initialize=1.5)
    shapes = (
        lambda i: x[i] ** 2 + x[(i + 1) % 16],
        lambda i: pyo.exp(x[i] / 2) + 0.1 * x[i - 1] * x[i],
        lambda i: 2 * x[i] + x[i - 2],
    )
    m.rows = pyo.Constraint(range(16), rule=lambda m, i: shapes[i % 3](i) == 2 + i / 16)
    return m


def tank_cascade(steps):
    """Level control of four tanks, by implicit Euler steps: five variables a step."""
    m = pyo.ConcreteModel()
    m.level = pyo.Var(range(steps + 1), range(4), bounds=(0.01, 3), initialize=1)
    m.feed = pyo.Var(range(1, steps + 1), bounds=(0.3, 1.4), initialize=1)
    m.level[0, :].fix(1)

    @m.Constraint(range(1, steps + 1), range(4))
    def balance(m, k, i):
        inflow = pyo.sqrt(m.level[k, i - 1]) if i else m.feed[k]
        return m.level[k, i] - m.level[k - 1, i] == 0.5 * (inflow - pyo.sqrt(m.level[k, i]))

    m.cost = pyo.Objective(
        expr=sum((m.level[k, 3] - 0.5 - k // 40 % 2) ** 2 + 0.1 * u**2 for k, u in m.feed.items())
    )
    return m


def solve_seconds(solver, model):
    start = time.perf_counter()
    results = pyo.SolverFactory(solver).solve(model)
    seconds = time.perf_counter() - start
    pyo.assert_optimal_termination(results)
    return seconds, results


def script_seconds(script, *arguments, **environment):
    start = time.perf_counter()
    command = [sys.executable, script, *arguments]
    subprocess.run(command, env=os.environ | environment, check=True, capture_output=True)
    return time.perf_counter() - start


def small(_):
    import pyomo_pounce  # noqa: F401

    times = {"procopt_ip": [], "pounce": []}
    for solver in [*times] * 5:
        times[solver] += [solve_seconds(solver, square_system())[0] for _ in range(20)]
    ours, peer = (statistics.median(seconds) * 1e3 for seconds in times.values())
    print(f"16 equations: {ours:.2f} ms; POUNCE {peer:.1f} ms; {peer / ours:.1f} times")


def start_up(folder):
    runs = [
        (script_seconds(folder / "baseline.py"), script_seconds(folder / "solve.py", "procopt_ip"))
        for _ in range(6)
    ]
    baseline, ours = (statistics.median(times) for times in zip(*runs[1:], strict=True))
    print(
        f"import, build and solve: {ours:.2f} s; Pyomo and one cached Numba call: {baseline:.2f} s"
    )


def compilation(folder):
    rows = []
    for solver in COMPILED.split(","):
        seconds = script_seconds(folder / "solve.py", solver, NUMBA_CACHE_DIR=str(folder / solver))
        rows.append([solver, f"{seconds:.0f}"])
    print(markdown.table(["solver", "first process, s"], rows))


def size(_):
    solve_seconds("procopt_ip", tank_cascade(10))
    rows = []
    for steps in (2_000, 20_000, 200_000):
        model = tank_cascade(steps)
        before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        seconds, results = solve_seconds("procopt_ip", model)
        extra = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
        count = results.solver.iterations
        rows.append(
            [
                f"{5 * steps:,}",
                str(count),
                *map(markdown.figure, (seconds, 1e3 * seconds / count, extra)),
            ]
        )
        del model, results
    print(
        markdown.table(["variables", "iterations", "s", "ms per iteration", "peak MB added"], rows)
    )


def main():
    parts = {part.__name__: part for part in (small, start_up, compilation, size)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", type=command_line.names, help=", ".join(parts))
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "baseline.py").write_text(BASELINE)
        Path(scratch, "solve.py").write_text(SMALL_SOLVE)
        for name in command_line.selected(parts, parser.parse_args().only):
            parts[name](Path(scratch))


if __name__ == "__main__":
    command_line.run(main)
