"""Measure procopt.collocation: its speed and growth, its optima, and its meshes for a switch.

FOLDER holds control.py, whose functions build undiscretised models with the control `m.u` and
the objective `m.cost`.
"""

import argparse
import gc
import runpy
import statistics
import time
import tracemalloc
from pathlib import Path

import pyomo.environ as pyo

import pyomo_procopt  # noqa: F401 - registers the transformation and the solver

OURS, PYOMOS = "procopt.collocation", "dae.collocation"
SIZES = {"lotka": (10, 40, 400, 4000), "ocean": (40, 400), "binary_column": (5, 50, 500)}
#: Optima with 64 constant controls.
OPTIMA = {
    "lotka": 1.34408,
    "catalyst_mixing": -0.0480555,
    "goddard": 1.012837,
    "particle_steering": 0.554586,
    "ocean": 4321.787,
}
BANG_BANG = Path(__file__).parents[1] / "examples" / "collocation_bang_bang.py"
TARGET = 1e-6


def table(header, rows):
    for row in (header, ["---"] * len(header)):
        print("|", " | ".join(row), "|")
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print()


def transform(m, name, **options):
    if name == OURS:
        options["controls"] = [m.u]
    pyo.TransformationFactory(name).apply_to(m, wrt=m.t, **options)
    return m


def seconds(build, name, nfe):
    m = build()
    gc.collect()
    start = time.process_time()
    transform(m, name, nfe=nfe)
    return time.process_time() - start


def peak_bytes(build, nfe):
    m = build()
    tracemalloc.start()
    transform(m, OURS, nfe=nfe)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def speed(models):
    """Pyomo's time leaves out the constraints that would hold its controls constant."""

    def rows():
        for name, sizes in SIZES.items():
            build = models[name]
            for nfe in sizes:
                runs = [[seconds(build, t, nfe) for t in (OURS, PYOMOS)] for _ in range(3)]
                ours, theirs = (1e3 * statistics.median(ts) for ts in zip(*runs, strict=True))
                memory = peak_bytes(build, nfe) / nfe / 1e3
                figures = f"{ours:.1f}", f"{theirs:.1f}", f"{theirs / ours:.1f}"
                yield name, nfe, *figures, f"{ours / nfe:.2f}", f"{memory:.0f}"

    for name in (OURS, PYOMOS):
        seconds(models["lotka"], name, 2)
    header = "model", "elements", "ours, ms", "Pyomo, ms", "ratio", "ms / element", "kB / element"
    table(header, rows())


def optima(models):
    def rows():
        for name, reference in OPTIMA.items():
            m = transform(models[name](), OURS, nfe=64)
            results = pyo.SolverFactory("procopt_ip").solve(m)
            pyo.assert_optimal_termination(results)
            found = pyo.value(m.cost)
            gap = abs(found / reference - 1)
            yield name, f"{found:.7g}", reference, f"{gap:.0e}", results.solver.iterations

    table(("model", "objective", "reference", "relative difference", "iterations"), rows())


def switch(models):
    """A uniform mesh doubles until it meets the target; the luckiest is the least that does."""
    car = runpy.run_path(str(BANG_BANG))

    def row(name, m):
        return name, len(m.t.get_finite_elements()) - 1, m.nvariables(), f"{car['error'](m):.1e}"

    def rows():
        for nfe in (10 * 2**k for k in range(10)):
            m = car["collocated"](nfe=nfe)
            yield row("uniform", m)
            if car["error"](m) <= TARGET:
                break
        meshes = (car["collocated"](nfe=n) for n in range(2, nfe + 1))
        yield row("luckiest uniform", next(m for m in meshes if car["error"](m) <= TARGET))
        yield row("refine_mesh, tol=1e-3", car["refined"](1e-3))
        yield row("free_lengths=True", car["collocated"](nfe=4, free_lengths=True))

    table(("mesh", "elements", "variables", "relative error"), rows())


def main():
    parts = {part.__name__: part for part in (speed, optima, switch)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--only", choices=parts, help="run one part")
    arguments = parser.parse_args()
    if not (source := arguments.folder / "control.py").is_file():
        parser.error(f"{source} does not exist; give the folder that holds control.py")
    models = runpy.run_path(str(source))
    for name in [arguments.only] if arguments.only else parts:
        parts[name](models)


if __name__ == "__main__":
    main()
