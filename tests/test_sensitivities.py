"""Sensitivities and reduced Hessians, against closed forms and solves at nearby parameters."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from support.models import disc, program
from support.optimality import state

import pyomo_procopt as procopt

approx = pytest.approx


@pytest.fixture(params=["procopt_ip", "procopt_sqp", "procopt_rsqp"])
def solve(request):
    return lambda m: pyo.assert_optimal_termination(pyo.SolverFactory(request.param).solve(m))


def parameter(m, value):
    m.p = pyo.Param(initialize=value, mutable=True)
    return m.p


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_radius_of_a_disc(solve, sense):
    m = disc(sense)
    solve(m)
    before, found = state(m), procopt.sensitivity(m, m.radius)
    assert [found.derivative(v) for v in (m.x, m.y)] == approx([0.6, 0.8], abs=1e-6)
    assert found.derivative(m.distance, m.radius) == approx(-10 * int(sense), abs=1e-6)
    assert found.derivative(m.x * m.y + m.radius) == approx(5.8, abs=1e-5)
    assert not found.degenerate
    assert state(m) == before


@pytest.mark.parametrize("black_box", [False, True])
def test_parameters_in_every_place_against_solves_nearby(solve, black_box):
    m = pyo.ConcreteModel()
    m.p = pyo.Param(range(6), initialize=dict(enumerate([0, 1, 0.3, 2, 9, 1])), mutable=True)
    m.feed = pyo.Var(initialize=2)
    m.feed.fix()
    m.x = pyo.Var(range(6), initialize=0.5)
    m.x[3].setub(m.p[2] ** 2)
    m.exp = pyo.ExternalFunction(math.exp) if black_box else pyo.exp
    m.balance = pyo.Constraint(expr=m.exp(m.x[0]) + m.p[1] * m.x[1] + m.x[3] == m.feed)
    m.floor = pyo.Constraint(expr=(m.p[3], m.x[2] + m.x[1] ** 2, 50))
    m.idle = pyo.Constraint(expr=m.x[4] <= m.p[4])
    m.order = pyo.Constraint(expr=m.x[5] * m.p[5] <= m.x[0])
    squares = sum((v - 1 - (k == 1)) ** 2 for k, v in m.x.items())
    m.cost = pyo.Objective(expr=squares + 3 * m.x[2] + m.p[0] * m.x[4] * m.x[0])
    solve(m)
    parameters, quantities = [*m.p.values(), m.feed], [*m.x.values(), m.cost]
    found = procopt.sensitivity(m, [m.p, m.feed])
    for one in parameters:
        at, ends = one.value, []
        for shift in (1e-3, -1e-3):
            one.value = at + shift
            solve(m)
            ends.append(np.array([pyo.value(q) for q in quantities]))
        one.value = at
        slopes = [found.derivative(q, one) for q in quantities]
        assert slopes == approx((ends[0] - ends[1]) / 2e-3, abs=2e-4), one.name


def test_a_square_system_with_a_redundant_row(solve):
    m = program([1, 1], None)
    p = parameter(m, 4)
    for row in (m.x[0] ** 2 == p, m.x[1] == m.x[0], 2 * m.x[1] == 2 * m.x[0]):
        m.rows.add(row)
    solve(m)
    assert procopt.sensitivity(m, "p").derivative(m.x[1]) == approx(0.25)


def test_a_long_sum_inside_a_function(solve):
    m = program([1] * 300, None)
    total = sum(m.x.values())
    m.cost = pyo.Objective(expr=(total - parameter(m, 5)) ** 2 + sum(v**2 for v in m.x.values()))
    solve(m)
    assert procopt.sensitivity(m, m.p).derivative(m.x[7]) == approx(1 / 301)


def test_a_fixed_variable_of_a_shooting_model():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.rate = pyo.Var(m.t, initialize=1), pyo.Var(initialize=2)
    parameter(m, 1)
    m.dx = DerivativeVar(m.x)
    m.decay = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.rate * m.p * m.x[t])
    m.rate.fix()
    m.charge = pyo.Var(initialize=1)
    m.start = pyo.Constraint(expr=m.x[0] == m.charge)
    m.cost = pyo.Objective(expr=(m.x[1] - 1) ** 2)
    pyo.TransformationFactory("procopt.multiple_shooting").apply_to(m, intervals=3)
    pyo.assert_optimal_termination(pyo.SolverFactory("procopt_ip").solve(m))
    assert procopt.sensitivity(m, m.rate).derivative(m.x[0]) == approx(math.exp(2), rel=1e-4)
    assert m.rate.fixed
    with pytest.raises(ValueError, match=r"p is a Param.*fixed Var"):
        procopt.sensitivity(m, m.p)
    m.rate.fix(1)
    pyo.assert_optimal_termination(pyo.SolverFactory("procopt_ip").solve(m))
    assert m.x[0].value == approx(math.e, rel=1e-4)


def test_a_bound_that_is_touched_without_force_is_reported(solve, caplog):
    m = program([1], None, bounds=[(0, None)])
    m.cost = pyo.Objective(expr=(m.x[0] - parameter(m, 0)) ** 2)
    solve(m)
    assert [one.name for one in procopt.sensitivity(m, m.p).degenerate] == ["x[0]"]
    assert "x[0]" in caplog.text


def test_an_optimum_that_is_not_isolated_is_refused(solve):
    m = program([1, 1], None)
    m.cost = pyo.Objective(expr=(m.x[0] + m.x[1] - parameter(m, 3)) ** 2)
    solve(m)
    with pytest.raises(ValueError, match="no derivative in p"):
        procopt.sensitivity(m, m.p)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda m: m.radius.set_value(4),
        lambda m: m.radius.set_value(6),
        lambda m: m.x.set_value(2),
        lambda m: m.rim.deactivate(),
        lambda m: m.x.setub(2),
    ],
)
def test_a_model_that_has_changed_since_its_solve_is_refused(solve, spoil):
    m = disc()
    with pytest.raises(ValueError, match="last solve"):
        procopt.sensitivity(m, m.radius)
    solve(m)
    spoil(m)
    with pytest.raises(ValueError, match="last solve"):
        procopt.sensitivity(m, m.radius)


def test_bad_arguments_are_named(solve):
    m = disc()
    m.unused, m.constant = pyo.Var(), pyo.Param(initialize=2)
    solve(m)
    for parameters, words in (
        (m.x, "x is not a mutable"),
        (m.constant, "constant"),
        ([], "no par"),
    ):
        with pytest.raises(ValueError, match=words):
            procopt.sensitivity(m, parameters)
    found = procopt.sensitivity(m, m.radius)
    for arguments, words in (((m.unused,), "unused"), ((m.x, m.y), "radius"), ((m.rim,), "rim")):
        with pytest.raises(ValueError, match=words):
            found.derivative(*arguments)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_reduced_hessian_is_that_of_the_eliminated_problem(solve, sense):
    m = program(
        [0.5] * 3,
        lambda a, b, s: int(sense) * ((a - 1) ** 2 + 2 * (b - 2) ** 2 + s),
        lambda a, b, s: [s == a * b],
    )
    m.objective.sense = sense
    solve(m)
    expected = int(sense) * np.array([[4, 1], [1, 2]])
    assert procopt.reduced_hessian(m, [m.x[1], m.x[0]]) == approx(expected, abs=1e-6)


def test_the_reduced_hessian_along_an_active_constraint(solve):
    m = disc()
    solve(m)
    assert procopt.reduced_hessian(m, [m.x, m.y]) == approx(4 * np.eye(2), abs=1e-6)
    assert procopt.reduced_hessian(m, m.x)[0, 0] == approx(4 * 25 / 16, abs=1e-5)


def test_wrong_decisions_for_the_reduced_hessian(solve):
    m = program([0] * 3, lambda *x: sum(v**2 for v in x), lambda a, b, c: [a + b == 1])
    solve(m)
    with pytest.raises(ValueError, match="leave 2 degrees"):
        procopt.reduced_hessian(m, m.x)
    with pytest.raises(ValueError, match=r"rows\[1\].*determines x\[2\]"):
        procopt.reduced_hessian(m, [m.x[0], m.x[1]])


def test_a_strong_constraint_does_not_swamp_the_curvature_of_a_black_box():
    m = program([0.1, 0.2, 0.3], None)
    m.square = pyo.ExternalFunction(lambda v: v**2, lambda args, fixed: [2 * args[0]])
    total = m.x[0] + 2 * m.x[1] + 3 * m.x[2]
    m.rows.add(total >= parameter(m, 1))
    m.cost = pyo.Objective(expr=1e6 * total + sum(m.square(v) for v in m.x.values()))
    pyo.assert_optimal_termination(pyo.SolverFactory("procopt_rsqp").solve(m))
    found = procopt.sensitivity(m, m.p)
    assert [found.derivative(v) for v in m.x.values()] == approx([1 / 14, 2 / 14, 3 / 14], rel=1e-4)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_names_an_idle_parameter_and_one_of_another_model():
    original = disc()
    m = original.clone()
    parameter(m, 1)
    pyo.SolverFactory("procopt_rsqp").solve(m)
    assert procopt.sensitivity(m, "p").derivative(m.x) == 0
    found = procopt.sensitivity(m, ["p", "radius"])
    assert found.derivative("x", "radius") == approx(0.6)
    with pytest.raises(ValueError, match="several parameters; give one of p, radius"):
        found.derivative(m.x)
    with pytest.raises(ValueError, match="radius belongs to another model"):
        procopt.sensitivity(m, original.radius)


def test_an_active_bound_with_a_small_price(solve):
    """A duty in watts, of which the first costs more than it yields."""
    m = pyo.ConcreteModel()
    m.duty, m.x = pyo.Var(bounds=(0, None), initialize=1), pyo.Var(initialize=0)
    m.cost = pyo.Objective(expr=(m.x - parameter(m, 1)) ** 2 + (1e-6 * m.duty + m.x) ** 2)
    solve(m)
    slopes = procopt.sensitivity(m, m.p)
    assert [slopes.derivative(m.duty), slopes.derivative(m.x)] == approx([0, 0.5], abs=1e-4)


def test_quantities_without_a_rule_in_pyomo_and_those_of_another_model(solve):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0)
    m.cost = pyo.Objective(expr=(m.x - 2 * parameter(m, 0.25)) ** 2)
    other = m.clone()
    solve(m)
    slopes = procopt.sensitivity(m, m.p)
    assert slopes.derivative(pyo.tanh(m.x)) == approx(2 / math.cosh(0.5) ** 2)
    assert slopes.derivative(pyo.Expr_if(m.x >= 0, m.x * m.p, 0)) == approx(1)
    with pytest.raises(ValueError, match="p belongs to another model"):
        slopes.derivative(other.p * m.x)


def test_a_malformed_name_is_refused_like_an_unknown_one():
    m = pyo.ConcreteModel()
    with pytest.raises(ValueError, match="no parameter named 'F,price'"):
        procopt.sensitivity(m, "F,price")
