"""The shortcut for small square systems, against the general way, which a callback forces."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.generated import seeded
from test_derivatives import blank, follow, recipes, seeds

from pyomo_procopt.linalg import dense as lu
from pyomo_procopt.model.problem import ModelProblem
from pyomo_procopt.model.reading import read
from pyomo_procopt.model.small import read_small
from pyomo_procopt.tape import dense, ops


def generated(recipe, seed, decades=0):
    """Its root is near the start. Rows share nodes, and some variables have bounds or factors."""
    random = np.random.default_rng(seed)
    m = blank(4, random)
    nodes = follow(m, recipe, [*m.x.values(), m.p])
    m.scaling_factor, m.dual = pyo.Suffix(), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    for k, x in m.x.items():
        body = 10 ** random.uniform(0, decades) * (3 * x + nodes[-1 - k % len(nodes)])
        row = m.rows.add(body == pyo.value(body))
        if random.random() < 0.3:
            m.scaling_factor[x], m.scaling_factor[row] = random.uniform(0.1, 10, 2)
    for x in m.x.values():
        x.bounds = (x.value - random.uniform(0.1, 2), None) if random.random() < 0.5 else (None, 9)
        x.value = max(x.value + random.normal(), x.lb or -9)
    return m


def both_ways(build, solver="procopt_ip", **keywords):
    models = build(), build()
    return [
        (m, pyo.SolverFactory(solver).solve(m, callback=callback, **keywords).solver)
        for m, callback in zip(models, (None, lambda _: False), strict=True)
    ]


def took_the_shortcut(results):
    return "functions" not in results.timing


@seeded(60)
@given(recipes, seeds, st.sampled_from([0, 6]))
def test_both_ways_take_the_same_steps(recipe, seed, decades):
    (quick, ours), (slow, general) = both_ways(lambda: generated(recipe, seed, decades))
    assert not took_the_shortcut(general)
    assert took_the_shortcut(ours) == (general.message == "Optimal Solution Found.")
    assert (ours.message, ours.iterations) == (general.message, general.iterations)
    assert quick.x.extract_values() == pytest.approx(slow.x.extract_values(), abs=1e-9)
    assert list(quick.dual.values()) == pytest.approx(list(slow.dual.values()), abs=1e-9)


@seeded(40)
@given(recipes, seeds)
def test_the_dense_jacobian_is_the_sparse_one(recipe, seed):
    m = generated(recipe, seed)
    problem, system = ModelProblem(m), read_small(m, read(m), 1e-8, False).system
    expected, found = np.zeros((4, 4)), np.empty((4, 4))
    expected[problem.jacobian_pattern] = problem.derivatives(system.x)[1]
    dense.values(system.rows, system.x, c := np.empty(4))
    dense.jacobian(system.rows, found, np.empty(dense.work_size(system.rows)))
    assert c == pytest.approx(problem.values(system.x)[1], rel=1e-12, abs=1e-12)
    assert found == pytest.approx(expected, rel=1e-10, abs=1e-12)


@pytest.mark.parametrize("name", sorted(set(ops.FUNCTIONS) - {"floor", "ceil"}))
def test_every_function_has_its_slope(name):
    function, root = getattr(pyo, name, abs), 1.4 if name == "acosh" else 0.4
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=root + 0.05)
    m.row = pyo.Constraint(expr=function(m.x) == function(root))
    results = pyo.SolverFactory("procopt_ip").solve(m).solver
    assert took_the_shortcut(results)
    assert results.iterations <= 4
    assert m.x.value == pytest.approx(root, abs=1e-8)


@seeded(25)
@given(st.integers(1, 12), seeds)
def test_the_dense_lu_solves(size, seed):
    random = np.random.default_rng(seed)
    sparse = random.normal(size=(size, size)) * (random.random((size, size)) < 0.4)
    matrix = random.permutation(sparse + 4 * np.eye(size)) * 10 ** random.uniform(-6, 6, (size, 1))
    factors = matrix.copy(), np.empty(size), np.empty(size, np.int64)
    assert lu.factor(*factors)
    lu.solve(*factors, matrix @ (x := random.normal(size=size)), found := np.empty(size))
    assert found == pytest.approx(x, abs=1e-8)


def pressure_drop():
    m = pyo.ConcreteModel()
    m.flow, m.outlet = pyo.Var(bounds=(0, None), initialize=1), pyo.Var()
    m.inlet = pyo.Var(initialize=3e7)
    m.inlet.fix()
    m.friction = pyo.Constraint(expr=m.inlet - m.outlet == 1e6 * m.flow**2)
    m.valve = pyo.Constraint(expr=2e6 * m.flow**2 == m.outlet)
    m.limit = pyo.Constraint(expr=m.inlet <= 4e7)
    m.nothing = pyo.Objective(expr=7, sense=pyo.maximize)
    for name in "dual", "ipopt_zL_out", "ipopt_zU_out", "rc":
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return m


@pytest.mark.parametrize("solver", ["procopt_ip", "procopt_sqp", "procopt_rsqp"])
def test_results_and_output_are_those_of_the_general_way(solver, capsys):
    (quick, ours), (slow, _) = both_ways(pressure_drop, solver, tee=True)
    assert took_the_shortcut(ours)
    assert (quick.flow.value, quick.outlet.value) == pytest.approx((10**0.5, 2e7))
    for name in "dual", "ipopt_zL_out", "ipopt_zU_out", "rc":
        first, second = ({c.name: y for c, y in m.component(name).items()} for m in (quick, slow))
        assert first == second
    first, second = (
        text.split("Constraint violation")[0].splitlines()
        for text in capsys.readouterr().out.split("This is")[1:]
    )
    assert first[:11] + first[-3:] == second[:11] + second[-3:]


@pytest.mark.parametrize(
    ("edit", "options", "condition"),
    [
        (lambda m: m.inlet.fix(5e7), {}, "infeasible"),
        (lambda m: m.flow.setub(2), {}, "infeasible"),
        (lambda m: m.flow.setlb(1) or m.flow.setub(1), {}, "infeasible"),
        (lambda m: None, {"max_iter": 1}, "maxIterations"),
        (lambda m: None, {"max_wall_time": 0}, "maxTimeLimit"),
    ],
)
def test_anything_but_success_is_left_to_the_general_way(edit, options, condition):
    edit(m := pressure_drop())
    results = pyo.SolverFactory("procopt_ip").solve(m, options=options).solver
    assert str(results.termination_condition) == condition
