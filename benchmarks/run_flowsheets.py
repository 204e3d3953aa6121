"""Time IDAES flowsheets with our solvers beside POUNCE.

FOLDER has a flowsheets.py with FLOWSHEETS = {name: builder}, and a README.md whose table ends each
flowsheet's row with its `key_results`. A run builds, initialises and solves a flowsheet.
The process is warm, the solvers take turns, and each time is the
least of the repeats.
"""

import argparse
import contextlib
import gc
import importlib
import io
import logging
import math
import re
import resource
import sys
import time
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import pyomo.environ as pyo
from harness import command_line, markdown

import pyomo_procopt  # noqa: F401

PEER = "pounce"
AGREEMENT = 1e-6


class Run(NamedTuple):
    solves: int
    inside: float
    total: float
    results: list[float] | None  # None if the last solve failed


def processor_time() -> float:
    """Of this process and of the solver processes that it has waited for."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def references(folder: Path) -> dict[str, list[float]]:
    text = (folder / "README.md").read_text(encoding="utf-8")
    section = text[text.find("`key_results`") :].split("\n#")[0]
    rows = re.findall(r"^\| (\w+).*\| ([-+\d.e, ]+) \|$", section, re.MULTILINE)
    return {name: [float(number) for number in cell.split(",")] for name, cell in rows}


def run(build, solver: str, clock) -> Run:
    """POUNCE has two interfaces, and only the newer takes the settings of IDAES's Initializers."""
    if solver == PEER and "Initializer" in " ".join(build.__wrapped__.__code__.co_names):
        solver += "_v2"
    kind, seconds = pyo.SolverFactory.get_class(solver), []
    solve = kind.solve

    def timed(*arguments, **keywords):
        began = clock()
        try:
            return solve(*arguments, **keywords)
        finally:
            seconds.append(clock() - began)

    gc.collect()
    with mock.patch.object(kind, "solve", timed), contextlib.redirect_stdout(io.StringIO()):
        began = clock()
        model = build(solver)
        solved = pyo.check_optimal_termination(pyo.SolverFactory(solver).solve(model))
        total = clock() - began
    results = [pyo.value(one) for one in model.key_results.values()] if solved else None
    return Run(len(seconds), sum(seconds), total, results)


def deviation(runs: list[Run], reference: list[float]) -> float:
    if any(one.results is None for one in runs):
        return math.inf
    return max(abs(a / b - 1) for one in runs for a, b in zip(one.results, reference, strict=True))


def report(
    solver: str, runs: dict[str, dict[str, list[Run]]], known: dict[str, list[float]]
) -> str:
    def cells(times: list[float]) -> list[str]:
        inside, peer_inside, total, peer_total = times
        figures = inside, peer_inside, peer_inside / inside, total, peer_total, peer_total / total
        return [markdown.figure(number) for number in figures]

    rows, all_times, differing = [], [], []
    for name, by_solver in runs.items():
        both = by_solver[solver], by_solver[PEER]
        times = [min(getattr(r, part) for r in own) for part in ("inside", "total") for own in both]
        all_times.append(times)
        errors = [deviation(own, known[name]) for own in both]
        rows.append([name, str(both[0][0].solves), *cells(times), f"{errors[0]:.0e}"])
        for who, own, error in zip((solver, PEER), both, errors, strict=True):
            if not error <= AGREEMENT:
                differing.append(f"{name} with {who}: {own[-1].results}, not {known[name]}")
    rows.append(["all", "", *cells([sum(column) for column in zip(*all_times, strict=True)]), ""])
    headings = [solver, "solves", "s in `solve`", "POUNCE", "ratio", "s in all", "POUNCE", "ratio"]
    table = markdown.table([*headings, "relative error"], rows)
    return f"{table}\n\n{markdown.bullets(differing, f'Beyond a relative {AGREEMENT:g}:')}\n"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add, names = parser.add_argument, command_line.names
    add("folder", type=Path, metavar="FOLDER")
    add("--solvers", type=names, default="procopt_ip", help="(default: %(default)s)")
    add("--only", type=names, metavar="A,B", help="run these flowsheets only")
    add("--repeats", type=command_line.positive(int), default=2, help="(default: %(default)s)")
    add("--processor-time", action="store_true", help="in place of the clock, on a busy machine")
    args = parser.parse_args()
    clock = processor_time if args.processor_time else time.perf_counter
    for file in ("flowsheets.py", "README.md"):
        if not (args.folder / file).is_file():
            parser.error(f"{args.folder} has no {file}")
    sys.path.insert(0, str(args.folder))
    try:
        importlib.import_module("pyomo_pounce")
        builders = importlib.import_module("flowsheets").FLOWSHEETS
    except ImportError as error:
        parser.error(f"{error}; install idaes-pse and pyomo-pounce")
    chosen, known = command_line.selected(builders, args.only), references(args.folder)
    if missing := [name for name in chosen if name not in known]:
        parser.error(f"README.md has no results for {', '.join(missing)}")
    if unknown := [name for name in args.solvers if name not in pyo.SolverFactory]:
        parser.error(f"there is no solver {', '.join(unknown)}")
    logging.disable(logging.WARNING)
    runs = {name: {solver: [] for solver in (*args.solvers, PEER)} for name in chosen}
    for name, by_solver in runs.items():
        command_line.progress(name)
        for solver in args.solvers:
            run(builders[name], solver, clock)  # loads the kernels, and the modules of IDAES
        for _ in range(args.repeats):
            for solver, own in by_solver.items():
                own.append(run(builders[name], solver, clock))
    print("\n".join(report(solver, runs, known) for solver in args.solvers))


if __name__ == "__main__":
    command_line.run(main)
