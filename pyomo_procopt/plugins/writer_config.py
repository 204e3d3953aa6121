"""The settings of Pyomo's NL writer, which IDAES gives to a solver, as options of ours."""

from collections.abc import Mapping
from typing import Any


def with_writer_config(options: dict[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """Explicit options win. The other settings concern a file that is never written."""
    implied: dict[str, Any] = {}
    if settings.get("scale_model") is False and options.get("nlp_scaling_method") != "user-scaling":
        implied["use_scaling_factors"] = False
    if settings.get("linear_presolve") is False:
        implied["presolve"] = "no"
    return {**implied, **options}
