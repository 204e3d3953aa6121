"""Values, Jacobians and Hessians of a model, against Pyomo's own differentiation."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyomo.core.expr.calculus.diff_with_pyomo import reverse_ad, reverse_sd
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from support.generated import seeded
from support.optimality import slope

from pyomo_procopt.model.problem import ModelProblem

#: Each is smooth for all real arguments, and grows slowly enough to be nested.
OPERATIONS = {
    "add": lambda a, b: a + b,
    "subtract": lambda a, b: a - b,
    "multiply": lambda a, b: a * b,
    "divide": lambda a, b: a / (1.5 + b * b),
    "negate": lambda a, b: -a,
    "combine": lambda a, b: 2 * a - b / 3 + 0.5,
    "square": lambda a, b: pyo.atan(a) ** 2,
    "cube": lambda a, b: pyo.sin(a) ** 3,
    "power": lambda a, b: (2 + pyo.sin(a)) ** pyo.cos(b),
    "reciprocal root": lambda a, b: (1 + a**2) ** -0.5,
    "base": lambda a, b: 2 ** pyo.sin(a),
    "exp": lambda a, b: pyo.exp(pyo.cos(a)),
    "log": lambda a, b: pyo.log(1 + a**2),
    "log10": lambda a, b: pyo.log10(2 + pyo.cos(a)),
    "sqrt": lambda a, b: pyo.sqrt(1 + a * a + b**2),
    "tan": lambda a, b: pyo.tan(pyo.sin(a)),
    "arcs": lambda a, b: pyo.asin(pyo.sin(a) / 2) * pyo.acos(pyo.cos(b) / 2),
}
picks = st.integers(0, 11)
recipes = st.lists(
    st.tuples(st.sampled_from(list(OPERATIONS)), picks, picks, st.booleans()),
    min_size=1,
    max_size=7,
)
seeds = st.integers(0, 2**16)


def follow(m, recipe, leaves):
    """Each step combines two earlier nodes, so nodes are shared; some get a name."""
    nodes = list(leaves)
    for operation, first, second, named in recipe:
        node = OPERATIONS[operation](
            nodes[-1 - first % len(nodes)], nodes[-1 - second % len(nodes)]
        )
        nodes.append(m.named.add(len(m.named), node) if named else node)
    return nodes[len(leaves) :]


def blank(size, random):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), initialize=lambda *_: random.uniform(-1.5, 1.5))
    m.p = pyo.Param(initialize=0.7, mutable=True)
    m.named, m.rows = pyo.Expression(pyo.Any), pyo.ConstraintList()
    return m


def dense(pattern, entries, shape):
    matrix = np.zeros(shape)
    np.add.at(matrix, tuple(pattern), entries)
    return matrix


def ours(problem, weights):
    """Values, first derivatives and the weighted Hessian, with defined variables eliminated."""
    x, n, size = problem.x_start, len(problem.variables), len(problem.x_start)
    (f, c), (gradient, entries) = problem.values(x), problem.derivatives(x)
    rows = np.vstack([gradient, dense(problem.jacobian_pattern, entries, (len(c), size))])
    own, defining = rows[: len(weights)], rows[len(weights) :]
    tangent = np.vstack([np.eye(n), -np.linalg.solve(defining[:, n:], defining[:, :n])])
    adjoint = -np.linalg.solve(defining[:, n:].T, weights @ own[:, n:])
    entries = problem.hessian(x, weights[0], np.append(weights[1:], adjoint))
    lower = dense(problem.hessian_pattern, entries, (size, size))
    assert not np.triu(lower, 1).any()
    assert c[len(weights) - 1 :] == pytest.approx(0, abs=1e-12)
    hessian = tangent.T @ (lower + np.tril(lower, -1).T) @ tangent
    return np.append(f, c)[: len(weights)], own @ tangent, hessian


def pyomos_slopes(expr, variables):
    found = reverse_ad(expr) if hasattr(expr, "is_expression_type") else None
    return [0 if found is None else found.get(v, 0) for v in variables]


def assert_agrees(m, random):
    problem = ModelProblem(m)
    variables = problem.variables
    exprs = [int(m.cost.sense) * m.cost.expr, *(row.body for row in problem.constraints)]
    weights = random.uniform(-2, 2, len(exprs))
    values, jacobian, hessian = ours(problem, weights)
    close = {"rtol": 1e-8, "atol": 1e-9}
    np.testing.assert_allclose(values, [pyo.value(expr) for expr in exprs], **close)
    np.testing.assert_allclose(jacobian, [pyomos_slopes(e, variables) for e in exprs], **close)
    direction, expected = random.normal(size=len(variables)), np.zeros(len(variables))
    for weight, expr in zip(weights, exprs, strict=True):
        if hasattr(expr, "is_expression_type"):
            slopes = reverse_sd(expr)
            along = sum(
                float(d) * slopes.get(v, 0) for d, v in zip(direction, variables, strict=True)
            )
            expected += weight * np.array(pyomos_slopes(along, variables), float)
    np.testing.assert_allclose(hessian @ direction, expected, **close)
    left_out = [v for v in m.x.values() if not v.fixed and all(v is not w for w in variables)]
    for expr in [m.cost.expr, *(row.body for row in m.rows.values())] if left_out else ():
        assert not any(pyomos_slopes(expr, left_out))
    return problem


@seeded(120)
@given(recipes, st.sets(st.integers(0, 3), max_size=2), st.sampled_from([1, -1]), seeds)
def test_random_expressions_before_and_after_their_data_change(recipe, fixed, sense, seed):
    random = np.random.default_rng(seed)
    m = blank(4, random)
    nodes = follow(m, recipe, [m.p, *m.x.values()])
    m.cost = pyo.Objective(expr=nodes[-1] + m.x[0], sense=sense)
    for k, node in enumerate(nodes[-3:]):
        m.rows.add(node + m.x[k] <= 1 if k % 2 else node == m.x[k] * m.x[3])
    for k in fixed:
        m.x[k].fix()
    assert_agrees(m, random)
    m.p = random.choice([0.0, 1.0, -1.3])
    for variable in m.x.values():
        variable.value = random.uniform(-1.5, 1.5)
    assert_agrees(m, random)


@seeded(15)
@given(recipes.map(lambda recipe: recipe[:3]), st.sampled_from([2, 9, 65, 140]), seeds)
def test_many_instances_of_a_shape_some_with_repeated_or_fixed_variables(recipe, count, seed):
    random = np.random.default_rng(seed)
    m = blank(8, random)
    m.x[0].fix()
    terms = []
    for _ in range(count):
        a, b, c = (m.x[k] for k in random.integers(0, 8, 3))
        terms.append(follow(m, recipe, [c, random.uniform(0.5, 2) * a, b])[-1] * c)
        m.rows.add(terms[-1] <= 1)
    m.cost = pyo.Objective(expr=sum(terms[:20]))
    assert_agrees(m, random)


@seeded(12)
@given(recipes.map(lambda recipe: recipe[:2]), st.booleans(), seeds)
def test_long_sums_become_defined_variables(recipe, linear, seed):
    random = np.random.default_rng(seed)
    m = blank(36 if linear else 104, random)
    m.x[3].fix()
    total = sum(random.normal() * (v if linear else pyo.sin(v)) for v in m.x.values()) / 10
    m.cost = pyo.Objective(expr=follow(m, recipe, [m.x[0], total])[-1] + total**2)
    m.rows.add(total * m.x[1] + m.p * total <= 1)
    assert len(assert_agrees(m, random).definitions.rows) >= 1
    m.p, m.x[3].value, m.x[4].value = -2, 0.25, 0.5
    assert_agrees(m, random)


def test_a_defined_variable_inside_another():
    random = np.random.default_rng(0)
    m = blank(70, random)
    x = list(m.x.values())
    inner = pyo.sin(sum(x[:35]))
    outer = sum(x[35:]) + sum(pyo.cos(v) for v in x) + inner
    m.cost = pyo.Objective(expr=outer**2 * inner)
    assert len(assert_agrees(m, random).definitions.rows) >= 2


def test_a_large_expression_that_rows_share():
    random = np.random.default_rng(1)
    m = blank(30, random)
    m.named[0] = sum(pyo.exp(m.x[k] * m.x[k - 1] / 3) * pyo.sin(m.x[k]) for k in range(1, 30))
    m.cost = pyo.Objective(expr=m.named[0])
    for k in range(6):
        m.rows.add(m.named[0] * m.x[k] == 1)
    assert_agrees(m, random)


def test_the_square_of_a_long_sum_has_a_sparse_hessian():
    m = blank(2000, np.random.default_rng(0))
    m.cost = pyo.Objective(expr=sum(m.x.values()) ** 2)
    assert len(ModelProblem(m).hessian_pattern.rows) < 10


BEYOND_PYOMO = {
    **{name: getattr(pyo, name) for name in ("sinh", "cosh", "tanh", "asinh", "atanh")},
    "acosh": lambda u: pyo.acosh(2 + u),
    "abs": lambda u: abs(u) ** 3 + abs(u),
    "steps": lambda u: pyo.ceil(u) * u**2 + pyo.floor(3 * u),
    "max": lambda u: MaxExpression((u**3, pyo.sin(u), -0.9)),
    "min": lambda u: MinExpression((u**3, pyo.sin(u), 0.9)),
    "if": lambda u: pyo.Expr_if(u >= 0, u**3, pyo.exp(u)),
}


@pytest.mark.parametrize("name", BEYOND_PYOMO)
@pytest.mark.parametrize("at", [(0.8, 0.7), (-0.9, 0.6)])
def test_functions_that_pyomo_cannot_differentiate_against_differences(name, at):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], initialize=dict(enumerate(at)))
    m.cost = pyo.Objective(expr=BEYOND_PYOMO[name](m.x[0] * m.x[1]))
    problem = ModelProblem(m)
    values, jacobian, hessian = ours(problem, np.ones(1))
    assert values == pytest.approx([pyo.value(m.cost)])
    assert jacobian[0] == pytest.approx([slope(m.cost, v) for v in problem.variables], abs=1e-7)
    for row, step in zip(hessian, 1e-6 * np.eye(2), strict=True):
        ahead, behind = (problem.derivatives(problem.x_start + s)[0] for s in (step, -step))
        assert row == pytest.approx((ahead - behind) / 2e-6, abs=1e-7)


@pytest.mark.parametrize(
    ("form", "at", "expected"),
    [
        (lambda x, p: x**2, 0, (0, 0, 2)),
        (lambda x, p: x**3, -2, (-8, 12, -12)),
        (lambda x, p: x**p, 0, (0, 1, 0)),
        (lambda x, p: x ** (p + 1), 0, (0, 0, 2)),
        (lambda x, p: x + x ** (p - 1), 0, (1, 1, 0)),
        (lambda x, p: x**2.5, 0, (0, 0, 0)),
        (lambda x, p: x + (p - 1) ** x, 2, (2, 1, 0)),
        (lambda x, p: x + pyo.sqrt((p - 1) * x), 2, (2, 1, 0)),
        (lambda x, p: pyo.tanh(x), 900, (1, 0, 0)),
        (lambda x, p: pyo.Expr_if(x > 0, pyo.log(x), x**2), 0, (0, 0, 2)),
        (lambda x, p: pyo.Expr_if(x > 0, x * pyo.sqrt(x), x**2) ** 2, -1, (1, -4, 12)),
    ],
)
def test_points_where_a_careless_rule_gives_nan(form, at, expected):
    m = pyo.ConcreteModel()
    m.x, m.p = pyo.Var(initialize=at), pyo.Param(initialize=1, mutable=True)
    m.cost = pyo.Objective(expr=form(m.x, m.p))
    found = [part.item() for part in ours(ModelProblem(m), np.ones(1))]
    assert found == pytest.approx(expected)
