"""procopt_rsqp on a column of growing length, against the peers; and its QP solver and LU alone.

python benchmarks/run_rsqp.py column MODELS_FOLDER
python benchmarks/run_rsqp.py flat MODELS_FOLDER
python benchmarks/run_rsqp.py qp
python benchmarks/run_rsqp.py lu

All times are processor times, those of child processes included.
"""

import argparse
import contextlib
import importlib
import resource
import statistics
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
from harness import contenders
from harness.command_line import progress
from harness.markdown import figure, table
from harness.optimality import import_multipliers, residuals
from scipy.optimize import brentq

from pyomo_procopt.linalg.block_form import block_form
from pyomo_procopt.linalg.block_lu import BlockLU, GeneralLU
from pyomo_procopt.linalg.sparse import Pattern
from pyomo_procopt.qp import dual
from pyomo_procopt.qp.dual_factor import update_bfgs

TRAYS = 20, 50, 100, 200
BASES = "coordinate", "orthogonal"


def now():
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def least_seconds(work, repeats=5):
    times = []
    for _ in range(repeats):
        began = now()
        work()
        times.append(now() - began)
    return min(times)


def simulated(steady, trays):
    """`column` converged at its start's reflux and pressure, by the bubble-point method with
    Holland's theta correction. The mole fractions come from recurrences without cancellation."""
    m, n, middle = steady.column(trays), np.arange(trays + 1), trays // 2
    boiling, distillate, temperature = np.array([353.2, 383.2, 413.2]), 33.0, 355 + 40 * n / trays
    vapour, liquid = 6 * distillate, 5 * distillate + 100.0 * (n >= middle)
    liquid[-1], change = 100.0 - distillate, np.inf
    while np.abs(change).max() > 1e-11:
        k = np.exp(10.6 * (1 - boiling / temperature[:, None]))
        top, bottom = np.ones_like(k), np.ones_like(k)
        for i in range(1, middle + 1):
            top[i] = (liquid[i - 1] * top[i - 1] + distillate) / (vapour * k[i])
        for i in range(trays - 1, middle - 1, -1):
            bottom[i] = (vapour * k[i + 1] * bottom[i + 1] + liquid[-1]) / liquid[i]
        split = liquid[-1] * top[middle] / (distillate * bottom[middle])
        split *= np.exp(
            brentq(lambda t, s: (1 / (1 + np.exp(t) * s)).sum() - 0.99, -300, 300, split)
        )
        x = np.where(n[:, None] < middle, top / distillate, bottom * split / liquid[-1]) / (
            1 + split
        )
        x /= x.sum(axis=1, keepdims=True)
        total = (k * x).sum(axis=1)
        change = np.log(total) * total * temperature**2 / (10.6 * (k * x) @ boiling)
        temperature = temperature - 0.5 * change
    for i in m.n:
        m.T[i] = temperature[i]
        for j in m.j:
            m.x[i, j], m.y[i, j] = x[i, j - 1], min(1.0, (k * x)[i, j - 1])
    return m


def compared(models):
    """Median of three solves of a fresh copy, interleaved. A wrong answer gets no time."""
    contenders.time = SimpleNamespace(perf_counter=now)
    solvers = {basis: contenders.contender("procopt_rsqp", {"basis": basis}) for basis in BASES}
    solvers |= {peer: contenders.contender(peer, {}) for peer in contenders.PEERS}
    rows = []
    for name, model in models:
        runs, cells = {solver: [] for solver in solvers}, {}
        for repeat in range(4):  # the first warms up, and is checked
            for label, solver in solvers.items():
                if label not in cells:
                    import_multipliers(m := model.clone())
                    solver.prepare(m)
                    runs[label].append(solve := solver.solve(m))
                    if solve.failure or (not repeat and residuals(m).faults()):
                        cells[label] = "fails"
                    elif not repeat:
                        progress(f"{name}, {label}: objective {pyo.value(m.cost):.8g}")
        seconds = {
            label: statistics.median(one.seconds for one in runs[label][1:])
            for label in solvers
            if label not in cells
        }
        cells |= {k: f"{runs[k][0].iterations}, {figure(1e3 * s)}" for k, s in seconds.items()}
        peer = min((seconds[k] for k in contenders.PEERS if k in seconds), default=None)
        gains = [figure(peer / seconds[k] if peer and k in seconds else None) for k in BASES]
        rows.append([name, *map(cells.get, solvers), ", ".join(gains)])
    return table(["model", *(f"{k}: iterations, ms" for k in solvers), "times faster"], rows)


