"""Let the names of Ipopt mean one of our solvers."""

from typing import Any

from pyomo.contrib.solver.common.factory import SolverFactory as ContribFactory
from pyomo.opt import SolverFactory as ClassicFactory

from pyomo_procopt.plugins.registry import METHODS

_NAMES = ((ClassicFactory, "ipopt"), (ClassicFactory, "ipopt_v2"), (ContribFactory, "ipopt"))


class Replacement:
    """In force from its creation until `restore`, or the end of its `with` block."""

    def __init__(self, solver: str) -> None:
        self._before = [
            (factory.get_class(n), factory.doc(n)) if n in factory else None
            for factory, n in _NAMES
        ]
        for factory, name in _NAMES:
            _assign(factory, name, (factory.get_class(solver), factory.doc(solver)))

    def restore(self) -> None:
        """Give the names their earlier meaning."""
        for (factory, name), before in zip(_NAMES, self._before, strict=True):
            _assign(factory, name, before)

    def __enter__(self) -> "Replacement":
        return self

    def __exit__(self, *exception: object) -> None:
        self.restore()


def replace_ipopt(solver: str = "procopt_ip") -> Replacement:
    """From now on, "ipopt" and "ipopt_v2" mean `solver` in both of Pyomo's factories.

    As a context manager, it gives the names back at the end of the block. Solver objects that
    already exist stay what they are.
    """
    if solver not in METHODS:
        raise ValueError(f"there is no solver {solver!r}; choose one of {', '.join(METHODS)}")
    return Replacement(solver)


def _assign(factory: Any, name: str, entry: tuple[type, str] | None) -> None:
    """The new factory's `register` would rename the class, and register it with the old one too."""
    factory.unregister(name)
    if entry is not None:
        factory._cls[name], factory._doc[name] = entry
