"""What suffixes tell a solver: scaling factors, and multipliers to start from."""

from typing import Any

import numpy as np
from pyomo.core.base import Suffix, value

from pyomo_procopt._arrays import Floats
from pyomo_procopt.model.problem import ModelProblem
from pyomo_procopt.model.reading import Reading
from pyomo_procopt.nlp.problem import Multipliers, Scaling


class _Lookup:
    """Finds a value as Pyomo's SuffixFinder does: one for the component itself, then one for its
    container, with the outermost block first; then the innermost default. The block being solved
    counts as outermost, since it may be a temporary one that only refers to the components."""

    def __init__(self, name: str, model: Any) -> None:
        self._name, self._chains = name, dict[int, list[Any]]()
        self._own = self._chain(model if hasattr(model, "_decl_order") else None)[-1:]

    def finds_any(self, blocks: list[Any]) -> bool:
        return bool(self._own) or any(map(self._chain, blocks))

    def suffixes_of(self, component: Any) -> list[Any]:
        chain = self._chain(component.parent_block())
        return chain if any(s is own for s in chain for own in self._own) else self._own + chain

    def values(self, members: list[Any], default: float) -> Floats | None:
        """None if no suffix could apply to any of them."""
        containers = {id(one._component): one for one in members}
        plans = {
            key: self._plan(one.parent_component(), default) for key, one in containers.items()
        }
        if all(not suffixes for suffixes, _ in plans.values()):
            return None
        found = []
        for one in members:
            suffixes, number = plans[id(one._component)]
            for suffix in suffixes:
                if (own := suffix.get(one)) is not None:
                    number = own
                    break
            found.append(number)
        numbers = np.array([_as_number(one) for one in found])
        for k in (~np.isfinite(numbers) | ((numbers == 0) & (default != 0))).nonzero()[0]:
            raise ValueError(
                f"the {self._name} of {members[k].name} is {found[k]!r}; give it a finite "
                f"{'nonzero ' if default else ''}number, or remove it"
            )
        return numbers

    def _plan(self, container: Any, default: float) -> tuple[list[Any], float]:
        suffixes = self.suffixes_of(container)
        shared = [s.get(container) for s in suffixes] + [s.get(None) for s in reversed(suffixes)]
        return suffixes, next((number for number in shared if number is not None), default)

    def _chain(self, block: Any) -> list[Any]:
        if block is None:
            return []
        if id(block) not in self._chains:
            suffix = block.__dict__.get(self._name)
            usable = isinstance(suffix, Suffix) and suffix.active and len(suffix)
            self._chains[id(block)] = self._chain(block.parent_block()) + [suffix] * bool(usable)
        return self._chains[id(block)]


def _as_number(given: Any) -> float:
    try:
        return float(value(given))
    except (TypeError, ValueError):
        return np.nan


def _padded(numbers: Floats | None, size: int, default: float) -> Floats:
    whole = np.full(size, default)
    if numbers is not None:
        whole[: len(numbers)] = numbers
    return whole


def has_scaling(model: Any, reading: Reading) -> bool:
    return _Lookup("scaling_factor", model).finds_any(reading.homes)


def factors(model: Any, members: list[Any], size: int) -> Floats:
    """The members' scaling factors, then ones up to `size`."""
    return np.abs(_padded(_Lookup("scaling_factor", model).values(members, 1.0), size, 1.0))


def scaling(problem: ModelProblem) -> Scaling | None:
    model, objective = problem.model, problem.reading.objective
    if not (problem.structure.boxes or has_scaling(model, problem.reading)):
        return None
    f = factors(model, [objective] * (objective is not None), 1)
    x = factors(model, problem.variables, len(problem.x_lower))
    c = factors(model, problem.constraints, len(problem.c_lower))
    for placed in problem.structure.boxes:
        c[placed.rows[1:] - 1] = np.abs(placed.box.scaling(_Lookup("scaling_factor", model).values))
    return Scaling(float(f[0]), x, c)


def multipliers(problem: ModelProblem) -> Multipliers:
    """From dual, ipopt_zL_in and ipopt_zU_in, which have Ipopt's signs."""

    def read(name: str, members: list[Any], size: int) -> Floats:
        return problem.sense * _padded(_Lookup(name, problem.model).values(members, 0.0), size, 0.0)

    n, m = len(problem.x_lower), len(problem.c_lower)
    return Multipliers(
        -read("dual", problem.constraints, m),
        read("ipopt_zL_in", problem.variables, n),
        -read("ipopt_zU_in", problem.variables, n),
    )
