"""The iteration table and the summary, in the layout that Ipopt's users and their tools read."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TextIO

import numpy as np

from pyomo_procopt.methods.monitor import Row
from pyomo_procopt.nlp.problem import Problem

_HEADER = "iter    objective    inf_pr   inf_du lg(mu)  ||d||  lg(rg) alpha_du alpha_pr  ls"


class Sizes(NamedTuple):
    variables: int
    equalities: int
    inequalities: int
    nonzeros: int

    @staticmethod
    def of(problem: Problem) -> "Sizes":
        own, n, m = len(problem.definitions.rows), len(problem.x_lower), len(problem.c_lower)
        equalities = int(np.count_nonzero(problem.c_lower == problem.c_upper))
        return Sizes(n - own, equalities - own, m - equalities, len(problem.jacobian_pattern.rows))


class Table:
    def __init__(self, streams: Sequence[TextIO], sense: float, rows: bool) -> None:
        self._streams, self._sense, self._rows = streams, sense, rows

    def write(self, *lines: str) -> None:
        for stream in self._streams:
            stream.write("\n".join(lines) + "\n")
            stream.flush()

    def row(self, *lines: str) -> None:
        if self._rows:
            self.write(*lines)

    def begin(self, title: str, sizes: Sizes) -> None:
        self.write(
            title,
            "",
            _line("Total number of variables", sizes.variables, 53),
            _line("Total number of equality constraints", sizes.equalities, 53),
            _line("Total number of inequality constraints", sizes.inequalities, 53),
            _line("Number of nonzeros in the Jacobian", sizes.nonzeros, 53),
            "",
        )

    def __call__(self, row: Row) -> None:
        step = row.step
        self.row(
            *[_HEADER] * (row.iteration % 10 == 0),
            f"{row.iteration:4d}{'r' if row.restoring else ' '}{self._sense * row.objective:14.7e} "
            f"{row.primal_error:7.2e} {row.dual_error:7.2e} {_logarithm(step.mu)} {step.size:7.2e} "
            f"{_logarithm(step.regularisation)} {step.alpha_dual:7.2e} {step.alpha_primal:7.2e}"
            f"{step.kind}{step.trials:3d}",
        )

    def end(
        self,
        iterations: int,
        figures: Mapping[str, float],
        seconds: Mapping[str, float],
        message: str,
    ) -> None:
        self.write(
            "",
            f"Number of Iterations....: {iterations}",
            "",
            *(_line(name, f"{number:23.16e}", 24) for name, number in figures.items()),
            "",
            *(
                _line(f"Seconds in {name.replace('_', ' ')}", f"{spent:9.4f}", 34)
                for name, spent in seconds.items()
            ),
            "",
            f"EXIT: {message}",
        )


def _line(label: str, value: object, width: int) -> str:
    return f"{label:.<{width}}: {value}"


def _logarithm(number: float) -> str:
    return f"{math.log10(number):5.1f}" if number > 0 else "   - "
