"""``simulate`` on models as people write them, against closed forms."""

import io
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.core.staleflag import StaleFlagManager
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

from pyomo_procopt import simulate

T = pyo.TransformationFactory


def model(rate, start=1.0, horizon=(0, 2)):
    """dx/dt = rate(m, t), with a rate constant k and an input u."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=horizon)
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t)
    m.k = pyo.Param(initialize=1.5, mutable=True)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == rate(m, t))
    if start is not None:
        m.x[m.t.first()].fix(start)
    return m


def decay(start=1.0):
    return model(lambda m, t: -m.k * m.x[t], start)


def tank(**keywords):
    return model(lambda m, t: m.u[t], 0.0, **keywords)


def listing(m):
    StaleFlagManager.mark_all_as_stale()
    m.pprint(ostream=(text := io.StringIO()))
    return text.getvalue()


def test_states_rates_and_integrals_and_an_unchanged_model():
    m = decay()
    m.area = Integral(m.t, rule=lambda m, t: m.x[t] ** 2)
    before, result = listing(m), simulate(m)
    exact = np.exp(-1.5 * result.times)
    assert len(result.times) == 101
    assert result[m.x] == pytest.approx(exact, rel=1e-8)
    assert result[m.dx] == pytest.approx(-1.5 * exact, rel=1e-8)
    assert result[m.area] == pytest.approx((1 - math.exp(-6)) / 3, rel=1e-8)
    assert result.trajectory(m.x)(0.37) == pytest.approx(math.exp(-1.5 * 0.37), rel=1e-8)
    assert listing(m) == before


@pytest.mark.parametrize("times", [5, [1.5, 0, 0.3, 0.3], np.array([2.0]), range(3), []])
def test_times_come_back_as_asked(times):
    m = decay()
    result = simulate(m, times=times, sensitivities=[m.k])
    expected = np.linspace(0, 2, 5) if isinstance(times, int) else np.array(times, float)
    assert np.array_equal(result.times, expected)
    assert result[m.x] == pytest.approx(np.exp(-1.5 * expected))
    assert result.sensitivity(m.x, m.k) == pytest.approx(-expected * np.exp(-1.5 * expected))


def test_indexed_variables_blocks_and_algebraic_equations():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 3))
    m.c = pyo.Var(["A", "B"], m.t)
    m.dc = DerivativeVar(m.c, wrt=m.t)

    @m.Block(m.t)
    def kinetics(b, t):
        b.rate = pyo.Var(initialize=1)
        b.law = pyo.Constraint(expr=pyo.log(b.rate) == 2 * pyo.log(m.c["A", t]))

    @m.Constraint(["A", "B"], m.t)
    def balance(m, s, t):
        return m.dc[s, t] == (1 if s == "B" else -1) * m.kinetics[t].rate

    m.c["A", 0].fix(1)
    m.total = pyo.Constraint(expr=m.c["A", 0] + m.c["B", 0] == 1.25)
    result = simulate(m)
    assert result[m.c["B", :]] == pytest.approx(1.25 - 1 / (1 + result.times), rel=1e-8)
    assert result[m.kinetics[:].rate] == pytest.approx((1 + result.times) ** -2, rel=1e-7)


def test_a_second_derivative():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10))
    m.x = pyo.Var(m.t)
    m.v, m.a = DerivativeVar(m.x), DerivativeVar(m.x, wrt=(m.t, m.t))
    m.spring = pyo.Constraint(m.t, rule=lambda m, t: m.a[t] == -m.x[t])
    m.x[0].fix(0)
    m.v[0].fix(1)
    result = simulate(m)
    assert result[m.v] == pytest.approx(np.cos(result.times), abs=1e-7)
    assert result[m.a] == pytest.approx(-np.sin(result.times), abs=1e-7)


def test_bounds_choose_the_root_of_an_algebraic_equation():
    m = model(lambda m, t: m.u[t], 4.0)
    m.root = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] ** 2 == m.x[t])
    m.u.setub(0)
    assert simulate(m)[m.x][-1] == pytest.approx(1.0)
    m.u.set_values({0: -1e-3, 2: -1e-3})
    m.u.setub(None)
    m.u.setlb(0)
    assert simulate(m)[m.x][-1] == pytest.approx(9.0)


def test_a_steady_start():
    m = model(lambda m, t: m.u[t] - m.k * m.x[t] ** 3, None)
    m.x[0] = 1
    m.dx[0].fix(0)
    result = simulate(m, controls={m.u: {0: 12, 1: 0}}, times=[0, 1, 2], sensitivities=m.k)
    assert result[m.x] == pytest.approx([2, 2, 13**-0.5 * 2])
    assert result.sensitivity(m.x, m.k)[:2] == pytest.approx([-2 / 4.5] * 2)


def test_a_parameter_that_an_equation_gives():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.k, m.e = pyo.Var(m.t), pyo.Var(), pyo.Var(initialize=0.5)
    m.dx = DerivativeVar(m.x)
    m.arrhenius = pyo.Constraint(expr=m.k == pyo.exp(m.e))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.k)
    m.x[0].fix(0)
    m.e.fix()
    result = simulate(m, times=[1], sensitivities=[m.e])
    assert result[m.x] == pytest.approx([math.exp(0.5)])
    assert result.sensitivity(m.x, m.e) == pytest.approx([math.exp(0.5)])


@pytest.mark.parametrize(
    ("profile", "end"),
    [(3, 6), ({0: 1, 0.5: 3, 1.9: -1}, 4.6), (pyo.cos, math.sin(2)), (lambda t: 2, 4)],
)
def test_profiles(profile, end):
    m = tank()
    result = simulate(m, controls={m.u: profile})
    assert result[m.x][-1] == pytest.approx(end, abs=1e-9)
    assert result[m.u] == pytest.approx(result[m.dx])


def test_a_listed_control_has_the_value_at_the_end_of_each_interval():
    m = tank(horizon=(0, 0.5, 2))
    m.u.set_values({0: 100, 0.5: 2, 2: -1})
    assert simulate(m, controls=[m.u], times=[0.5, 2])[m.x] == pytest.approx([1, -0.5])
    m.u.fix()
    assert simulate(m, times=[0.5, 2])[m.x] == pytest.approx([1, -0.5])


@pytest.mark.parametrize("mutable", [False, True])
@pytest.mark.parametrize(
    "rule", [lambda m, t: 1 if t < 0.7 else 3, lambda m, t: 3 if t > 0.7 else 1]
)
def test_a_param_that_steps(mutable, rule):
    m = tank()
    m.feed = pyo.Param(m.t, initialize=rule, default=rule, mutable=mutable)
    m.valve = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == m.feed[t])
    result = simulate(m)
    assert result[m.x][-1] == pytest.approx(0.7 + 3 * 1.3, abs=1e-12)
    assert result.steps < 25


def test_a_scaling_factor_scales_the_absolute_tolerance():
    m = model(lambda m, t: 1e-12 * 80 * pyo.cos(80 * t), 0.0)
    m.scaling_factor = pyo.Suffix()
    m.scaling_factor[m.x] = 1e12
    result = simulate(m)
    assert 1e12 * result[m.x] == pytest.approx(np.sin(80 * result.times), abs=1e-7)


def test_a_jump_that_depends_on_the_state():
    m = model(lambda m, t: pyo.Expr_if(m.x[t] <= 1, 3, 0.5), 0.0)
    assert simulate(m)[m.x][-1] == pytest.approx(1 + 0.5 * (2 - 1 / 3), abs=1e-7)
    with pytest.raises(ValueError, match=r"ode may jump .* sensitivities"):
        simulate(m, sensitivities=[m.x[0]])


def test_a_jump_at_a_time_that_a_param_gives():
    m = model(lambda m, t: pyo.Expr_if(t <= m.k, -m.x[t], 0))
    result = simulate(m, sensitivities=[m.x[0]], times=[2])
    assert result.sensitivity(m.x, m.x[0]) == pytest.approx([math.exp(-1.5)], abs=1e-7)
    with pytest.raises(ValueError, match="ode may jump"):
        simulate(m, sensitivities=[m.k])


def test_sensitivities_across_a_kink():
    """x falls to 0 at the time log(1 + x0) / k, and is 1 - exp(k t) / (1 + x0) from then on."""
    m = model(lambda m, t: -m.k * (1 + abs(m.x[t])))
    result = simulate(m, sensitivities=[m.x[0]], times=[2])
    assert result[m.x] == pytest.approx([1 - math.exp(3) / 2], rel=1e-7)
    assert result.sensitivity(m.x, m.x[0]) == pytest.approx([math.exp(3) / 4], rel=1e-3)
    result = simulate(m, sensitivities=[m.x[0]], times=[2], rtol=1e-12, atol=1e-14)
    assert result.sensitivity(m.x, m.x[0]) == pytest.approx([math.exp(3) / 4], rel=1e-6)


def test_a_square_root_that_starts_at_zero():
    m = model(lambda m, t: 1 - pyo.sqrt(m.x[t]), 0.0)
    root = math.sqrt(simulate(m)[m.x][-1])
    assert -2 * (root + math.log(1 - root)) == pytest.approx(2, abs=1e-7)


def test_an_external_function():
    def sink(x):
        if x > 5:
            raise KeyError("no table")
        return x**2

    function = pyo.ExternalFunction(sink)
    m = model(lambda m, t: -function(m.x[t]))
    m.sink = function
    result = simulate(m, sensitivities=[m.x[0]], times=3)
    assert result[m.x] == pytest.approx([1, 1 / 2, 1 / 3])
    assert result.sensitivity(m.x, m.x[0]) == pytest.approx([1, 1 / 4, 1 / 9])
    m.x[0] = 6
    with pytest.raises(KeyError, match="no table"):
        simulate(m)


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(st.floats(0.1, 50), st.floats(0.05, 3))
def test_sensitivities_of_logistic_growth(k, start):
    m = model(lambda m, t: m.k * m.x[t] * (1 - m.x[t]), start)
    m.k = k
    result = simulate(m, times=9, sensitivities=[m.k, m.x[0]])
    for parameter, (a, b) in ((m.k, (k + 1e-30j, start)), (m.x[0], (k, start + 1e-30j))):
        exact = 1 / (1 + (1 / b - 1) * np.exp(-a * result.times))
        assert result.sensitivity(m.x, parameter) == pytest.approx(exact.imag / 1e-30, abs=1e-7)


def test_sensitivities_at_an_equilibrium_that_any_step_follows():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 300))
    m.x, m.v, m.push = pyo.Var(m.t), pyo.Var(m.t), pyo.Param(initialize=0, mutable=True)
    m.dx, m.dv = DerivativeVar(m.x), DerivativeVar(m.v)
    m.move = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.v[t])
    m.spring = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == m.push - m.x[t])
    m.x[0].fix(0)
    m.v[0].fix(0)
    m.area = Integral(m.t, rule=lambda m, t: m.x[t])
    result = simulate(m, times=[0, 300], sensitivities=[m.push])
    assert result.sensitivity(m.x, m.push) == pytest.approx([0, 1 - math.cos(300)], abs=1e-7)
    assert result.sensitivity(m.dv, m.push) == pytest.approx([1, math.cos(300)], abs=1e-7)
    assert result.sensitivity(m.area, m.push) == pytest.approx(300 - math.sin(300))


DISCRETISATIONS = [
    ("procopt.collocation", {"nfe": 6}),
    ("procopt.collocation", {"nfe": 6, "scheme": "LAGRANGE-LEGENDRE"}),
    ("procopt.multiple_shooting", {"intervals": 6, "initialize": "model"}),
    ("dae.collocation", {"nfe": 6, "ncp": 3}),
    ("dae.collocation", {"nfe": 6, "ncp": 2, "scheme": "LAGRANGE-LEGENDRE"}),
    ("dae.finite_difference", {"nfe": 12}),
]


@pytest.mark.parametrize(("name", "options"), DISCRETISATIONS)
def test_a_discretised_model_is_initialised(name, options):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 2))
    m.x, m.z, m.u = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t, initialize=0)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.z[t])
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == 2 * m.x[t])
    m.area = Integral(m.t, rule=lambda m, t: m.x[t])
    m.x[0].fix(1)
    T(name).apply_to(m, **options, **({"controls": [m.u]} if "procopt" in name else {}))
    before = listing(m)
    simulate(m, controls={m.u: 4}, load=False)
    assert listing(m) == before
    simulate(m, controls={m.u: 4})
    for t in m.t:
        exact = 2 - math.exp(-2 * t)
        found = m.x[t].value, m.z[t].value, m.dx[t].value, m.u[t].value
        assert found == pytest.approx((exact, 2 * exact, 4 - 2 * exact, 4), abs=1e-7)
    assert pyo.value(m.area) == pytest.approx(4 - (1 - math.exp(-4)) / 2, rel=2e-3)


@pytest.mark.parametrize("name", ["procopt.collocation", "procopt.multiple_shooting"])
@pytest.mark.parametrize(("shape", "end"), [("constant", 2.5), ("linear", 2.0)])
def test_a_transformed_model_remembers_its_controls(name, shape, end):
    m, size = tank(), {"nfe" if "collocation" in name else "intervals": 4}
    T(name).apply_to(m, controls=[m.u], control_shape=shape, **size)
    for t in m.t:
        m.u[t] = t if shape == "linear" else math.ceil(2 * t) / 2
    assert simulate(m)[m.x][-1] == m.x[2].value == pytest.approx(end)


def test_the_method_of_lines():
    m = pyo.ConcreteModel()
    m.t, m.r = ContinuousSet(bounds=(0, 0.1)), ContinuousSet(bounds=(0, 1))
    m.c = pyo.Var(m.r, m.t)
    m.dc, m.curve = DerivativeVar(m.c, wrt=m.t), DerivativeVar(m.c, wrt=(m.r, m.r))

    @m.Constraint(m.r, m.t)
    def diffusion(m, r, t):
        return m.c[r, t] == 0 if r in (0, 1) else m.dc[r, t] == m.curve[r, t]

    T("dae.finite_difference").apply_to(m, wrt=m.r, nfe=20, scheme="CENTRAL")
    for r in list(m.r)[1:-1]:
        m.c[r, 0].fix(math.sin(math.pi * r))
    exact = math.exp(-0.1 * (40 * math.sin(math.pi / 40)) ** 2)
    assert simulate(m)[m.c[0.5, :]][-1] == pytest.approx(exact, rel=1e-7)
    T("dae.finite_difference").apply_to(m, wrt=m.t, nfe=3)
    simulate(m, wrt=m.t)
    assert m.c[0.5, 0.1].value == pytest.approx(exact, rel=1e-7)


def final_condition():
    m = decay(None)
    m.x[2].fix(1)
    return m


def contradiction():
    m = decay(None)
    m.start = pyo.Constraint(expr=m.x[0] ** 2 == -1)
    return m


def unknown_constant():
    m = decay()
    m.x[0].value = None
    return m


@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (tank, lambda m: {}, r"no equation determines u"),
        (tank, lambda m: {"controls": [m.u]}, r"control u\[:\] has no value at 2"),
        (tank, lambda m: {"controls": {m.u: {1: 2}}}, r"profile of u\[:\] must start at 0"),
        (tank, lambda m: {"controls": {m.u: math.nan}}, r"must be a finite number"),
        (tank, lambda m: {"controls": {m.u: math.sin}}, r"needs the time as a number"),
        (lambda: decay(None), lambda m: {}, r"no initial condition for x"),
        (final_condition, lambda m: {}, r"no initial condition gives x"),
        (contradiction, lambda m: {}, r"no consistent start .* start cannot be met"),
        (unknown_constant, lambda m: {}, r"x\[0\] .*has no value"),
        (decay, lambda m: {"times": [3]}, r"times: 3.0 is outside the horizon"),
        (decay, lambda m: {"times": 0}, r"times=0 must be a whole number"),
        (decay, lambda m: {"rtol": 0}, r"rtol=0 must be a number from"),
        (decay, lambda m: {"atol": "small"}, r"atol='small' must be a number"),
        (decay, lambda m: {"sensitivities": [m.ode]}, r"ode is not a Var or a mutable Param"),
        (decay, lambda m: {"sensitivities": [m.x[2]]}, r"x\[2\] belongs to one time"),
        (
            lambda: model(lambda m, t: m.x[t] ** 2),
            lambda m: {},
            r"over \[0, 2\] fails at t = (1|0.99+\d*), with x = \S+e\+\d\d: .* blow up",
        ),
        (
            lambda: model(lambda m, t: pyo.log(m.x[t] - 1)),
            lambda m: {},
            r"fails at t = 0, with x = 1: ode is undefined",
        ),
        (lambda: model(lambda m, t: m.dx[t] * 0 + m.dx[t] + 1), lambda m: {}, r"do not determine"),
    ],
)
def test_bad_input(build, options, message):
    m = build()
    before = listing(m)
    with pytest.raises(ValueError, match=message):
        simulate(m, **options(m))
    assert listing(m) == before


def test_bad_questions_to_a_result():
    m = decay()
    result = simulate(m)
    for question, message in (
        (lambda: result[m.u], r"u\[:\] is in none of the equations"),
        (lambda: result[m.x[0]], r"x\[0\] is one value"),
        (lambda: result.trajectory(m.x)(2.5), "outside the horizon"),
        (lambda: result.sensitivity(m.x, m.k), "no sensitivities in k"),
    ):
        with pytest.raises(ValueError, match=message):
            question()
