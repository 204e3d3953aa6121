"""What a method returns."""

import enum
from typing import NamedTuple

from pyomo_procopt._arrays import Floats
from pyomo_procopt.nlp.problem import Multipliers


class Status(enum.Enum):
    """Why a solve stopped. The values are AMPL's solve codes."""

    OPTIMAL = 0
    ACCEPTABLE = 1
    INFEASIBLE = 200
    UNBOUNDED = 300
    ITERATION_LIMIT = 400
    TIME_LIMIT = 401
    CALLBACK = 402
    INTERRUPTED = 403
    STALLED = 500
    RESTORATION_FAILED = 501
    DIVERGED = 502
    UNDEFINED_AT_START = 550

    @property
    def solved(self) -> bool:
        return self.value < 100


class Stopped(Exception):
    """Ends a solve from any depth of its loops."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Result(NamedTuple):
    """In the terms of the problem as it was posed.

    If that is infeasible, the multipliers are those of minimising the violation: the rows and
    bounds on which they do not vanish are in conflict.
    """

    status: Status
    x: Floats
    multipliers: Multipliers
    iterations: int
    notes: tuple[str, ...] = ()  # every fallback that was taken
