"""The keywords of ``procopt.collocation``, checked."""

import difflib
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from pyomo_procopt._wording import listed
from pyomo_procopt.dynamic.collocation.schemes import LEGENDRE, MOST_POINTS, RADAU
from pyomo_procopt.dynamic.errors import DaeError
from pyomo_procopt.dynamic.timeline import as_list

SHAPES = ("constant", "linear", "free")
DEFAULT_ELEMENTS = 10
DEFAULT_STRETCH = (0.25, 4.0)


@dataclass
class Options:
    """docs/collocation.md says what each means."""

    wrt: Any = None
    nfe: int | None = None
    ncp: int = 3
    scheme: str = RADAU
    elements: Any = None
    free_lengths: Any = False
    controls: Any = None
    control_shape: Any = "constant"
    control_intervals: Any = None
    check: bool = True

    @classmethod
    def parse(cls, keywords: Mapping[str, Any]) -> "Options":
        names = [option.name for option in fields(cls)]
        for name in keywords:
            if name not in names:
                close = difflib.get_close_matches(name, names, n=1)
                hint = f"did you mean {close[0]}?" if close else f"use {', '.join(names)}"
                raise DaeError(f"procopt.collocation has no option {name}; {hint}")
        return cls(**keywords)

    def __post_init__(self) -> None:
        if self.nfe is not None:
            self.nfe = count("nfe", self.nfe)
        self.ncp = count("ncp", self.ncp, MOST_POINTS)
        if self.scheme not in (RADAU, LEGENDRE):
            raise DaeError(f"scheme={self.scheme!r} is unknown; use {RADAU!r} or {LEGENDRE!r}")
        if isinstance(self.control_intervals, Real | str):
            self.control_intervals = count("control_intervals", self.control_intervals)
        if self.check not in (True, False):
            raise DaeError(f"check={self.check!r} must be True or False")
        self.controls = as_list(self.controls)
        self.control_shape = self._shapes()
        self.free_lengths = self._stretch()

    def _shapes(self) -> list[str]:
        shapes = as_list(self.control_shape)
        for shape in shapes or [self.control_shape] * bool(self.controls):
            if not isinstance(shape, str) or shape not in SHAPES:
                raise DaeError(f"control_shape={shape!r} is unknown; use one of {listed(SHAPES)}")
        if isinstance(self.control_shape, str):
            return shapes * len(self.controls)
        if len(shapes) != len(self.controls):
            raise DaeError(
                f"control_shape has {len(shapes)} entries and controls has {len(self.controls)}; "
                "give one shape for all, or one for each"
            )
        return shapes

    def _stretch(self) -> tuple[float, float] | None:
        if self.free_lengths is None or isinstance(self.free_lengths, bool):
            return DEFAULT_STRETCH if self.free_lengths else None
        try:
            least, most = map(float, self.free_lengths)
        except (TypeError, ValueError):
            least = most = math.nan
        if not (0 < least <= 1 <= most and least < most):
            raise DaeError(
                f"free_lengths={self.free_lengths!r} must be True, False, or the factors by which "
                "an element may shrink and grow, such as (0.25, 4)"
            )
        return least, most


def count(name: str, given: Any, most: float = math.inf) -> int:
    """A whole number from 1, which may come as a float or a string."""
    try:
        number = given if isinstance(given, Integral) else float(given)
    except (TypeError, ValueError):
        number = math.nan
    if isinstance(given, bool) or not (1 <= float(number) <= most and number % 1 == 0):
        limits = f"from 1 to {most}" if math.isfinite(most) else "of at least 1"
        raise DaeError(f"{name}={given!r} must be a whole number {limits}")
    return int(number)
