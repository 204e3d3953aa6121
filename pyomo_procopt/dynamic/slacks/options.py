"""The keywords of ``procopt.slack_relaxation``, checked."""

import difflib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any

from pyomo.core import Block, Constraint, Var, value
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_procopt.dynamic.timeline import as_list

NORMS = ("l1", "l2")
SCALINGS = ("suffix", "relative", "none")


@dataclass
class Options:
    """docs/slack-relaxation.md says what each means."""

    constraints: Any = True
    bounds: Any = False
    norm: str = "l1"
    weights: Any = ()
    scaling: str = "suffix"
    proximity: float = 0.0
    penalty: float | None = None

    @classmethod
    def parse(cls, keywords: Mapping[str, Any]) -> "Options":
        names = [option.name for option in fields(cls)]
        if unknown := [name for name in keywords if name not in names]:
            guess = difflib.get_close_matches(unknown[0], names, n=1) or names
            raise ValueError(
                f"procopt.slack_relaxation has no option {unknown[0]}; use {', '.join(guess)}"
            )
        return cls(**{name: given for name, given in keywords.items() if given is not None})

    def __post_init__(self) -> None:
        for name, allowed in (("norm", NORMS), ("scaling", SCALINGS)):
            if (given := getattr(self, name)) not in allowed:
                raise ValueError(f"{name}={given!r} is unknown; use one of {', '.join(allowed)}")
        self.proximity = positive("proximity", self.proximity, or_zero=True)
        if self.penalty is not None:
            self.penalty = positive("penalty", self.penalty)
        try:
            pairs = self.weights.items() if hasattr(self.weights, "items") else self.weights
            self.weights = [(key, weight) for key, weight in pairs]
        except (TypeError, ValueError):
            raise ValueError(
                "weights must be a mapping from components to numbers, or a list of such pairs"
            ) from None


def positive(name: str, given: Any, or_zero: bool = False) -> float:
    try:
        number = math.nan if isinstance(given, bool) else float(value(given))
    except (TypeError, ValueError):
        number = math.nan
    if not (0 < number < math.inf or (or_zero and number == 0)):
        least = "of at least 0" if or_zero else "above 0"
        raise ValueError(f"{name} is {given!r}; give a finite number {least}")
    return number


def members(option: str, given: Any, kinds: tuple[type, ...]) -> Iterator[Any]:
    """The single constraints or variables in components, slices, blocks and lists of them."""
    for one in as_list(given):
        kind = getattr(one, "ctype", None) if not isinstance(one, IndexedComponent_slice) else None
        if isinstance(one, IndexedComponent_slice):
            yield from members(option, list(one), kinds)
        elif kind is not Block and kind not in kinds:
            wanted = " or ".join("constraints" if k is Constraint else "variables" for k in kinds)
            shown = getattr(one, "name", repr(one))
            raise ValueError(f"{option} has {shown}; give {wanted}, or blocks that hold them")
        elif one.parent_component() is one and kind is not Block:
            yield from one.values()
        elif kind is not Block:
            yield one
        else:
            for block in one.values() if one.is_indexed() else [one]:
                for wanted_kind in kinds:
                    active = None if wanted_kind is Var else True
                    yield from block.component_data_objects(wanted_kind, active=active)
