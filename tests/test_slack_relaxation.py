"""procopt.slack_relaxation against closed forms, and its reversal."""

import io
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.dae import ContinuousSet

import pyomo_procopt  # noqa: F401

RELAX = pyo.TransformationFactory("procopt.slack_relaxation")


def solve(m, solver="procopt_ip"):
    assert pyo.check_optimal_termination(pyo.SolverFactory(solver).solve(m))


def printed(m):
    m.pprint(stream := io.StringIO())
    return stream.getvalue()


def ranked(m):
    return [(v.component.name, v.side, v.amount) for v in m.slack_relaxation.violations(1e-5)]


def near(number):
    return pytest.approx(number, abs=1e-5)


@pytest.fixture
def gap(m):
    m.x = pyo.Var(initialize=0)
    m.demand = pyo.Param(initialize=5, mutable=True)
    m.high = pyo.Constraint(expr=m.x >= m.demand)
    m.low = pyo.Constraint(expr=m.x <= 1)
    return m


def assorted():
    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=2, mutable=True)
    m.x = pyo.Var(range(3), bounds=(None, m.p), domain=pyo.NonNegativeReals, initialize=1)
    m.unset, m.on = pyo.Var(), pyo.Var(domain=pyo.Binary)
    m.b = pyo.Block([1, 2])
    for k, b in m.b.items():
        b.equal = pyo.Constraint(expr=m.x[k] ** 2 == m.x[0] + m.unset + k)
        b.ranged = pyo.Constraint(expr=(m.p, m.x[k] + m.on, 7))
    m.off = pyo.Constraint(expr=m.x[0] >= 9)
    m.off.deactivate()
    m.undefined = pyo.Constraint(expr=pyo.log(m.x[0] - 1) <= 3)
    m.profit = pyo.Objective(expr=m.x[0], sense=pyo.maximize)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@pytest.mark.parametrize("solver", ["procopt_ip", "highs"])
def test_l1_violates_the_cheaper_constraint_and_follows_parameters(gap, solver):
    RELAX.apply_to(gap, weights={gap.low: 3})
    for demand in (5, 8):
        gap.demand = demand
        solve(gap, solver)
        assert ranked(gap) == [("high", "lower", near(demand - 1))]
        assert pyo.value(gap.slack_relaxation.violation) == near(demand - 1)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_l2_is_weighted_least_squares_with_tikhonov_proximity(seed):
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    a, b, w = random.normal(size=(5, 3)), random.normal(size=5), random.uniform(0.5, 2, 5)
    start = 3 * random.normal(size=3)
    m.x = pyo.Var(range(3), initialize=dict(enumerate(start)))
    m.c = pyo.Constraint(range(5), rule=lambda m, i: sum(a[i, j] * m.x[j] for j in m.x) == b[i])
    RELAX.apply_to(m, norm="l2", weights=zip(m.c.values(), w, strict=True), proximity=0.3)
    solve(m)
    pull = 0.3 / np.maximum(1, abs(start)) ** 2
    exact = np.linalg.solve(a.T * w @ a + np.diag(pull), a.T @ (w * b) + pull * start)
    assert [v.value for v in m.x.values()] == near(exact)
    order = np.argsort(-w * abs(a @ exact - b))
    assert [name for name, *_ in ranked(m)] == [f"c[{i}]" for i in order]


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_l1_penalty_is_exact_beyond_the_multiplier(m, sense):
    m.x = pyo.Var(initialize=0)
    m.cap = pyo.Constraint(expr=m.x <= 1)
    m.f = pyo.Objective(expr=int(sense) * (m.x - 3) ** 2, sense=sense)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    RELAX.apply_to(m, penalty=2)
    solve(m)
    assert m.x.value == near(2)
    m.slack_relaxation.penalty = 10
    solve(m)
    assert (m.x.value, m.dual[m.cap], ranked(m)) == (near(1), near(-4 * int(sense)), [])


def test_bounds_and_domains_yield_only_if_asked(m):
    m.x = pyo.Var(domain=pyo.NonNegativeReals)
    m.y = pyo.Var(bounds=(0, 1))
    m.c = pyo.Constraint(expr=m.x + 2 == m.y)
    m.ipopt_zL_out = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    for options, expected in (
        ({}, ("c", "upper", near(1))),
        ({"constraints": False, "bounds": m.x}, ("x", "lower", near(1))),
        ({"bounds": True, "weights": [(m.y, 0.1)]}, ("y", "upper", near(1))),
    ):
        RELAX.apply_to(m, **options)
        solve(m)
        assert ranked(m) == [expected]
        m.slack_relaxation.undo()
        assert all(key.model() is m for key in m.ipopt_zL_out)


