"""Let the names of Ipopt mean one of our solvers."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from pyomo.contrib.solver.common.factory import SolverFactory as ContribFactory
from pyomo.core.base.external import AMPLExternalFunction
from pyomo.opt import SolverFactory as ClassicFactory

from pyomo_procopt.plugins.registry import METHODS

_NAMES = ((ClassicFactory, "ipopt"), (ClassicFactory, "ipopt_v2"), (ContribFactory, "ipopt"))
_PYOMO_EVALUATE = AMPLExternalFunction._evaluate


class Replacement:
    """In force from its creation until `restore`, or the end of its `with` block."""

    def __init__(self, solver: str) -> None:
        self._before = [
            (factory.get_class(n), factory.doc(n)) if n in factory else None
            for factory, n in _NAMES
        ]
        for factory, name in _NAMES:
            _assign(factory, name, (factory.get_class(solver), factory.doc(solver)))
        self._evaluate: Callable[..., Any] | None = AMPLExternalFunction._evaluate
        AMPLExternalFunction._evaluate = _evaluate_with_cbrt

    def restore(self) -> None:
        """Give the names their earlier meaning. A second call does nothing."""
        if self._evaluate is None:
            return
        AMPLExternalFunction._evaluate, self._evaluate = self._evaluate, None
        for (factory, name), before in zip(_NAMES, self._before, strict=True):
            _assign(factory, name, before)

    def __enter__(self) -> "Replacement":
        return self

    def __exit__(self, *exception: object) -> None:
        self.restore()


def replace_ipopt(solver: str = "procopt_ip") -> Replacement:
    """From now on, "ipopt" and "ipopt_v2" mean `solver` in both of Pyomo's factories.

    As a context manager, it gives the names back at the end of the block. Solver objects that
    already exist stay what they are. Meanwhile, Pyomo can evaluate a `cbrt` that has no library.
    """
    if solver not in METHODS:
        raise ValueError(f"there is no solver {solver!r}; choose one of {', '.join(METHODS)}")
    return Replacement(solver)


def _assign(factory: Any, name: str, entry: tuple[type, str] | None) -> None:
    """The new factory's `register` would rename the class, and register it with the old one too."""
    factory.unregister(name)
    if entry is not None:
        factory._cls[name], factory._doc[name] = entry


def _evaluate_with_cbrt(function: Any, args: Sequence[Any], fixed: Any, order: int) -> Any:
    """IDAES takes `cbrt` from a library that comes with its Ipopt, and calls `value` on it."""
    if function._function != "cbrt" or function._library is not None or len(args) != 1:
        return _PYOMO_EVALUATE(function, args, fixed, order)
    x = args[0]
    root = math.cbrt(x)
    slope = root / (3 * x) if x else math.inf
    curvature = -2 * slope / (3 * x) if x else math.nan
    return root, [slope] if order >= 1 else None, [curvature] if order >= 2 else None
