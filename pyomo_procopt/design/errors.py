"""The error for a design or an estimation that cannot be accepted, and checks that raise it."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any


class DesignError(ValueError):
    """Names the component, the cause and the remedy."""


def amount(name: str, given: Any, zero: bool = False) -> float:
    """A finite number above 0, or from 0. It may come as a string."""
    try:
        number = float(given) if isinstance(given, Real | str) else math.nan
    except ValueError:
        number = math.nan
    if not (0 < number < math.inf or (zero and number == 0)):
        least = "a number of at least 0" if zero else "a positive number"
        raise DesignError(f"{name}={given!r} must be {least}")
    return number


def one_of(name: str, given: Any, choices: Sequence[str]) -> str:
    for choice in choices:
        if isinstance(given, str) and given.lower() == choice.lower():
            return choice
    raise DesignError(f"{name}={given!r} is unknown; use one of {', '.join(choices)}")