@pytest.mark.parametrize(("scaling", "x"), [("none", 5), ("suffix", 1.8), ("relative", 3)])
def test_scaling_decides_what_gives_way(gap, scaling, x):
    gap.high.set_value(1e4 * gap.x >= 5e4)
    gap.scaling_factor = pyo.Suffix()
    gap.scaling_factor[gap.high] = 5e-5
    RELAX.apply_to(gap, norm="l2", scaling=scaling)
    solve(gap)
    assert gap.x.value == near(x)


def test_constraints_are_chosen_by_member_slice_or_block():
    m = assorted()
    RELAX.apply_to(m, constraints=[m.b[:].equal, m.b[2], m.b[1].equal, m.off])
    assert len(m.slack_relaxation.above) == 3


def test_the_start_satisfies_the_relaxed_constraints(gap):
    RELAX.apply_to(gap)
    assert gap.high.slack() == 0
    assert ranked(gap) == [("high", "lower", 5)]


@pytest.mark.parametrize("norm", ["l1", "l2"])
@pytest.mark.parametrize("penalty", [None, 10])
def test_reversal_is_exact_on_the_model_and_on_its_copies(norm, penalty):
    m = assorted()
    before, relation = printed(m), m.b[1].equal.expr
    options = {"norm": norm, "penalty": penalty, "bounds": True, "proximity": 1}
    copies = [RELAX.create_using(m, **options)]
    token = RELAX.apply_to(m, **options)
    copies += [m.clone(), pickle.loads(pickle.dumps(m))]
    assert printed(m) != before
    for copy in copies:
        copy.slack_relaxation.undo()
        assert printed(copy) == before
    RELAX.apply_to(m, reverse=token)
    assert printed(m) == before
    assert m.b[1].equal.expr is relation
    m.p = 3
    assert m.x[0].bounds == (0, 3)
    with pytest.raises(ValueError, match="undone already"):
        RELAX.apply_to(m, reverse=token)


def test_edits_made_while_relaxed_survive(gap):
    gap.x.setlb(-1)
    RELAX.apply_to(gap, bounds=True)
    gap.low.set_value(gap.low.body <= 6)
    gap.x.setub(9)
    gap.slack_relaxation.undo()
    assert (gap.low.ub, gap.x.bounds) == (6, (-1, 9))
    assert [v.name for v in pyo.expr.identify_variables(gap.low.body)] == ["x"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda m: {"nrom": "l1"}, "no option nrom; use norm"),
        (lambda m: {"norm": "linf"}, "l1, l2"),
        (lambda m: {"scaling": "auto"}, "suffix, relative, none"),
        (lambda m: {"scaling": "relative"}, "derivatives, but on is discrete"),
        (lambda m: {"penalty": -1}, "penalty is -1"),
        (lambda m: {"proximity": float("nan")}, "proximity is nan"),
        (lambda m: {"constraints": [m.x]}, "constraints has x; give constraints"),
        (lambda m: {"constraints": "off"}, "constraints has 'off'"),
        (lambda m: {"constraints": m.off}, "nothing to relax"),
        (lambda m: {"constraints": assorted().undefined}, "undefined, which is not in"),
        (lambda m: {"weights": {m.undefined: 0}}, "weight of undefined is 0"),
        (lambda m: {"weights": {m.off: 2}}, "off, which is not relaxed"),
        (lambda m: {"weights": 2}, "mapping"),
        (lambda m: {"reverse": True}, "what apply_to returned"),
    ],
)
def test_bad_options_change_nothing(options, message):
    m = assorted()
    before = printed(m)
    with pytest.raises(ValueError, match=message):
        RELAX.apply_to(m, **options(m))
    assert printed(m) == before


def test_unsuitable_models_are_refused(gap):
    with pytest.raises(ValueError, match="needs one active objective"):
        RELAX.apply_to(gap, penalty=1)
    RELAX.apply_to(gap)
    with pytest.raises(ValueError, match=r"slack_relaxation.undo\(\) first"):
        RELAX.apply_to(gap)
    gap.slack_relaxation.undo()
    gap.t = ContinuousSet(bounds=(0, 1))
    with pytest.raises(ValueError, match="t has not been discretised"):
        RELAX.apply_to(gap)


def test_a_violated_equation_is_not_said_to_have_a_bound():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.balance, m.floor = pyo.Constraint(expr=m.x == 4), pyo.Constraint(expr=m.x >= 3)
    pyo.TransformationFactory("procopt.slack_relaxation").apply_to(m)
    printed = list(map(repr, m.slack_relaxation.violations()))
    assert printed == ["balance is missed by 3", "floor is 2 below its lower bound"]
