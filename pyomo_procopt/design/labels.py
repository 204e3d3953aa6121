"""Models that are labelled for pyomo.contrib.doe and parmest."""

from typing import Any

from pyomo.core import Suffix

from pyomo_procopt.design.errors import DesignError
from pyomo_procopt.design.measurement import Measurement


def labelled(model: Any, suffix: str) -> list[tuple[Any, Any]]:
    """The entries of one of the suffixes, with each indexed component as its members."""
    entries = model.component(suffix)
    if not isinstance(entries, Suffix):
        return []
    return [
        (member, entry)
        for key, entry in entries.items()
        for member in (key.values() if key.is_indexed() else [key])
    ]


def labelled_parameters(model: Any) -> list[Any]:
    return [parameter for parameter, _ in labelled(model, "unknown_parameters")]


def labelled_measurements(model: Any) -> list[Measurement]:
    """A ``measurement_error`` is a standard deviation; None stands for an unknown one."""
    sigmas = {id(output): sigma for output, sigma in labelled(model, "measurement_error")}
    outputs = labelled(model, "experiment_outputs")
    if not outputs:
        raise DesignError(
            "nothing is measured; give measurements=[Measurement(m.c, sigma=0.1)], or label the "
            "model with the suffix experiment_outputs"
        )
    return [Measurement(output, sigmas.get(id(output))) for output, _ in outputs]
