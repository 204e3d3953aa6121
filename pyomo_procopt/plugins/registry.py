"""The solvers by name. A method's code, and Numba with it, loads at its first solve."""

import importlib.util
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from pyomo_procopt.methods.auglag.options import AugmentedLagrangianOptions
from pyomo_procopt.methods.cutting_plane.options import CuttingPlaneOptions
from pyomo_procopt.methods.grg.options import GRGOptions
from pyomo_procopt.methods.ip.options import InteriorPointOptions
from pyomo_procopt.methods.ipopt.options import IpoptOptions
from pyomo_procopt.methods.options import CommonOptions, UnknownOption, declared, parse
from pyomo_procopt.methods.rsqp.options import ReducedOptions
from pyomo_procopt.methods.slp.options import SLPOptions
from pyomo_procopt.methods.sqp.options import SQPOptions
from pyomo_procopt.search.options import MultistartOptions, OuterOptions


class Method(NamedTuple):
    summary: str
    options: type[CommonOptions]
    module: str  # has solve(problem, options, monitor) -> Result
    #: Defaults for a solve that resumes from the last one, with `warmstart=True`.
    resuming: Mapping[str, Any] = MappingProxyType({})
    #: Options with which it begins at the very start, even next to a bound.
    staying: Mapping[str, Any] = MappingProxyType({})
    #: Whether it may be given the presolved view, which lacks the model's own names.
    presolves: bool = False
    #: Whether it starts a square system with `methods.square`, so that `shortcut` may stand in.
    newton_first: bool = False
    #: Has solve(model, request) -> Outcome. A solver that runs many solves brings its own.
    engine: str = "pyomo_procopt.plugins.engine"
    #: A package that it needs, and that may be missing.
    requires: str = "numba"

    def available(self) -> bool:
        return importlib.util.find_spec(self.requires) is not None

    def run(self, model: Any, request: Any) -> Any:
        return importlib.import_module(self.engine).solve(model, request)

    def load(self) -> Any:
        return importlib.import_module(self.module).solve


_PUSHES = "bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push"

METHODS = {
    "procopt_ip": Method(
        "primal-dual filter interior point",
        InteriorPointOptions,
        "pyomo_procopt.methods.ip.solver",
        {"mu_init": 1e-6, **{f"warm_start_{name}": 1e-6 for name in _PUSHES}},
        {f"warm_start_{name}": 1e-12 for name in _PUSHES}
        | {"mu_init": 1e-9, "warm_start_mult_bound_push": 1e-20},
        presolves=True,
        newton_first=True,
    ),
    "procopt_sqp": Method(
        "filter SQP",
        SQPOptions,
        "pyomo_procopt.methods.sqp.solver",
        presolves=True,
        newton_first=True,
    ),
    "procopt_rsqp": Method(
        "reduced-space SQP", ReducedOptions, "pyomo_procopt.plugins.reduced", newton_first=True
    ),
    "procopt_grg": Method(
        "generalised reduced gradient", GRGOptions, "pyomo_procopt.methods.grg.solver"
    ),
    "procopt_slp": Method(
        "successive linear programming", SLPOptions, "pyomo_procopt.methods.slp.solver"
    ),
    "procopt_auglag": Method(
        "linearly constrained augmented Lagrangian",
        AugmentedLagrangianOptions,
        "pyomo_procopt.methods.auglag.solver",
    ),
    "procopt_cutting_plane": Method(
        "Kelley's cutting planes, for convex models",
        CuttingPlaneOptions,
        "pyomo_procopt.methods.cutting_plane.solver",
    ),
    "procopt_cyipopt": Method(
        "Ipopt through cyipopt",
        IpoptOptions,
        "pyomo_procopt.methods.ipopt.solver",
        requires="cyipopt",
    ),
    "procopt_oa": Method(
        "outer approximation", OuterOptions, "", engine="pyomo_procopt.plugins.outer"
    ),
    "procopt_multistart": Method(
        "local solves from many starts",
        MultistartOptions,
        "",
        engine="pyomo_procopt.plugins.multistart",
    ),
}


def options_of(solver: str, given: Mapping[str, Any]) -> CommonOptions:
    """An option of another solver is refused as such."""
    try:
        return parse(METHODS[solver].options, given)
    except UnknownOption as error:
        owners = [
            name
            for name, method in METHODS.items()
            if any(option.name == error.name for option in declared(method.options))
        ]
        if not owners:
            raise
        raise ValueError(
            f"there is no option {error.name!r} in {solver}; it belongs to {', '.join(owners)}"
        ) from None
