"""Noise, failing evaluations, step limits, second tries and kinks."""

import math
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_procopt.model import differences
from pyomo_procopt.model.problem import ModelProblem
from pyomo_procopt.plugins.registry import METHODS

NOISE = 1e-6
MAIN = [name for name in ("procopt_ip", "procopt_sqp", "procopt_rsqp") if name in METHODS]
each_solver = pytest.mark.parametrize("name", MAIN)


def solve(m, name="procopt_ip", callback=None, **options):
    return pyo.SolverFactory(name).solve(m, options=options, callback=callback).solver


def converged(stop):
    return stop.termination_condition == pyo.TerminationCondition.optimal


def noisy(m, seed, function, gradient):
    """A black box whose error is a seeded, rough function of its arguments."""

    def value(*x):
        return function(*x) + NOISE * np.random.default_rng([seed, abs(hash(x))]).uniform(-1, 1)

    slopes = gradient and (lambda x, fixed: list(gradient(*x)))
    box = pyo.ExternalFunction(value, slopes) if slopes else pyo.ExternalFunction(value)
    m.add_component(f"box_{seed}", box)
    return box


def hock_schittkowski_71(m, seed, slopes):
    m.x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    a, b, c, d = x = list(m.x.values())
    product = noisy(m, seed, lambda *x: math.prod(x), slopes and (lambda *x: np.prod(x) / x))
    radius = noisy(m, seed + 1, lambda *x: np.dot(x, x), slopes and (lambda *x: np.multiply(2, x)))
    m.product = pyo.Constraint(expr=product(*x) >= 25)
    m.radius = pyo.Constraint(expr=radius(*x) == 40)
    m.cost = pyo.Objective(expr=a * d * (a + b + c) + c)
    return [1, 4.7429996, 3.8211500, 1.3794083]


def nearest_on_a_curve(m, seed, slopes):
    m.x = pyo.Var(range(2), initialize=2)
    curve = noisy(m, seed, math.exp, slopes and (lambda x: [math.exp(x)]))
    m.curve = pyo.Constraint(expr=m.x[1] == curve(m.x[0]))
    m.cost = pyo.Objective(expr=(m.x[0] - 1) ** 2 + m.x[1] ** 2)
    return [0, 1]


def in_units_of(unit):
    def curve(m, seed, slopes):
        m.u, m.v = pyo.Var(initialize=2 * unit), pyo.Var(initialize=2)
        m.x = pyo.Expression(range(2), initialize={0: m.u / unit, 1: m.v})
        gradient = slopes and (lambda u: [math.exp(u / unit - 1) / unit])
        box = noisy(m, seed, lambda u: math.exp(u / unit - 1), gradient)
        m.curve = pyo.Constraint(expr=m.v == box(m.u))
        m.cost = pyo.Objective(expr=(m.x[0] - 2) ** 2 + m.v**2)
        return [1, 1]

    return pytest.param(curve, id=f"unit_{unit:g}")


def bubble_point(m, seed, slopes):
    def pressure(t):
        return math.exp(11.68 - 3816.4 / (t - 46.13))

    m.x = pyo.Var(range(1), bounds=(280, 440), initialize=300)
    box = noisy(m, seed, pressure, slopes and (lambda t: [pressure(t) * 3816.4 / (t - 46.13) ** 2]))
    m.boiling = pyo.Constraint(expr=box(m.x[0]) == 1)
    return [46.13 + 3816.4 / 11.68]


@each_solver
@pytest.mark.parametrize("slopes", [True, None], ids=["slopes", "differences"])
@pytest.mark.parametrize(
    "build",
    [hock_schittkowski_71, nearest_on_a_curve, bubble_point, *map(in_units_of, (1e-4, 1e5))],
)
def test_a_noisy_model_converges_near_the_true_optimum(name, build, slopes):
    for seed in range(0, 20, 2):
        answer = build(m := pyo.ConcreteModel(), seed, slopes)
        stop = solve(m, name, noise_level=NOISE)
        assert (stop.id, seed) == (0, seed), stop.message
        assert stop.iterations <= 60
        found = [pyo.value(x) for x in m.x.values()]
        assert found == pytest.approx(answer, abs=2e-4)


