"""Nonlinear solvers and transformations for Pyomo process models.

Importing this package registers its solvers with Pyomo. The registered names, their options,
the ``procopt`` command and ``__all__`` are public; every submodule is private.
"""

from pyomo_procopt import plugins as plugins
from pyomo_procopt._version import __version__

__all__ = ["__version__"]
