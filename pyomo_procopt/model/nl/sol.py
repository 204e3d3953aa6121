"""The .sol file that answers an NL file."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pyomo.core import Suffix

from pyomo_procopt.model.nl.model import NLProblem

_BOUND_MULTIPLIERS = ("ipopt_zL_out", "ipopt_zU_out")
_REAL_ON_VARIABLES = 4  # the kind of those suffixes
_USUAL_OPTIONS = (1, 1, 0)


def declare_multipliers(model: Any) -> None:
    """Give ``model`` the import suffixes that ``write_sol`` reads."""
    for name in ("dual", *_BOUND_MULTIPLIERS):
        # The file's duals stay for a warm start; its bound multipliers are an old solve's.
        if name in _BOUND_MULTIPLIERS:
            model.del_component(name)
        if model.component(name) is None:
            model.add_component(name, Suffix(direction=Suffix.IMPORT))


def write_sol(problem: NLProblem, message: str, solve_code: int) -> None:
    """Write the model's current point and multipliers to ``stub.sol``, as text."""
    text = "".join(f"{line}\n" for line in _lines(problem, message, solve_code))
    # Readers decode with their locale's encoding, and ASCII is safe in all of them.
    Path(problem.stub + ".sol").write_bytes(text.encode("ascii", errors="backslashreplace"))


def _lines(problem: NLProblem, message: str, solve_code: int) -> Iterator[object]:
    model, variables, constraints = problem.model, problem.variables, problem.constraints
    # A blank line or the word Options would end the message early.
    yield from (line for line in message.splitlines() if line.strip() not in ("", "Options"))
    yield ""

    options = problem.header.options if len(problem.header.options) > 1 else _USUAL_OPTIONS
    tolerance = problem.header.bound_tolerance
    yield "Options"
    yield len(options) if tolerance is None else len(options) + 2
    yield from options
    yield from (len(constraints), len(constraints), len(variables), len(variables))
    if tolerance is not None:
        yield tolerance

    yield from (float(model.dual.get(constraint, 0.0)) for constraint in constraints)
    yield from map(_primal, variables)
    yield f"objno 0 {solve_code}"

    for name in _BOUND_MULTIPLIERS:
        suffix = model.component(name)
        entries = [f"{j} {float(z)}" for j, x in enumerate(variables) if (z := suffix.get(x))]
        if entries:
            yield f"suffix {_REAL_ON_VARIABLES} {len(entries)} {len(name) + 1} 0 0"
            yield name
            yield from entries


def _primal(variable: Any) -> float:
    """The value, moved into the bounds where no solver has touched it; 0 stands for none."""
    if variable.value is not None and not variable.stale:
        return float(variable.value)
    lower, upper = variable.bounds
    value = max(variable.value or 0.0, -math.inf if lower is None else lower)
    return float(min(value, math.inf if upper is None else upper))
