"""Measure the global search: its speed-up on two workers, and the CSTR experiment's design.

python benchmarks/run_search.py workers MODELS
python benchmarks/run_search.py design MODELS

MODELS is a folder with steady.py, which has column(), and experiments.py, which has cstr().
"""

import argparse
import contextlib
import importlib
import multiprocessing
import os
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import pyomo.environ as pyo
from harness.markdown import figure, table

import pyomo_procopt

JANKA = 0.001027


def search(model, **options):
    return pyo.SolverFactory("procopt_multistart").solve(model, options=options).solver


@contextlib.contextmanager
def executor_of(kind, workers):
    if kind == "processes":
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
            yield pool
    else:
        from distributed import Client, LocalCluster

        local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
        local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        with LocalCluster(n_workers=workers, **local) as cluster, Client(cluster) as client:
            yield client


def workers(arguments):
    """Whole solves on fresh models and warm workers, with one and two workers in turn."""
    column = importlib.import_module("steady").column

    def run(executor, starts):
        m = column(arguments.trays, 8)
        options = {"variables": [m.reflux, m.pressure], "homotopy_solves": 0, "max_iter": 200}
        began = time.perf_counter()
        found = search(m, executor=executor, starts=starts, **options)
        return time.perf_counter() - began, found.starts

    rows, starts = [], arguments.starts or 23
    run("serial", 1)
    serial, expected = run("serial", starts)
    for kind in arguments.executors:
        with executor_of(kind, 1) as one, executor_of(kind, 2) as two:
            run(one, 1), run(two, 5)
            runs = [(run(one, starts), run(two, starts)) for _ in range(arguments.repeats)]
        first, second = (statistics.median(pair[k][0] for pair in runs) for k in (0, 1))
        same = all(found == expected for pair in runs for _, found in pair)
        figures = first, second, first / second, os.getloadavg()[0]
        rows.append([kind, *map(figure, figures), "yes" if same else "NO"])
    print(f"{starts + 1} starts take {serial:.3g} s serially.\n")
    headings = ["executor", "1 worker, s", "2 workers, s", "speed-up", "load", "same result"]
    print(table(headings, rows))


def design(arguments):
    """The A-criterion with 4 samples of each state and 64 control intervals."""

    def posed():
        m = importlib.import_module("experiments").cstr()
        measurements = [pyomo_procopt.Measurement(y, sigma=1, max_samples=4) for y in (m.c, m.T)]
        pyo.TransformationFactory("procopt.oed").apply_to(
            m, parameters=[m.p], controls=[m.u], intervals=64, measurements=measurements
        )
        return m

    single, m = posed(), posed()
    pyo.SolverFactory(arguments.solver).solve(single)
    began = time.process_time()
    found = search(
        m,
        solver=arguments.solver,
        starts=arguments.starts or 16,
        seed=arguments.seed,
        variables=[m.u],
        max_iter=500,
    )
    seconds = time.process_time() - began
    m.oed.initialize()  # judge the design by a fresh simulation
    criteria = pyo.value(single.oed.criterion), pyo.value(m.oed.criterion), JANKA
    print(table(["single start", "multistart", "Janka"], [[f"{one:.7f}" for one in criteria]]))
    print(f"\n{found.message} That took {seconds:.0f} s of processor time.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["workers", "design"])
    parser.add_argument("models")
    parser.add_argument("--starts", type=int)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--solver", default="procopt_sqp")
    parser.add_argument("--trays", type=int, default=120)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument(
        "--executors", nargs="+", default=["processes", "dask"], choices=["processes", "dask"]
    )
    arguments = parser.parse_args()
    os.environ["PYTHONDONTWRITEBYTECODE"], sys.dont_write_bytecode = "1", True
    sys.path.insert(0, arguments.models)
    {"workers": workers, "design": design}[arguments.what](arguments)


if __name__ == "__main__":
    main()
