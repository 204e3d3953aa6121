"""The options of the solvers that run other solvers."""

import os
import re
from dataclasses import dataclass
from typing import Any

from pyomo_procopt.methods.options import CommonOptions, choice, declare, real, whole


def _solver() -> Any:
    meaning = "The solver for each local solve. It gets every option that is not in this table."
    return declare("procopt_ip", "a solver's name", meaning, str)


def executor_of(given: Any) -> Any:
    if isinstance(given, type) or not (given == "serial" or hasattr(given, "submit")):
        raise ValueError
    return given


def _function(given: Any) -> Any:
    if not (callable(given) or given == ""):
        raise ValueError
    return given


def _variables(given: Any) -> Any:
    if isinstance(given, str):
        names = re.findall(r"(?:\[[^]]*]|[^\s,])+", given)
        return given if given in ("all", "bounded") else tuple(names)
    single = hasattr(given, "parent_component") or hasattr(given, "wildcard_keys")
    return (given,) if single else tuple(given)


@dataclass(frozen=True)
class MultistartOptions(CommonOptions):
    solver: str = _solver()
    starts: int = whole(20, "How many starts are sampled, besides the model's own point.")
    seed: int = whole(0, "Seeds the Sobol sequence.")
    sampling: str = choice(
        "sobol", ("grid",), "A scrambled Sobol sequence, or the cell centres of a regular grid."
    )
    variables: Any = declare(  # noqa: RUF009
        "all",
        "all, bounded, or a list of variables or their names",
        "The variables that are sampled; bounded means those with two bounds.",
        _variables,
    )
    initialize: Any = declare(  # noqa: RUF009
        "",
        "a function of the model",
        "Called at each sampled start, to give the other variables values that suit it.",
        _function,
    )
    executor: Any = declare(  # noqa: RUF009
        "serial",
        "serial, a concurrent.futures executor or a Dask client",
        "Where the starts are solved.",
        executor_of,
    )
    checkpoint_file: str = declare(
        "",
        "a path",
        "Finished starts are saved here, and a later run goes on from them.",
        os.fspath,
    )
    homotopy_solves: int = whole(
        100, "Most solves spent on reaching one failed start by homotopy; 0: none."
    )
    distinct_tol: float = real(
        1e-3, "Two optima are the same if no variable differs by more than this, relatively."
    )


@dataclass(frozen=True)
class OuterOptions(CommonOptions):
    solver: str = _solver()
    rel_gap: float = real(
        1e-6, "Stop when the bound is within this share of the best objective.", zero=True
    )
    abs_gap: float = real(1e-7, "Or within this distance of it.", zero=True)
    max_rounds: int = whole(500, "Most master problems.")
