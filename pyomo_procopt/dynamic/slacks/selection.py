"""Which constraints and bounds are relaxed, and the scale and weight of each."""

from typing import Any

from pyomo.core import Constraint, Objective, Var
from pyomo.core.expr.relational_expr import RangedExpression
from pyomo.core.expr.visitor import IdentifyVariableVisitor

from pyomo_procopt.dynamic.slacks.block import Relaxed
from pyomo_procopt.dynamic.slacks.options import Options, members, positive


def select(model: Any, options: Options, variables: list[Any]) -> list[Relaxed]:
    """`variables` are the free ones that the model uses."""
    active = list(model.component_data_objects(Constraint, active=True))
    constraints = _chosen("constraints", options.constraints, Constraint, active, model)
    bounded = _chosen("bounds", options.bounds, Var, variables, model)
    candidates = [*map(_sides, constraints), *(Relaxed(v, v.lower, v, v.upper) for v in bounded)]
    found = [one for one in candidates if one.lower is not None or one.upper is not None]
    if not found and (options.constraints is not True or options.bounds):
        raise ValueError(
            f"nothing to relax in {model.name}: choose active constraints, or bounds of free "
            "variables that it uses"
        )
    weights, scales = _weights(options, found), _scales(model, options.scaling, found)
    return [
        one._replace(scale=scale, weight=weights.get(id(one.component), 1.0))
        for one, scale in zip(found, scales, strict=True)
    ]


def free_variables(model: Any) -> list[Any]:
    """Those in the active constraints, objectives and grey boxes, wherever they are declared."""
    visitor, found = IdentifyVariableVisitor(False, {}), dict[int, Any]()
    for owner in model.component_data_objects((Constraint, Objective), active=True):
        found.update((id(v), v) for v in visitor.walk_expression(owner.expr))
    for block in grey_boxes(model):
        ends = (*block.inputs.values(), *block.outputs.values())
        found.update((id(v), v) for v in ends if not v.fixed)
    return list(found.values())


def grey_boxes(model: Any) -> list[Any]:
    kinds = [kind for kind in model.collect_ctypes(True) if kind.__name__ == "ExternalGreyBoxBlock"]
    blocks = (one for kind in kinds for one in model.component_data_objects(kind, active=True))
    return [block for block in blocks if block.get_external_model() is not None]


def _chosen(option: str, given: Any, kind: type, eligible: list[Any], model: Any) -> list[Any]:
    if isinstance(given, bool):
        return eligible if given else []
    named, known = list(members(option, given, (kind,))), set(map(id, eligible))
    for one in named:
        if id(one) not in known and one.model() is not model.model():
            raise ValueError(f"{option} has {one.name}, which is not in {model.name}; leave it out")
    return list({id(one): one for one in named if id(one) in known}.values())


def _sides(constraint: Any) -> Relaxed:
    if constraint._linear_canonical_form:
        raise ValueError(f"{constraint.name} is a matrix row; write it as an ordinary Constraint")
    relation = constraint.expr
    ranged = relation.__class__ is RangedExpression
    lower, body, upper = relation.args if ranged else constraint.to_bounded_expression()
    lower, upper = (
        None if isinstance(side, float) and abs(side) == float("inf") else side
        for side in (lower, upper)
    )
    return Relaxed(constraint, lower, body, upper)


def _weights(options: Options, found: list[Relaxed]) -> dict[int, float]:
    """A later entry overrides an earlier one."""
    relaxed, weights = {id(one.component) for one in found}, {}
    for key, given in options.weights:
        own = [one for one in members("weights", key, (Constraint, Var)) if id(one) in relaxed]
        name = key.name if hasattr(type(key), "name") else str(key)
        if not own:
            raise ValueError(f"weights has {name}, which is not relaxed; relax it or leave it out")
        weights.update(dict.fromkeys(map(id, own), positive(f"the weight of {name}", given)))
    return weights


def _scales(model: Any, scaling: str, found: list[Relaxed]) -> list[float]:
    if scaling == "relative":
        return _relative_scales(model, found)
    if scaling == "none":
        return [1.0] * len(found)
    from pyomo.core.base.suffix import SuffixFinder

    finder = SuffixFinder("scaling_factor", 1.0, model.model())
    factors = [finder.find(one.component) for one in found]
    return [
        1.0 if factor == 1 else positive(f"the scaling_factor of {one.component.name}", factor)
        for one, factor in zip(found, factors, strict=True)
    ]


def _relative_scales(model: Any, found: list[Relaxed]) -> list[float]:
    from pyomo_procopt.model.problem import ModelProblem
    from pyomo_procopt.model.start import choose_start
    from pyomo_procopt.nlp.magnitudes import row_sizes, variable_sizes

    try:
        problem = ModelProblem(model)
    except ValueError as error:
        raise ValueError(f"scaling='relative' needs the model's derivatives, but {error}") from None
    choose_start(problem)
    x = problem.x_start
    sizes = dict(zip(map(id, problem.constraints), row_sizes(problem, x).tolist(), strict=False))
    sizes.update(zip(map(id, problem.variables), variable_sizes(x).tolist(), strict=False))
    return [1.0 / sizes.get(id(one.component), 1.0) for one in found]
