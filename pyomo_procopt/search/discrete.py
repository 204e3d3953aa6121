"""Integer variables, and how a model that has them is read as a continuous one."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

from pyomo.core import Reals

from pyomo_procopt.search.local import free_variables, preserved


@contextlib.contextmanager
def relaxed(model: Any) -> Iterator[list[Any]]:
    """The free integer variables. Meanwhile they are real, with their bounds rounded inwards."""
    integers = [variable for variable in free_variables(model) if variable.is_integer()]
    with preserved(integers, "_domain", "_lb", "_ub"):
        for variable in integers:
            lower, upper = variable.bounds
            variable._lb = None if lower is None else math.ceil(lower - 1e-9)
            variable._ub = None if upper is None else math.floor(upper + 1e-9)
            variable._domain = Reals
        yield integers
