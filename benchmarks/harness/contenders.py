"""The solvers under the stopwatch: ours and the peers, behind one interface."""

import importlib
import re
import shutil
import time
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import pyomo.environ as pyo
from pyomo.repn.plugins.nl_writer import NLWriter

from harness.optimality import objective

PEERS = ("pounce", "ipopt")


class Solve(NamedTuple):
    """What a solver says of one solve."""

    seconds: float
    iterations: int | None
    failure: str  # empty when the solver claims an optimum
    phases: dict[str, float]  # seconds


class Contender(Protocol):
    description: str

    def prepare(self, model: pyo.Block) -> None:
        """Do the work that the timing leaves out."""

    def solve(self, model: pyo.Block) -> Solve:
        """Solve, leaving the point and its multipliers in the model."""


def contender(name: str, options: dict[str, str]) -> Contender:
    if name == "ipopt":
        return PluginSolver(name, options) if shutil.which("ipopt") else CasadiIpopt()
    importlib.import_module("pyomo_pounce" if name == "pounce" else "pyomo_procopt")
    return PluginSolver(name, options)


def logged_iterations(log: str) -> int | None:
    """The iteration count in an Ipopt-style log or a solver's message."""
    counts = re.findall(r"Number of Iterations\.*: *(\d+)|(\d+) iterations", log)
    return int("".join(counts[-1])) if counts else None


class PluginSolver:
    """A solver from Pyomo's factory, timed over its whole `solve` call."""

    def __init__(self, name: str, options: dict[str, str]):
        if name not in pyo.SolverFactory:
            raise LookupError(f"Pyomo has no solver named {name}")
        self._name, self._options = name, options
        version = ".".join(map(str, (pyo.SolverFactory(name).version() or ())[:3]))
        settings = "".join(f", {key}={value}" for key, value in options.items())
        self.description = f"version {version or 'unknown'}{settings}; the whole `solve` call"

    def prepare(self, model: pyo.Block) -> None:
        self._solver = pyo.SolverFactory(self._name)  # a new one has nothing to reuse

    def solve(self, model: pyo.Block) -> Solve:
        solver, self._solver = self._solver, None
        start = time.perf_counter()
        results = solver.solve(model, options=dict(self._options))
        seconds = time.perf_counter() - start
        report = results.solver
        optimal = pyo.check_optimal_termination(results)
        failure = "" if optimal else f"{report.termination_condition}: {report.message}"
        if self._name in PEERS:
            return Solve(seconds, logged_iterations(solver._log), failure, {})
        return Solve(seconds, int(report.iterations), failure, dict(getattr(report, "timing", {})))


class CasadiIpopt:
    """Ipopt without its executable: Pyomo writes the NL file, and CasADi's Ipopt solves it."""

    _FILE = Path("ipopt.nl")

    def __init__(self) -> None:
        self._casadi = importlib.import_module("casadi")
        self._prepared_for = b""
        self.description = (
            "no `ipopt` executable was found, so this is Pyomo's NL writer plus the solve of "
            f"CasADi {self._casadi.__version__}'s bundled Ipopt on that file, with CasADi's "
            "set-up and the loading of the solution left out"
        )

    def prepare(self, model: pyo.Block) -> None:
        self._write(model)
        if (content := self._FILE.read_bytes()) == self._prepared_for:
            return
        casadi = self._casadi
        nl = casadi.NlpBuilder()
        nl.import_nl(str(self._FILE))
        problem = {"x": casadi.vertcat(*nl.x), "f": nl.f, "g": casadi.vertcat(*nl.g)}
        quiet = {"print_time": False, "show_eval_warnings": False}
        options = {"expand": True, "ipopt": {"print_level": 0, "sb": "yes"}, **quiet}
        self._ipopt = casadi.nlpsol("ipopt", "ipopt", problem, options)
        data = {"x0": nl.x_init, "lbx": nl.x_lb, "ubx": nl.x_ub, "lbg": nl.g_lb, "ubg": nl.g_ub}
        self._data = {name: casadi.DM(values) for name, values in data.items()}
        self._prepared_for = content

    def solve(self, model: pyo.Block) -> Solve:
        start = time.perf_counter()
        written = self._write(model)
        middle = time.perf_counter()
        solution = self._ipopt(**self._data)
        end = time.perf_counter()
        self._load(model, written, solution)
        stats = self._ipopt.stats()
        failure = "" if stats["success"] else stats["return_status"]
        phases = {"NL writer": middle - start, "Ipopt": end - middle}
        return Solve(end - start, stats["iter_count"], failure, phases)

    def _write(self, model: pyo.Block) -> Any:
        """Write the file as `SolverFactory("ipopt")` does."""
        with self._FILE.open("w", newline="") as file:
            return NLWriter().write(model, file, linear_presolve=False, scale_model=False)

    @staticmethod
    def _load(model: pyo.Block, written: Any, solution: dict[str, Any]) -> None:
        """CasADi minimises f + lam_g g + lam_x x, where f is the objective times its sense."""
        sign = -objective(model)[1]
        x, lam_x, lam_g = (solution[name].elements() for name in ("x", "lam_x", "lam_g"))
        for variable, value, multiplier in zip(written.variables, x, lam_x, strict=True):
            variable.set_value(value, skip_validation=True)
            suffix = model.ipopt_zL_out if multiplier < 0 else model.ipopt_zU_out
            suffix[variable] = sign * multiplier
        for row, multiplier in zip(written.constraints, lam_g, strict=True):
            model.dual[row] = sign * multiplier