def test_without_the_noise_level_such_a_model_fails(m):
    hock_schittkowski_71(m, 0, None)
    assert not converged(solve(m, max_iter=100))


@each_solver
def test_noise_does_not_excuse_an_infeasible_model(name, m):
    nearest_on_a_curve(m, 0, True)
    m.x[0].setlb(0), m.x[1].setub(0.999)
    assert not converged(solve(m, name, noise_level=NOISE, max_iter=200))


@pytest.mark.parametrize("room", [-math.inf, 0.0, 1e-3])
@pytest.mark.parametrize("side", [1, -1])
def test_differences_through_noise_even_at_the_edge_of_the_range(room, side):
    random = np.random.default_rng(0)

    def function(x):
        outside = side * (x[0] - 0.5) > abs(room)
        return np.where(outside, np.nan, np.exp(x) + NOISE * random.uniform(-1, 1))

    with differences.noise_level(NOISE):
        slopes = [differences.central(function, np.array([0.5]), [0]).item() for _ in range(50)]
    assert slopes == pytest.approx([math.exp(0.5)] * 50, abs=5e-4)


def raises(error):
    raise error


@each_solver
@pytest.mark.parametrize("has_objective", [False, True])
@pytest.mark.parametrize(
    "fail",
    [
        lambda: raises(ValueError("outside the table")),
        lambda: raises(OverflowError()),
        lambda: math.nan,
        lambda: math.inf,
        lambda: 1j,
    ],
    ids=["ValueError", "OverflowError", "nan", "inf", "complex"],
)
def test_an_evaluation_may_fail_outside_its_range(name, m, fail, has_objective):
    outside = []
    m.table = pyo.ExternalFunction(
        lambda x: math.atan(x) if -0.2 < x < 4 else outside.append(x) or fail()
    )
    m.x, m.y = pyo.Var(initialize=3), pyo.Var(initialize=0)
    m.row = pyo.Constraint(expr=m.table(m.x) == m.y)
    if has_objective:
        m.cost = pyo.Objective(expr=100 * m.y**2)
    else:
        m.y.fix()
    assert converged(solve(m, name))
    assert m.x.value == pytest.approx(0, abs=1e-6)
    assert outside


@each_solver
@pytest.mark.parametrize("start", [1.0, 5.0, None], ids=["inside", "outside", "unset"])
def test_a_failed_solve_leaves_no_nan(name, m, start):
    m.table = pyo.ExternalFunction(lambda x: x if 0.5 < x < 2 else math.nan)
    m.x, m.y = pyo.Var(initialize=start), pyo.Var()
    m.row = pyo.Constraint(expr=m.table(m.x) + pyo.sin(m.y) == 7)
    m.cost = pyo.Objective(expr=m.x * m.y)
    m.dual, m.ipopt_zL_out = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    assert not converged(solve(m, name, max_iter=60))
    left = m.x.value, m.y.value, *m.dual.values(), *m.ipopt_zL_out.values()
    assert all(number is None or math.isfinite(number) for number in left)


@pytest.mark.parametrize("kind", ["square", "free", "constrained", "infeasible"])
def test_no_step_exceeds_the_limit(m, kind):
    m.x, m.y = pyo.Var(initialize=1), pyo.Var(initialize=1)
    if kind == "square":
        m.row = pyo.Constraint(expr=m.x**3 == 40**3)
    else:
        m.cost = pyo.Objective(expr=(m.x - 40) ** 2)
    if kind in ("constrained", "infeasible"):
        m.row = pyo.Constraint(expr=m.y == m.x**2 / 40)
    if kind == "infeasible":
        m.far = pyo.Constraint(expr=(m.y - 30) ** 2 == -1)
    path = []
    no_restarts = {"second_try": False, "square_newton": kind == "square"}
    stop = solve(m, callback=lambda at: path.append(at.value(m.x)), max_step=0.1, **no_restarts)
    assert 0.07 < max(abs(b - a) / (1 + abs(a)) for a, b in pairwise(path)) <= 0.1 + 1e-9
    assert converged(stop) == (kind != "infeasible")
    assert kind == "infeasible" or m.x.value == pytest.approx(40)


