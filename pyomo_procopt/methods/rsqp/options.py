"""The options of the reduced SQP method."""

import re
from dataclasses import dataclass
from typing import Any

from pyomo_procopt.methods.options import CommonOptions, choice, declare, switch, whole


def _variables(given: Any) -> tuple[Any, ...]:
    """Commas inside the brackets of an index do not separate names."""
    if isinstance(given, str):
        return tuple(name.strip() for name in re.findall(r"(?:[^,\[]|\[[^\]]*\])+", given))
    return tuple(given) if isinstance(given, list | tuple) else (given,)


@dataclass(frozen=True)
class ReducedOptions(CommonOptions):
    basis: str = choice(
        "coordinate",
        ("orthogonal",),
        "The step towards feasibility leaves the decisions alone, or is the shortest one.",
    )
    decisions: tuple[Any, ...] = declare(
        (),
        "a list of variables, or their names with commas between",
        "Some or all of the independent variables; the others are chosen automatically.",
        _variables,
    )
    cross_term: str = choice(
        "auto",
        ("differences", "broyden", "none"),
        "How the effect of the step towards feasibility on the reduced gradient is estimated. "
        "auto is broyden if the model has an outside model or a black box, else differences.",
    )
    projected_steps: bool = switch(
        True, "Cut a step back to dependent variables' bounds at 0 where that is harmless."
    )
    block_structure: bool = switch(
        True, "Use block triangular and tridiagonal structure where it beats the general LU."
    )
    max_decisions: int = whole(2000, "Refuse a model with more degrees of freedom.", least=1)
    max_soc: int = whole(4, "Most second-order corrections of one step.")
