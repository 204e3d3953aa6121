"""The analysis of a DAE model: roles, formulas at a generic time, and refusals."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.dae import ContinuousSet, DAE_Error, DerivativeVar, Integral
from scipy.sparse import csr_array
from scipy.sparse.csgraph import structural_rank
from test_dae_models import car, collocate, decay, horizon, listing, ode, steered

from pyomo_procopt.dynamic.analysis import analyse
from pyomo_procopt.dynamic.matching import Matching


def names(items):
    return [item.name for item in items]


def read(m, **options):
    before = listing(m)
    dae = analyse(m, **options)
    assert listing(m) == before
    return dae


def slope(dae, t, x=0.0):
    """The derivative that the one linear equation of a DAE gives."""
    (state,), (equation,) = dae.states, dae.equations
    dae.time.value, state.symbol.value, residuals = t, x, []
    for state.rate.value in (0, 1):
        residuals.append(pyo.value(equation.residual))
    return residuals[0] / (residuals[0] - residuals[1])


def test_every_role():
    m = horizon(2, [1])
    m.k, m.known = pyo.Var(initialize=1), pyo.Var(initialize=3)
    m.known.fix()
    m.u, m.feed, m.unused = pyo.Var(m.t, ["a", "b"]), pyo.Var(m.t), pyo.Var(m.t)
    m.feed.fix(2)
    m.target = pyo.Param(m.t, default=0.5, mutable=True)
    m.tank = pyo.Block()
    m.tank.c = pyo.Var([(1, "p"), (2, "q")], m.t, bounds=(0, 9))
    m.tank.dc = DerivativeVar(m.tank.c)

    @m.Block(m.t)
    def state(b, t):
        b.rate = pyo.Var()
        b.law = pyo.Constraint(expr=b.rate == m.k * m.known * m.tank.c[1, "p", t])

    @m.tank.Constraint([(1, "p"), (2, "q")], m.t)
    def balance(b, i, j, t):
        return b.c[i, j, t] * b.dc[i, j, t] == m.feed[t] * m.u[t, "a"] - m.state[t].rate

    m.mix = pyo.Constraint(m.t, rule=lambda m, t: m.u[t, "a"] + m.u[t, "b"] == 1)
    m.limit = pyo.Constraint(m.t, rule=lambda m, t: (0, m.state[t].rate, 4))
    m.tank.c[1, "p", 0].fix(1)
    m.start = pyo.Constraint(expr=m.tank.c[2, "q", 0] == 2)
    m.middle = pyo.Constraint(expr=m.tank.c[2, "q", 1] >= 1)
    m.end = pyo.Constraint(expr=m.tank.c[1, "p", 2] == 3)
    m.error = Integral(m.t, wrt=m.t, rule=lambda m, t: (m.state[t].rate - m.target[t]) ** 2)
    dae = read(m, controls=[m.u])
    assert names(dae.states) == ["tank.c[1,p,:]", "tank.c[2,q,:]"]
    assert dae.states[0].symbol.bounds == (0, 9)
    assert names(dae.algebraics) == ["state[:].rate"]
    assert names(dae.controls) == ["u[:,a]", "u[:,b]"]
    assert {s.name: s.symbol.value for s in dae.data} == {"feed[:]": 2, "target[:]": 0.5}
    assert names(dae.parameters) == ["k"]
    assert len(dae.equations) == 3
    assert [(c.name, c.equality) for c in dae.path] == [
        ("mix[:]", True),
        ("limit[:]", False),
        ("limit[:]", False),
    ]
    assert names(dae.initial + dae.conditions + dae.final) == ["start", "middle", "end"]
    dae.algebraics[0].symbol.value = 5
    assert pyo.value(dae.integrals[0].integrand) == 4.5**2
    assert [pyo.value(c.body) for c in dae.path[1:]] == [-5, 1]


def through_param(mutable):
    def build(formula):
        m = horizon(10)
        m.p = pyo.Param(m.t, initialize=lambda m, t: formula(t), mutable=mutable)
        return ode(m, lambda m, t: m.p[t])

    return build


def through_expression(formula):
    m = horizon(10)
    m.e = pyo.Expression([1], m.t, rule=lambda m, i, t: formula(t))
    return ode(m, lambda m, t: m.e[1, t])


def through_block(formula):
    m = horizon(10)

    @m.Block(m.t)
    def b(b, t):
        b.e = pyo.Expression(expr=formula(t))

    return ode(m, lambda m, t: m.b[t].e)


def directly(formula):
    return ode(horizon(10), lambda m, t: formula(t))


ROUTES = [directly, through_param(False), through_param(True), through_expression, through_block]


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("formula", "switches"),
    [
        (lambda t: t, []),
        (lambda t: pyo.exp(-0.3 * t) + t**2 / (1 + t), []),
        (lambda t: 2 * t if t < 3 else t - 1 if t <= 8 else pyo.sin(t), [3, 8]),
        (lambda t: 0 * t + min(t, 5), [5]),
        (lambda t: pyo.Expr_if(t >= 6, t, 2 * t), [6]),
    ],
)
def test_time_stays_a_symbol(route, formula, switches):
    dae = read(route(formula))
    assert dae.switches == switches
    for t in (0.1, 2.9, 3.1, 5.5, 7.9, 9.9):
        assert slope(dae, t) == pytest.approx(pyo.value(formula(t)))


@pytest.mark.parametrize("mutable", [False, True])
def test_a_param_that_steps_between_numbers(mutable):
    dae = read(through_param(mutable)(lambda t: 1 if t <= 4 else 7))
    assert dae.switches == [4]
    assert names(dae.data) == ["p[:]"] * mutable
    assert mutable or [slope(dae, 3), slope(dae, 5)] == [1, 7]


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    "formula",
    [
        math.exp,
        lambda t: math.sin(2 * t),
        lambda t: float(np.interp(t, [0, 9, 10], [1, 1, 2])),
        lambda t: 2 * pyo.value(t),
        lambda t: 1 if 2 * t > 19 else 2,
        int,
    ],
)
def test_a_rule_that_needs_a_number_is_named(route, formula):
    m = route(formula)
    before = listing(m)
    with pytest.raises(DAE_Error, match=r"ode\[:\].*needs the time as a number.*pyo.exp"):
        analyse(m)
    assert listing(m) == before


def test_a_numeric_expression_that_nothing_uses_does_no_harm():
    m = decay()
    m.exact = pyo.Expression(m.t, rule=lambda m, t: math.exp(-t))
    assert slope(read(m), 0.5, x=3) == -3


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda m, t: m.x[t] <= m.x[m.t.prev(t)] if t > 0 else pyo.Constraint.Skip, "neighbour"),
        (lambda m, t: sum(m.x[s] for s in m.t if s <= t) <= 9, "runs over the times"),
        (lambda m, t: m.x[t] <= 1 if t > 0.9 else pyo.Constraint.Skip, "part of the horizon"),
        (lambda m, t: m.x[t] <= 1 if t < 0.9 else pyo.Constraint.Skip, "part of the horizon"),
    ],
)
def test_constraints_without_a_generic_form(rule, message):
    m = decay()
    m.odd = pyo.Constraint(m.t, rule=rule)
    with pytest.raises(DAE_Error, match=rf"odd\[:\].*{message}"):
        analyse(m)


def test_an_initial_condition_inside_the_rule():
    m = horizon()
    m.x = pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == 1 if t == 0 else m.dx[t] == -m.x[t])
    dae = read(m)
    assert (names(dae.initial), dae.switches, slope(dae, 0, x=2)) == (["ode[0]"], [], -2)


def test_a_second_derivative_is_reduced():
    m = horizon()
    m.x = pyo.Var(m.t)
    m.a = DerivativeVar(m.x, wrt=(m.t, m.t))
    m.spring = pyo.Constraint(m.t, rule=lambda m, t: m.a[t] == -m.x[t])
    m.x[0].fix(0)
    with pytest.raises(DAE_Error, match=r"no initial condition for x'\[:\]"):
        analyse(m)
    m.x[1].fix(1)
    dae = read(m)
    x, v = dae.states
    x.symbol.value, v.symbol.value, x.rate.value, v.rate.value = 2, 3, 3, -2
    assert [pyo.value(e.residual) for e in dae.equations] == [0, 0]


def test_a_derivative_as_the_control():
    m = horizon()
    m.x = pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.x[0].fix(0)
    dae = read(m, controls=m.dx)
    dae.controls[0].symbol.value = 4
    assert slope(dae, 0.5) == 4


def index_two():
    m = steered()
    m.track = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == t)
    return m


def index_two_through_an_algebraic_variable():
    m = steered()
    m.y = pyo.Var(m.t)
    m.output = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == 2 * m.x[t])
    m.track = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == t)
    return m


def no_start():
    m = decay()
    m.x[0].unfix()
    return m


def no_start_despite_an_integral_constraint():
    m = no_start()
    m.w = pyo.Var()
    m.area = Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t])
    m.total = pyo.Constraint(expr=m.w == m.area)
    return m


def no_start_upstream_of_any_end_condition():
    m = no_start()
    m.y = pyo.Var(m.t)
    m.dy = DerivativeVar(m.y)
    m.other = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == 1)
    m.y[0].fix(0)
    m.y[1].fix(1)
    return m


def written_in_a_loop():
    m = decay()
    m.del_component(m.ode)
    m.loop = pyo.ConstraintList()
    for t in m.t:
        m.loop.add(m.dx[t] == -m.x[t])
    return m


def two_equations_for_one_derivative():
    m = decay()
    m.again = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == 1)
    return m


def table_without_a_default(mutable):
    m = horizon()
    m.p = pyo.Param(m.t, initialize={0: 1, 1: 2}, mutable=mutable)
    return ode(m, lambda m, t: m.p[t])


def table_in_an_integrand():
    m = decay()
    m.p = pyo.Param(m.t, initialize={0: 1, 1: 2}, mutable=True)
    m.area = Integral(m.t, wrt=m.t, rule=lambda m, t: m.p[t] * m.x[t])
    return m


@pytest.mark.parametrize("entry", [analyse, collocate])
@pytest.mark.parametrize(
    ("build", "message"),
    [
        (index_two, r"index above 1: track\[:\].*x\[:\].*u\[:\].*Differentiate"),
        (index_two_through_an_algebraic_variable, r"index above 1: track\[:\], output\[:\]"),
        (no_start, r"no initial condition for x\[:\]: fix"),
        (no_start_despite_an_integral_constraint, r"no initial condition for x\[:\]"),
        (no_start_upstream_of_any_end_condition, r"no initial condition for x\[:\]"),
        (car, r"no equation determines u\[:\]\. List.*controls="),
        (written_in_a_loop, r"dx\[:\] is in loop\[1\].*rule="),
        (two_equations_for_one_derivative, r"again\[:\], ode\[:\].*1 more than the unknowns"),
        (lambda: table_without_a_default(False), r"ode\[.*p\[.*a rule or a default"),
        (lambda: table_without_a_default(True), r"p\[:\] has no value.*rule"),
        (table_in_an_integrand, "p has no value.*rule"),
        (lambda: collocate(decay()), r"t is already discretised \(LAGRANGE-RADAU\)"),
        (pyo.ConcreteModel, "has no ContinuousSet"),
    ],
)
def test_bad_models_are_refused_by_name_and_left_alone(entry, build, message):
    m = build()
    before = listing(m)
    with pytest.raises(DAE_Error, match=message):
        entry(m)
    assert listing(m) == before


@pytest.mark.parametrize(
    "anchor",
    [
        lambda m: m.dx[0].fix(0),
        lambda m: m.x[1].fix(2),
        lambda m: m.add_component("periodic", pyo.Constraint(expr=m.x[0] == m.x[1])),
        lambda m: m.add_component("estimated", pyo.Constraint(expr=m.x[0] == m.x0)),
    ],
)
def test_other_ways_to_anchor_a_state(anchor):
    m = no_start()
    m.x0 = pyo.Var()
    anchor(m)
    assert names(read(m).states) == ["x[:]"]


def test_a_partial_differential_equation_needs_space_discretised():
    m = horizon()
    m.z = ContinuousSet(bounds=(0, 1))
    m.c = pyo.Var(m.t, m.z)
    m.ct, m.cz = DerivativeVar(m.c, wrt=m.t), DerivativeVar(m.c, wrt=m.z)

    @m.Constraint(m.t, m.z)
    def flow(m, t, z):
        return m.c[t, z] == 1 if z == 0 else m.ct[t, z] == -m.cz[t, z]

    with pytest.raises(DAE_Error, match="discretise z first"):
        analyse(m, m.t)
    collocate(m, wrt=m.z, nfe=2, ncp=1)
    m.c[0, 0.5].fix(0)
    m.c[0, 1].fix(0)
    assert set(names(read(m).states)) == {"c[:,0.5]", "c[:,1]"}


@settings(derandomize=True, deadline=None, max_examples=80, database=None)
@given(st.lists(st.sets(st.integers(0, 6)), min_size=1, max_size=7))
def test_a_matching_is_maximal_for_each_prefix_of_the_unknowns(rows):
    matching = Matching(dict(enumerate(rows)))
    for count in range(1, 8):
        matching.add([count - 1])
        pattern = csr_array([[float(j in row) for j in range(count)] for row in rows])
        assert len(matching.equation_of) == structural_rank(pattern)
    assert all(unknown in rows[row] for row, unknown in matching.unknown_of.items())
