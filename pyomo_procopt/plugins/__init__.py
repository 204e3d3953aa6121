"""What Pyomo and the shell see: solver classes, results and the command.

Importing it registers the transformations, and the solvers with both of Pyomo's factories.
"""

import pyomo.environ  # noqa: F401  (Pyomo's own plugins come first)
from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_procopt.plugins import transformations as transformations
from pyomo_procopt.plugins.classic import ClassicSolver
from pyomo_procopt.plugins.contrib import ContribSolver
from pyomo_procopt.plugins.registry import METHODS

for _name, _method in METHODS.items():
    _contrib, _classic = (
        type(_name, (base,), {"method": _name}) for base in (ContribSolver, ClassicSolver)
    )
    for _class in (_contrib, _classic):  # pickle finds a class by its module and name
        _class.__qualname__ = f"{_name}_{_class.__base__.__name__}"  # type: ignore[union-attr]
        globals()[_class.__qualname__] = _class
    SolverFactory.register(_name, doc=_method.summary)(_contrib, _classic)
