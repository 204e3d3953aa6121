"""What can be measured, when, and how precisely."""

import re
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_procopt.design.errors import DesignError, amount


@dataclass(frozen=True, eq=False)
class Measurement:
    """One procedure that gives one or several numbers. docs/experimental-design.md has details.

    ``quantity`` is a Var, an Expression, a slice, a rule ``(m, t)``, or a list of those that one
    sample gives together. ``sigma`` is the standard deviation of the error: a number, a function
    of the quantity, a component, or a list with one of those for each quantity.
    """

    quantity: Any
    sigma: Any = 1.0
    _: KW_ONLY
    at: Any = None
    max_samples: float | None = None
    replicates: int = 1
    weight: float | None = None
    cost: float = 0.0
    continuous: bool = False
    correlation: Any = None
    name: Any = None

    def __post_init__(self) -> None:
        if not parts_of(self.quantity):
            raise DesignError("Measurement([]) measures nothing; give a variable such as m.c")
        for sigma in parts_of(self.sigma):
            if isinstance(sigma, Real | str):
                amount(f"{self.label}: sigma", sigma)
        if self.max_samples is not None:
            self._keep("max_samples", amount(f"{self.label}: max_samples", self.max_samples, True))
        self._keep("cost", amount(f"{self.label}: cost", self.cost, zero=True))
        if amount(f"{self.label}: replicates", self.replicates) % 1:
            raise DesignError(f"{self.label}: replicates={self.replicates} must be a whole number")
        self._keep("replicates", int(float(self.replicates)))
        weight = self.replicates if self.weight is None else self.weight
        self._keep("weight", amount(f"{self.label}: weight", weight, zero=True))
        if float(weight) > self.replicates:
            raise DesignError(f"{self.label}: weight={weight} exceeds replicates; raise that too")
        if self.at is not None:
            many = isinstance(self.at, Iterable) and not isinstance(self.at, str)
            self._keep("at", list(self.at) if many else [self.at])
            if not self.at:
                raise DesignError(f"{self.label}: at=[] allows no sample; list a time")

    def _keep(self, name: str, checked: Any) -> None:
        object.__setattr__(self, name, checked)

    @property
    def label(self) -> str:
        named = parts_of(self.quantity if self.name is None else self.name)
        return ", ".join(map(name_of, named))


def parts_of(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple | np.ndarray) else [given]


def name_of(part: Any) -> str:
    """Without the time: the slice ``m.c["A", :]`` is ``c[A]``."""
    if isinstance(part, IndexedComponent_slice):
        return re.sub(r"\[:\]|,:|:,", "", str(part).replace("'", "").replace(", ", ","))
    if hasattr(part, "ctype"):
        return str(part.name)
    return str(getattr(part, "__name__", part))
