"""The options of Ipopt through cyipopt."""

from dataclasses import dataclass, field
from typing import Any

from pyomo_procopt.methods.options import CommonOptions


@dataclass(frozen=True)
class IpoptOptions(CommonOptions):
    #: Those of Ipopt's options that other solvers ignore; `parse` fills it in.
    forwarded: dict[str, Any] = field(default_factory=dict)
