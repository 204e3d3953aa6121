"""What a transformation leaves on its ContinuousSet, so that ``trajectory`` can interpolate."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from pyomo.core import value

from pyomo_procopt._arrays import Floats

#: Values at a flat array of times inside the horizon.
Curve = Callable[[Floats], Floats]


class Record(Protocol):
    """It is copied with the model, so it holds components, never their ``id``."""

    def times(self) -> Floats:
        """The present time of each point of the set, in order."""

    def curve(self, members: dict[float, Any]) -> Curve:
        """The curve through one variable or expression, given at every point of the set.

        It keeps the values that the model has now.
        """


def attach(time: Any, scheme: str, record: Record) -> None:
    """Mark a set as discretised by ``scheme``. A ``Checkpoint`` undoes this."""
    time.get_discretization_info().update(scheme=scheme, procopt=record)


def attached(time: Any) -> Any:
    """The set's record, or None."""
    return time.get_discretization_info().get("procopt")


def values_of(members: dict[float, Any]) -> Floats:
    """The members' values, with NaN where there is none."""
    return np.array([value(member, exception=False) for member in members.values()], dtype=float)