@each_solver
def test_a_second_try_mends_a_failure_and_says_so(name):
    def run(second_try):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(initialize=0)
        m.row = pyo.Constraint(expr=m.x**4 == 16)
        return solve(m, name, second_try=second_try), abs(m.x.value)

    assert not converged(run("no")[0])
    stop, root = run("yes")
    assert root == pytest.approx(2)
    assert "second" in stop.message


KINKS = {
    "abs": (abs, abs),
    "max": (lambda x: MaxExpression((x, -2 * x)), lambda x: max(x, -2 * x)),
    "min": (lambda x: MinExpression((x, 0, 1e30)), lambda x: min(x, 0)),
    "if": (lambda x: pyo.Expr_if(x >= 0, x + 2, x * x), lambda x: x + 2 if x >= 0 else x * x),
    "if_less": (lambda x: pyo.Expr_if(x < 0, 1, 3), lambda x: 1 if x < 0 else 3),
}


def smoothed_at(kink, x):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=x)
    m.cost = pyo.Objective(expr=KINKS[kink][0](m.x))
    problem = ModelProblem(m, smoothing=0.5)
    at = problem.x_start
    curvature = problem.hessian(at, 1.0, np.zeros(0)).sum()
    return np.array([problem.values(at)[0], problem.derivatives(at)[0][0], curvature])


@pytest.mark.parametrize("kink", KINKS)
@settings(max_examples=25, deadline=None, derandomize=True)
@given(x=st.floats(-1, 1) | st.sampled_from([-0.5, -1 / 6, 0, 1 / 6, 0.5]))
def test_smoothing_is_exact_far_away_and_twice_differentiable(kink, x):
    before, here, after = (smoothed_at(kink, x + step) for step in (-1e-7, 0, 1e-7))
    assert (after - before)[:2] / 2e-7 == pytest.approx(here[1:], abs=1e-3)
    if abs(x) >= 0.5:
        assert here[0] == pytest.approx(KINKS[kink][1](x), abs=1e-12)
    elif not kink.startswith("if"):
        assert here[0] == pytest.approx(KINKS[kink][1](x), abs=0.375 * 0.5 + 1e-12)


@each_solver
def test_an_optimum_at_kinks(name, m):
    m.x, m.y = pyo.Var(initialize=5), pyo.Var(initialize=-3)
    tariff = pyo.Expr_if(m.y <= 2, -m.y, 3 * m.y - 8)
    m.cost = pyo.Objective(expr=abs(m.x - 1) + 0.1 * m.x**2 + tariff + 0.01 * m.y**2)
    stop = solve(m, name, smoothing=1e-3)
    assert converged(stop)
    assert "smoothed within 0.001" in stop.message
    assert (m.x.value, m.y.value) == pytest.approx((1, 2), abs=1e-3)


def test_a_maximum_of_many_terms(m):
    m.x = pyo.Var(initialize=5)
    m.cost = pyo.Objective(expr=MaxExpression(tuple((m.x - k / 40) ** 2 for k in range(81))))
    assert converged(solve(m, smoothing=1e-3))
    assert m.x.value == pytest.approx(1, abs=1e-3)


def test_data_stays_sharp_until_it_is_freed(m):
    m.x, m.y = pyo.Var(initialize=0), pyo.Var()
    m.row = pyo.Constraint(expr=m.y == abs(m.x) + pyo.Expr_if(m.x >= 0, 0, 8))
    m.x.fix()
    solve(m, smoothing=1)
    assert m.y.value == 0
    m.x.unfix(), m.x.setlb(0), m.x.setub(0)
    solve(m, smoothing=1)
    assert m.y.value == pytest.approx(3 / 8 + 4)
    solve(m)
    assert m.y.value == pytest.approx(0)


def test_an_idle_variable_is_frozen_beside_a_black_box(m):
    seen = []
    m.box = pyo.ExternalFunction(lambda x: seen.append(x) or (x - 8) ** 2)
    m.x, m.knob = (pyo.Var(bounds=(5, 20), initialize=6) for _ in range(2))
    m.copy = pyo.Var()
    m.tie = pyo.Constraint(expr=m.copy == m.knob)
    m.cost = pyo.Objective(expr=m.box(m.x))
    assert converged(solve(m))
    assert (m.x.value, m.knob.value, m.copy.value) == (pytest.approx(8), 6, 6)
    assert min(seen) > 4.9
