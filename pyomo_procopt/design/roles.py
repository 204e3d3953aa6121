"""Which variables the equations determine, and which are left to the experimenter."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from pyomo_procopt._wording import listed
from pyomo_procopt.dynamic.expressions import leaves
from pyomo_procopt.dynamic.matching import Matching


class Roles:
    """A square part of a model's equalities. All tables are by ``id``.

    `equalities` come in groups, of which the earlier are rather used; the rest are `surplus`, and
    restrict the design. `free` gives the variables that a leaf stands for. Those of lower `rank`
    are rather determined; the rest are `undetermined`, and so decisions.
    """

    def __init__(
        self,
        equalities: Sequence[Sequence[Any]],
        free: Callable[[Any], Iterable[Any]],
        rank: Callable[[Any], int],
        others: Iterable[Any],
    ) -> None:
        constraints = {id(c): c for group in equalities for c in group}
        #: The variables and Params in each equality.
        self.leaves = {key: list(leaves(c.expr, None)) for key, c in constraints.items()}
        variables = {id(v): v for leaf in others for v in free(leaf)}
        incidence, rows_of = {}, dict[int, list[int]]()
        for row, found in self.leaves.items():
            own = {id(v): v for leaf in found for v in free(leaf)}
            variables.update(own)
            incidence[row] = list(own)
            for key in own:
                rows_of.setdefault(key, []).append(row)
        by_rows = Matching(rows_of)
        spare = [by_rows.add(map(id, group)) for group in equalities]
        by_variables = Matching({row: incidence[row] for row in by_rows.equation_of})
        ranks = {key: rank(v) for key, v in variables.items()}
        left = by_variables.add(sorted(ranks, key=lambda k: (ranks[k], len(rows_of.get(k, ())))))

        self.equation_of = {k: constraints[row] for k, row in by_variables.equation_of.items()}
        self.determined = [variables[key] for key in self.equation_of]
        self.undetermined = [variables[key] for key in left]
        self.surplus = [constraints[row] for group in spare for row in group]
        #: For the variables that another choice would treat differently: what to tell the user.
        self.doubts: dict[int, str] = {}
        for group, rows in zip(equalities, spare, strict=True):
            rivals = set(by_rows.rivals(rows)).intersection(map(id, group))
            if rivals:
                names = listed(constraints[row].name for row in [*rows, *sorted(rivals)])
                doubt = (
                    f"{names} are more equations than the variables that they determine; add an "
                    "equation that only restricts the design after the transformation"
                )
                self.doubts.update((by_variables.unknown_of[row], doubt) for row in rivals)
        for level in {ranks[key] for key in left}:
            keys = [key for key in left if ranks[key] == level]
            if alike := [key for key in by_variables.rivals(keys) if ranks[key] == level]:
                doubt = (
                    f"the equations leave {len(keys)} of "
                    f"{listed(variables[key].name for key in keys + alike)} open; list those that "
                    "the experimenter sets in controls=[...], or fix them"
                )
                self.doubts.update(dict.fromkeys(alike, doubt))


def reached(edges: dict[int, list[int]], sources: Iterable[int]) -> dict[int, None]:
    """The sources, and all that they lead to."""
    found = dict.fromkeys(sources)
    stack = list(found)
    while stack:
        for node in edges.get(stack.pop(), ()):
            if node not in found:
                found[node] = None
                stack.append(node)
    return found
