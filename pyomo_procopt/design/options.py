"""The keywords of ``procopt.oed``, checked."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any

from pyomo_procopt.design.errors import DesignError, amount, one_of
from pyomo_procopt.dynamic.collocation.options import count

CRITERIA = ("A", "D", "E", "M", "Fisher")
COUPLINGS = ("sum", "information", "covariance")
TRANSFORMS = ("log", "none", "inverse-square")
MOST_PARAMETERS = 40
MOST_COPIES = 1000

#: The options that each method takes over as they are.
_PASSED = {
    "shooting": ("control_shape", "path_intervals", "rtol", "atol", "threads"),
    "collocation": ("control_shape", "ncp", "scheme"),
}


@dataclass
class Options:
    """docs/experimental-design.md says what each means."""

    wrt: Any = None
    parameters: Any = None
    controls: Any = None
    measurements: Any = None
    criterion: str = "A"
    relative: bool = True
    prior: Any = None
    kpi: Any = None
    constraints: Any = None
    experiments: Any = 1
    scenarios: Any = None
    robust: str = "average"
    max_per_time: float | None = None
    budget: float | None = None
    method: str = "shooting"
    intervals: Any = 20
    control_intervals: Any = None
    transform: str = "log"
    sample_penalty: float = 0.0
    control_penalty: float = 0.0
    coupling: str = "sum"
    telescope: bool = False
    passed: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def parse(cls, keywords: Mapping[str, Any]) -> "Options":
        own = [option.name for option in fields(cls)][:-1]
        method = one_of("method", keywords.get("method", "shooting"), list(_PASSED))
        names = [*own, *_PASSED[method]]
        for name in (name for name in keywords if name not in names):
            for other in (other for other, passed in _PASSED.items() if name in passed):
                raise DesignError(f"the option {name} needs method={other!r}")
            close = ["intervals"] if name == "nfe" else difflib.get_close_matches(name, names, 1)
            hint = f"did you mean {close[0]}?" if close else f"use {', '.join(names)}"
            raise DesignError(f"procopt.oed has no option {name}; {hint}")
        passed = {name: given for name, given in keywords.items() if name not in own}
        return cls(**{name: keywords[name] for name in own if name in keywords}, passed=passed)

    def __post_init__(self) -> None:
        self.criterion = one_of("criterion", self.criterion, CRITERIA)
        self.robust = one_of("robust", self.robust, ("average", "worst"))
        self.method = one_of("method", self.method, list(_PASSED))
        self.transform = one_of("transform", self.transform, TRANSFORMS)
        self.coupling = one_of("coupling", self.coupling, COUPLINGS)
        for name in ("max_per_time", "budget"):
            if getattr(self, name) is not None:
                setattr(self, name, amount(name, getattr(self, name)))
        for name in ("sample_penalty", "control_penalty"):
            setattr(self, name, amount(name, getattr(self, name), zero=True))
        for name in ("relative", "telescope"):
            if getattr(self, name) not in (True, False):
                raise DesignError(f"{name}={getattr(self, name)!r} must be True or False")
        if isinstance(self.experiments, Real | str):
            self.experiments = [{}] * count("experiments", self.experiments, MOST_COPIES)
        for name in ("experiments", "scenarios"):
            given = getattr(self, name)
            if name == "scenarios" and given is None:
                continue
            if hasattr(given, "columns"):  # a DataFrame, with a row for each
                setattr(self, name, given := given.to_dict("records"))
            if isinstance(given, Mapping) or not hasattr(given, "__len__") or not len(given):
                raise DesignError(f"{name} must be a list with an entry for each, such as a dict")
        self.scenarios = [] if self.scenarios is None else list(self.scenarios)
        if len(self.experiments) * (1 + len(self.scenarios)) > MOST_COPIES:
            raise DesignError(f"experiments times scenarios exceeds {MOST_COPIES}; list fewer")
        self._check_together()

    def _check_together(self) -> None:
        if self.criterion == "Fisher" and self.kpi is not None:
            raise DesignError("the Fisher criterion does not see a kpi; use criterion='A'")
        if self.telescope and self.coupling == "sum":
            raise DesignError("telescope needs pseudo states; add coupling='information'")
        if self.telescope and self.criterion in ("E", "M"):
            raise DesignError("telescope needs a smooth criterion; use A, D or Fisher")
        if self.coupling == "covariance" and self.criterion == "Fisher":
            raise DesignError("the Fisher criterion has no covariance; use coupling='information'")