def quadratic_programs():
    """An SQP iteration's work: the update and a QP with five active rows. Then a QP with many
    active rows, cold and from the multipliers for a slightly different gradient."""
    rng, rows = np.random.default_rng(0), []
    for n in (100, 200, 400, 800):
        factor = np.tril(rng.normal(size=(n, n))) / n + np.eye(n)
        step, gradient, matrix = rng.normal(size=n), rng.normal(size=n), rng.normal(size=(4 * n, n))
        few, many = (
            dual.Rows(matrix[:m], np.full(m, -width), np.full(m, width), np.full(m, 1e-10))
            for m, width in ((5, 0.0), (4 * n, 1.5 * n**0.5))
        )

        def iteration(factor=factor, step=step, gradient=gradient, few=few):
            update_bfgs(factor, step, 2 * step)
            dual.solve(factor, gradient, few)

        cells = [str(n), figure(1e9 * least_seconds(iteration) / n**2)]
        earlier = dual.solve(factor, gradient + 0.01 * step, many).multipliers
        for warm in (earlier[:0], earlier):
            arguments = factor, gradient, many, warm
            seconds = least_seconds(lambda arguments=arguments: dual.solve(*arguments), 3)
            changes = dual.solve(*arguments).changes
            cells.append(
                f"{changes}, {figure(1e3 * seconds)}, {figure(1e9 * seconds / changes / n**2)}"
            )
        rows.append(cells)
    per_start = "changes, ms, ns per change / n^2"
    return table(["n", "update and QP, ns / n^2", f"cold: {per_start}", f"warm: {per_start}"], rows)


def factorisations():
    """A factorisation and four solves."""
    from scipy.sparse import diags, eye, kron

    def chain(size, offsets=(-1, 0, 1)):
        return diags([1.0] * len(offsets), offsets, (size, size))

    matrices = {
        "triangular, 2000 blocks of 3": kron(chain(2000, (-1, 0)), np.ones((3, 3))),
        "tridiagonal, 200 blocks of 7": kron(chain(200), np.ones((7, 7))),
        "tridiagonal, 100 blocks of 40": kron(chain(100), np.ones((40, 40))),
        "mesh, 20 by 20": kron(chain(20), eye(20)) + kron(eye(20), chain(20)),
        "mesh, 40 by 40": kron(chain(40), eye(40)) + kron(eye(40), chain(40)),
        "mesh, 150 by 150": kron(chain(150), eye(150)) + kron(eye(150), chain(150)),
    }
    rng, rows = np.random.default_rng(0), []
    for name, matrix in matrices.items():
        pattern, size = Pattern(*np.array(matrix.nonzero(), np.int64)), matrix.shape[0]
        values = rng.normal(size=len(pattern.rows)) + 4.0 * (pattern.rows == pattern.cols)
        block, sides = BlockLU(block_form(size, pattern), pattern), np.ones((4, size))
        times = [
            least_seconds(lambda lu=lu, a=values, b=sides: lu.factor(a.copy()) and lu.solve(b), 3)
            for lu in (block, GeneralLU(size, pattern))
        ]
        rows.append([name, figure(block.work / len(values)), *(figure(1e3 * t) for t in times)])
    return table(["matrix", "work per entry", "block LU, ms", "SuperLU, ms"], rows)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("part", choices=["column", "flat", "qp", "lu"])
    parser.add_argument("models", nargs="?", type=Path, help="the folder with steady.py")
    given = parser.parse_args()
    if given.part in ("qp", "lu"):
        return print(quadratic_programs() if given.part == "qp" else factorisations())
    if given.models is None or not (given.models / "steady.py").is_file():
        parser.error("give the folder that holds steady.py")
    sys.path.insert(0, str(given.models.resolve()))
    steady = importlib.import_module("steady")
    if given.part == "column":
        models = [(f"{trays} trays", simulated(steady, trays)) for trays in TRAYS]
    else:
        models = [(f"{trays} trays", steady.column(trays)) for trays in (36, 100)]
        models.append(("kinetics_fit_100", steady.kinetics_fit(100)))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        print(compared(models))


if __name__ == "__main__":
    main()
