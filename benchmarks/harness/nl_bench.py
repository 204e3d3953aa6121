"""An AMPL solver's side of the NL benchmark, which runs inside a worker."""

import importlib
import shutil
import subprocess
import time
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple, TextIO

from harness import nl_point
from harness.ampl_files import Solution, read_sol
from harness.contenders import logged_iterations
from harness.warm_up import warm_up_model

_NL, _SOL, _LOG = Path("problem.nl"), Path("problem.sol"), Path("problem.log")


class Answer(NamedTuple):
    solution: Solution
    iterations: int | None
    seconds: float


class NlBench:
    """Runs `command problem.nl -AMPL options` in the working folder.

    With no command, procopt's `main` is called in this process instead.
    """

    def __init__(self, command: list[str] | None, options: list[str]):
        self._command = command
        self._arguments = [str(_NL), "-AMPL", *options]
        warm_up = Path("warm_up.nl")
        warm_up_model().write(str(warm_up))
        self.solve(warm_up)

    def solve(self, nl_file: Path) -> Answer:
        shutil.copyfile(nl_file, _NL)
        _SOL.unlink(missing_ok=True)
        with _LOG.open("w") as log:
            start = time.perf_counter()
            status = self._run(log)
            seconds = time.perf_counter() - start
        output = _LOG.read_text(errors="replace")
        if not _SOL.exists():
            raise RuntimeError(f"no .sol file, exit status {status or 0}: {output[-300:].strip()}")
        solution = read_sol(_SOL.read_text(errors="replace"))
        return Answer(solution, logged_iterations(f"{solution.message}\n{output}"), seconds)

    def evaluate(self, x: list[float]) -> nl_point.Point:
        return nl_point.evaluate(_NL, x)

    def _run(self, log: TextIO) -> object:
        if self._command:
            return subprocess.run(
                self._command + self._arguments, stdout=log, stderr=log
            ).returncode
        main = importlib.import_module("pyomo_procopt.plugins.command").main
        with redirect_stdout(log), redirect_stderr(log):
            try:
                return main(list(self._arguments))
            except SystemExit as ending:
                return ending.code
