"""Element lengths as decision variables."""

from collections.abc import Collection
from typing import Any

from pyomo.core import Constraint, RangeSet, Var
from pyomo.core.expr.numeric_expr import Expr_ifExpression
from pyomo.core.expr.relational_expr import InequalityExpression

from pyomo_procopt.dynamic.collocation.mesh import Mesh
from pyomo_procopt.dynamic.dae import Dae
from pyomo_procopt.dynamic.errors import DaeError
from pyomo_procopt.dynamic.expressions import leaves, substitute
from pyomo_procopt.dynamic.structure import Structure


def add_lengths(
    block: Any, mesh: Mesh, pinned: Collection[float], stretch: tuple[float, float]
) -> None:
    """Add ``block.length`` and ``block.boundary``. Boundaries in ``pinned`` keep their time."""
    lengths = [mesh.length(element) for element in mesh.elements]
    block.elements = RangeSet(0, len(lengths) - 1)
    block.length = Var(
        block.elements,
        initialize=dict(enumerate(lengths)),
        bounds={k: (stretch[0] * h, stretch[1] * h) for k, h in enumerate(lengths)},
    )
    block.boundary = Var(range(len(lengths) + 1), initialize=dict(enumerate(mesh.boundaries)))
    for k, t in enumerate(mesh.boundaries):
        if t in pinned:
            block.boundary[k].fix()
    block.adjacency = Constraint(block.elements, rule=_adjacent)
    mesh.free_lengths, mesh.free_boundaries = block.length, block.boundary


def _adjacent(block: Any, k: int) -> Any:
    return block.boundary[k + 1] == block.boundary[k] + block.length[k]


def follow_time(dae: Dae, structure: Structure, mesh: Mesh) -> None:
    """Rewrite what depends on the time explicitly, so that it moves with the elements."""
    timeline, given = structure.timeline, set(structure.given)
    moving = [t for t in mesh.points if t not in given]
    _require_steady_bounds(structure, moving)
    tables = {**timeline.params, **timeline.variables}
    signals = [*dae.states, *dae.algebraics, *dae.controls, *dae.data]
    keys = {id(signal.symbol): signal.key for signal in signals}
    keys.update({id(state.rate): state.rate_key for state in dae.states})

    def at(formula: Any, t: float) -> Any:
        def replace(leaf: Any) -> Any:
            if leaf is dae.time:
                return mesh.time_at(t)
            if id(leaf) not in keys:
                return leaf
            return tables[keys[id(leaf)]].members[t]

        return substitute(formula, replace, {}, lambda node: _branch(node, dae.time, t))

    def is_explicit(formula: Any) -> bool:
        return any(leaf is dae.time for leaf in leaves(formula, dae.wrt))

    bodies: dict[Any, list[Any]] = {e.key: [e.residual] for e in dae.equations if e.key}
    for constraint in dae.path:
        bodies.setdefault(constraint.key, []).append(constraint.body)
    for key, formulas in bodies.items():
        if any(map(is_explicit, formulas)):
            series = timeline.constraints[key]
            if len(formulas) > 1:
                raise DaeError(
                    f"{series.name} is a range that depends on the time; with free_lengths, "
                    "write its two sides as two constraints"
                )
            for t in moving:
                member, body = series.members[t], at(formulas[0], t)
                member.set_value(body == 0 if member.equality else body <= 0)
    for quadrature in dae.integrals:
        if is_explicit(quadrature.integrand):
            rule = quadrature.integral.parent_component()._rule
            quadrature.integral.set_value(rule.sum(lambda t, q=quadrature: at(q.integrand, t)))


def _branch(node: Any, time: Any, t: float) -> Any:
    """The side of a switch in time on which a point stays, since switches are pinned."""
    if isinstance(node, Expr_ifExpression) and isinstance(node.arg(0), InequalityExpression):
        left, right = (t if side is time else side for side in node.arg(0).args)
        if isinstance(left, int | float) and isinstance(right, int | float):
            return node.arg(1 if left < right or (left == right and not node.arg(0).strict) else 2)
    return node


def _require_steady_bounds(structure: Structure, moving: list[float]) -> None:
    for series in structure.timeline.variables.values():
        if len({series.members[t].bounds for t in moving if t in series.members}) > 1:
            raise DaeError(
                f"the bounds of {series.name} depend on the time, which free_lengths moves; "
                "write them as constraints"
            )
