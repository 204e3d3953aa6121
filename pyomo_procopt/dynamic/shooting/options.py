"""The keywords of ``procopt.multiple_shooting``, checked."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from pyomo_procopt.dynamic.collocation.options import count
from pyomo_procopt.dynamic.errors import DaeError
from pyomo_procopt.dynamic.simulate_flow import ATOL, RTOL, tolerance
from pyomo_procopt.dynamic.timeline import as_list

SHAPES = ("constant", "linear")
STARTS = ("simulate", "model")


@dataclass
class Options:
    """docs/shooting.md says what each means. A grid is a number of intervals or a list of times."""

    wrt: Any = None
    intervals: Any = 20
    controls: Any = None
    control_intervals: Any = None
    control_shape: Any = "constant"
    path_intervals: Any = None
    initialize: str = "simulate"
    rtol: float = RTOL
    atol: float = ATOL
    threads: int | None = None

    @classmethod
    def parse(cls, keywords: Mapping[str, Any]) -> "Options":
        names = [option.name for option in fields(cls)]
        for name in keywords:
            if name not in names:
                close = (
                    ["intervals"] if name == "nfe" else difflib.get_close_matches(name, names, 1)
                )
                hint = f"did you mean {close[0]}?" if close else f"use {', '.join(names)}"
                raise DaeError(f"procopt.multiple_shooting has no option {name}; {hint}")
        return cls(**keywords)

    def __post_init__(self) -> None:
        for name in ("intervals", "control_intervals", "path_intervals"):
            given = getattr(self, name)
            if isinstance(given, Real | str) or (given is None and name == "intervals"):
                setattr(self, name, count(name, given))
        if self.threads is not None:
            self.threads = count("threads", self.threads)
        if not isinstance(self.initialize, str) or self.initialize not in STARTS:
            raise DaeError(f"initialize={self.initialize!r} is unknown; use 'simulate' or 'model'")
        self.rtol, self.atol = tolerance("rtol", self.rtol), tolerance("atol", self.atol)
        self.controls = as_list(self.controls)
        shapes = as_list(self.control_shape)
        for shape in shapes:
            if not isinstance(shape, str) or shape not in SHAPES:
                raise DaeError(f"control_shape={shape!r} is unknown; use 'constant' or 'linear'")
        if isinstance(self.control_shape, str):
            shapes *= len(self.controls)
        if len(shapes) != len(self.controls):
            raise DaeError(
                f"control_shape has {len(shapes)} entries and controls has {len(self.controls)}; "
                "give one shape for all, or one for each"
            )
        self.control_shape = shapes
