"""The public functions that solve a model at other values of its parameters."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

from pyomo_procopt.plugins.inner import InnerSolver
from pyomo_procopt.report.sweep_table import SweepTable
from pyomo_procopt.search.homotopy import Homotopy, move
from pyomo_procopt.search.options import executor_of
from pyomo_procopt.search.sweep import Sweep

logger = logging.getLogger("pyomo.procopt")


def homotopy(
    model: Any,
    targets: Any,
    solver: str = "procopt_ip",
    *,
    options: Mapping[str, Any] | None = None,
    ranges: Any = None,
    max_solves: int = 1000,
    tee: bool = False,
) -> Homotopy:
    """Move mutable parameters and fixed variables to their targets, keeping the model converged.

    ``targets`` holds pairs of a component, or its name, and a value. If the straight way fails,
    a way round is sought between the present values and the targets, or within ``ranges``, which
    holds pairs of a component and ``(lower, upper)``. The model is left at the converged state
    nearest to the targets; if there is none, or if this raises, the model is as it was.
    """
    inner = InnerSolver(solver, options or {})
    ended = move(model, targets, ranges, inner, _count("max_solves", max_solves, 1), _writer(tee))
    _writer(tee)(ended.message)
    if not (ended.converged or tee):
        logger.warning("homotopy: %s", ended.message)
    return ended


def sweep(
    model: Any,
    parameters: Any,
    outputs: Any = None,
    solver: str = "procopt_ip",
    *,
    options: Mapping[str, Any] | None = None,
    combine: str = "grid",
    executor: Any = None,
    chain: int | None = None,
    homotopy_solves: int = 30,
    tee: bool = False,
) -> SweepTable:
    """Solve the model at many values of its parameters, and leave it as it was.

    ``parameters`` holds pairs of a mutable parameter or fixed variable, or its name, and its
    values. ``combine`` is "grid" for every combination, or "zip" to take the lists side by side.
    ``outputs`` lists the variables and expressions to report; by default all free variables.
    Each solve starts from the one before it, in chains of ``chain`` points, and an ``executor``
    or Dask client shares out the chains.
    """
    if combine not in ("grid", "zip"):
        raise ValueError(f"combine={combine!r} is not valid; give 'grid' or 'zip'")
    try:
        executor = executor_of("serial" if executor is None else executor)
    except ValueError:
        raise ValueError(
            f"executor={executor!r} is not valid; give a concurrent.futures executor or a "
            "Dask client"
        ) from None
    study = Sweep(model, parameters, outputs, combine == "grid")
    length = None if chain is None else _count("chain", chain, 1)
    most = _count("homotopy_solves", homotopy_solves, 0)
    table = study.run(InnerSolver(solver, options or {}), executor, length, most, _writer(tee))
    _writer(tee)(table.message)
    if not (table.converged or tee):
        logger.warning("sweep: %s", table.message)
    return table


def _count(name: str, given: Any, least: int) -> int:
    if not hasattr(given, "__index__") or given < least:
        raise ValueError(f"{name}={given!r} is not valid; give a whole number >= {least}")
    return int(given)


def _writer(tee: bool) -> Callable[[str], None]:
    return lambda line: print(line, flush=True) if tee else None
