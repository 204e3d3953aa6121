"""Nonlinear solvers and transformations for Pyomo process models.

Importing this package registers its solvers and transformations with Pyomo. The registered
names, their options, the ``procopt`` command and ``__all__`` are public; every submodule is
private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyomo_procopt import plugins as plugins
from pyomo_procopt._version import __version__

if TYPE_CHECKING:
    from pyomo_procopt.design.estimation import estimate
    from pyomo_procopt.design.measurement import Measurement
    from pyomo_procopt.dynamic.simulate import simulate
    from pyomo_procopt.dynamic.trajectory import trajectory
    from pyomo_procopt.model.nl import read_nl
    from pyomo_procopt.model.outside import outside_model
    from pyomo_procopt.plugins.plotting import plot_trajectories
    from pyomo_procopt.plugins.replacement import replace_ipopt
    from pyomo_procopt.plugins.sensitivity import reduced_hessian, sensitivity
    from pyomo_procopt.plugins.studies import homotopy, sweep
    from pyomo_procopt.search.diagnosis import diagnose
    from pyomo_procopt.search.refinement import refine_mesh

__all__ = [
    "Measurement",
    "__version__",
    "diagnose",
    "estimate",
    "homotopy",
    "outside_model",
    "plot_trajectories",
    "read_nl",
    "reduced_hessian",
    "refine_mesh",
    "replace_ipopt",
    "sensitivity",
    "simulate",
    "sweep",
    "trajectory",
]

#: Public names load on first use, which keeps Numba, SciPy and Matplotlib out of the import.
_MODULES = {
    "Measurement": "design.measurement",
    "diagnose": "search.diagnosis",
    "estimate": "design.estimation",
    "homotopy": "plugins.studies",
    "outside_model": "model.outside",
    "plot_trajectories": "plugins.plotting",
    "read_nl": "model.nl",
    "reduced_hessian": "plugins.sensitivity",
    "refine_mesh": "search.refinement",
    "replace_ipopt": "plugins.replacement",
    "sensitivity": "plugins.sensitivity",
    "simulate": "dynamic.simulate",
    "sweep": "plugins.studies",
    "trajectory": "dynamic.trajectory",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    found = globals()[name] = getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    return found


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
