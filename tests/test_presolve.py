"""Presolve changes neither the point nor the multipliers, and idle variables stay put."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support.optimality import assert_kkt, with_multipliers

from pyomo_procopt.methods import presolve
from pyomo_procopt.plugins.registry import METHODS

pytestmark = pytest.mark.parametrize("name", [n for n, one in METHODS.items() if one.presolves])


@pytest.fixture
def sizes(monkeypatch):
    """The number of variables in each view that a method was given."""
    seen, make = [], presolve._view

    def spy(*arguments):
        if view := make(*arguments):
            seen.append(len(view.kept))
        return view

    monkeypatch.setattr(presolve, "_view", spy)
    return seen


def solve(name, m, mode="yes", solved=True, **keywords):
    options = {"presolve": mode, **keywords.pop("options", {})}
    results = pyo.SolverFactory(name).solve(m, options=options, **keywords)
    assert pyo.check_optimal_termination(results) == solved, results.solver.message
    return results.solver


def values(variables):
    return [one.value for one in variables.values()]


def tied_model(seed, cycles=0):
    """Strictly convex, and strictly feasible at `inside`."""
    random, m = np.random.default_rng(seed), with_multipliers(pyo.ConcreteModel())
    n = int(random.integers(3, 10))
    inside, target = random.uniform(-2, 2, n).tolist(), random.uniform(-5, 5, n).tolist()
    m.x = pyo.Var(range(n), initialize=lambda _, i: random.uniform(-3, 3))
    m.rows, ties = pyo.ConstraintList(), []
    for i, x in m.x.items():
        x.setlb(inside[i] - random.uniform(0.1, 2) if random.random() < 0.6 else None)
        x.setub(inside[i] + random.uniform(0.1, 2) if random.random() < 0.6 else None)
        a, b = (random.uniform(0.3, 3, 2) * random.choice([-1, 1], 2)).tolist()
        if i == 1 or (i and random.random() < 0.6):
            j = int(random.integers(i))
            ties.append(a * (x - inside[i]) + b * (m.x[j] - inside[j]))
            m.rows.add(ties[-1] == 0)
        elif i and random.random() < 0.4:
            m.rows.add(a * x == a * inside[i])
    for first, second in np.random.default_rng(seed).integers(len(ties), size=(cycles, 2)):
        m.rows.add(2 * ties[first] + 0.7 * ties[second] == 0)
    m.rows.add(sum((x - inside[i]) ** 2 for i, x in m.x.items()) <= random.uniform(1, 9))
    cost = sum((x - target[i]) ** 2 for i, x in m.x.items()) + (m.x[0] - 2 * m.x[1]) ** 2
    sense = int(random.choice([-1, 1]))
    m.cost = pyo.Objective(expr=sense * cost, sense=sense)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update((one, random.uniform(0.2, 5)) for one in (m.x[1], m.x[2], m.rows[1]))
    return m


@settings(max_examples=40, deadline=None, derandomize=True)
@example(seed=0, cycles=1)
@example(seed=68, cycles=2)
@given(seed=st.integers(0, 10**6), cycles=st.integers(0, 2))
def test_the_same_point_and_valid_multipliers(name, seed, cycles):
    plain, presolved = tied_model(seed), tied_model(seed, cycles)
    solve(name, plain, "no")
    solve(name, presolved)
    assert values(presolved.x) == pytest.approx(values(plain.x), abs=1e-4)
    assert_kkt(presolved)


def test_a_bound_is_inherited_through_a_negative_slope(name, m, sizes):
    with_multipliers(m)
    m.x, m.y = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(1, 8))
    m.tie = pyo.Constraint(expr=m.y + 2 * m.x == 7)
    m.cost = pyo.Objective(expr=(m.x - 5) ** 2)
    solve(name, m)
    assert sizes == [1]
    assert (m.x.value, m.y.value) == pytest.approx((3, 1))
    assert (m.dual[m.tie], m.ipopt_zL_out[m.y]) == pytest.approx((-2, 2))
    assert m.ipopt_zU_out.get(m.x, 0) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(("factor", "answer"), [(1, 4), (-1, 1)], ids=["redundant", "determining"])
def test_a_cycle(name, m, factor, answer):
    with_multipliers(m)
    m.x = pyo.Var(range(3), initialize=0)
    m.ties = pyo.Constraint([0, 1], rule=lambda m, i: m.x[i] == m.x[i + 1])
    m.back = pyo.Constraint(expr=m.x[2] - 1 == factor * (m.x[0] - 1))
    m.cost = pyo.Objective(expr=(m.x[1] - 4) ** 2)
    solve(name, m)
    assert values(m.x) == pytest.approx([answer] * 3)
    assert_kkt(m)


def chain(m, n):
    m.x = pyo.Var(range(n), bounds=(0, 10), initialize=1)
    m.step = pyo.Param(initialize=0.01, mutable=True)
    m.ties = pyo.Constraint(range(n - 1), rule=lambda m, i: m.x[i + 1] == m.x[i] + m.step)
    m.cost = pyo.Objective(expr=(m.x[0] - 20) ** 2)
    return with_multipliers(m)


def test_it_is_automatic_for_many_rows_and_follows_the_data(name, m, sizes):
    solve(name, chain(pyo.ConcreteModel(), 5), "auto")
    assert sizes == []
    chain(m, 301)
    for step, first in ((0.01, 7), (0.02, 4), (-0.01, 10)):
        m.step, seen = step, []
        solve(name, m, "auto", callback=lambda at, seen=seen: seen.append(at.value(m.x[300])))
        assert (m.x[0].value, seen[-1]) == pytest.approx((first, first + 300 * step))
        assert_kkt(m)
    assert sizes == [1, 1, 1]


@pytest.mark.parametrize("by_suffix", [False, True])
def test_a_warm_start_saves_iterations(name, by_suffix):
    cold = warm = 0
    for seed in range(8):
        m = tied_model(seed)
        cold, point = cold + solve(name, m).iterations, values(m.x)
        m.ipopt_zL_in, m.ipopt_zU_in = pyo.Suffix(), pyo.Suffix()
        m.ipopt_zL_in.update(m.ipopt_zL_out), m.ipopt_zU_in.update(m.ipopt_zU_out)
        options = {"warm_start_init_point": "yes", "mu_init": 1e-6} if by_suffix else {}
        warm += solve(name, m, options=options, warmstart=not by_suffix).iterations
        assert values(m.x) == pytest.approx(point, abs=1e-5)
        assert_kkt(m)
    assert warm < 0.6 * cold


@pytest.mark.parametrize("clash", ["row", "bound", "cycle", "fixed"])
def test_an_infeasible_model_names_the_ties_that_matter(name, m, clash):
    m.x = pyo.Var(range(5), initialize=1)
    m.feed = pyo.Constraint(expr=m.x[0] == 3 if clash == "fixed" else m.x[0] >= 3)
    m.pipe = pyo.Constraint(expr=m.x[1] == m.x[0])
    m.valve = pyo.Constraint(expr=m.x[2] == -m.x[1])
    m.bystander = pyo.Constraint(expr=m.x[3] == 2 * m.x[4])
    m.cost = pyo.Objective(expr=(m.x[3] - 1) ** 2)
    if clash == "bound":
        m.x[0].setlb(3), m.x[2].setlb(0), m.feed.deactivate()
    else:
        m.limit = pyo.Constraint(
            expr=m.x[2] + m.x[0] == 1 if clash == "cycle" else m.x[2] ** 2 <= 4
        )
    stop = solve(name, m, solved=False)
    assert stop.termination_condition == pyo.TerminationCondition.infeasible
    expected = {"bound": [], "cycle": ["limit"]}.get(clash, ["limit", "feed"])
    assert [one for one in ["pipe", "valve", *expected] if one not in stop.message] == []
    assert "bystander" not in stop.message


@pytest.mark.parametrize("function", [pyo.log, pyo.sqrt])
def test_a_start_that_the_ties_would_make_undefined(name, m, function):
    m.x, m.y = pyo.Var(initialize=0), pyo.Var(initialize=2)
    m.tie = pyo.Constraint(expr=m.x == m.y)
    m.cost = pyo.Objective(expr=(m.x - 3) ** 2 + (function(m.y) - function(3)) ** 2)
    solve(name, m)
    assert m.x.value == pytest.approx(3)


def test_ties_beside_a_defined_variable(name, m, sizes):
    chain(m, 301).cost.set_value((sum(m.x.values()) / 301 - 5) ** 4 + (m.x[0] - 3.5) ** 2)
    solve(name, m)
    assert sizes
    assert m.x[0].value == pytest.approx(3.5)


@pytest.fixture
def idle(m):
    m.knob, m.copy = pyo.Var(bounds=(0, 10), initialize=1), pyo.Var(bounds=(-30, 30))
    m.tie = pyo.Constraint(expr=m.copy == 5 - 2 * m.knob)
    m.x = pyo.Var(bounds=(0, 3), initialize=1)
    m.cost = pyo.Objective(expr=(m.x - 2) ** 2)
    return with_multipliers(m)


@pytest.mark.parametrize("mode", ["auto", "yes"])
@pytest.mark.parametrize("alone", [False, True])
def test_an_idle_variable_keeps_its_value(name, idle, mode, alone):
    if alone:
        idle.cost.deactivate()
    solve(name, idle, mode)
    assert (idle.knob.value, idle.copy.value, idle.dual[idle.tie]) == (1, 3, 0)
    assert idle.x.value == pytest.approx(1 if alone else 2)


def test_an_idle_variable_moves_only_as_far_as_its_alias_needs(name, idle):
    idle.copy.setub(-1)
    solve(name, idle, "auto")
    assert (idle.knob.value, idle.copy.value) == (3, -1)


@pytest.mark.parametrize("influence", ["objective", "row", "cycle", "chain"])
def test_a_variable_with_influence_is_not_frozen(name, idle, influence):
    solve(name, idle, "auto")
    if influence == "objective":
        idle.cost.expr += 1e-2 * idle.copy
    elif influence == "chain":
        idle.far = pyo.Var()
        idle.link = pyo.Constraint(expr=idle.far == idle.copy)
        idle.feed = pyo.Constraint(expr=idle.far == idle.x - 17)
    else:
        idle.more = pyo.Constraint(
            expr=idle.copy <= -15 if influence == "row" else idle.knob + idle.copy == -5
        )
    idle.knob.setub(10 if influence == "objective" else 10.0001)
    solve(name, idle, "auto")
    assert idle.knob.value == pytest.approx(10, abs=2e-4)
    assert_kkt(idle)
