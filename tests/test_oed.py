"""Designs against closed forms, published values and an independent integrator."""

import csv
import math
import pickle
import runpy
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

from pyomo_procopt import Measurement

METHODS = pytest.mark.parametrize("method", ["shooting", "collocation"])
POINTS = [k / 4 for k in range(-4, 5)]


def example(name):
    return runpy.run_path(str(Path(__file__).parent.parent / "examples" / f"design_{name}.py"))


def design(m, **options):
    pyo.TransformationFactory("procopt.oed").apply_to(m, **options)
    return m.oed


def solve(m, solver="procopt_ip"):
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
    return pyo.value(m.oed.criterion)


def chosen(oed):
    return {index[-1]: round(w.value, 3) for index, w in oed.weight.items() if w.value > 1e-3}


def decay(rate=0.5):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 8))
    m.k = pyo.Param(initialize=rate, mutable=True)
    m.x = pyo.Var(m.t, initialize=1)
    m.dx = DerivativeVar(m.x)
    m.x[0].fix(1)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.k * m.x[t])
    return m


def gain(t, rate=0.5):
    """What a sample of the decay tells about the logarithm of its rate."""
    return (rate * t * np.exp(-rate * t)) ** 2


def polynomial(degree=2):
    m = pyo.ConcreteModel()
    m.a = pyo.Var(range(degree + 1), initialize=1)
    m.a.fix()
    m.y = pyo.Expression(POINTS, rule=lambda m, x: sum(m.a[k] * x**k for k in m.a))
    return m


def vandermonde(points=POINTS, degree=2):
    return np.vander(points, degree + 1, increasing=True)


def snapshot(m):
    variables = m.component_data_objects((pyo.Var, DerivativeVar))
    return (
        [(c.name, c.ctype, c.active) for c in m.component_objects()],
        [(v.name, v.value, v.fixed, v.bounds) for v in variables],
        [(c.name, c.active) for c in m.component_data_objects((pyo.Constraint, pyo.Objective))],
        [list(s) for s in m.component_objects(ContinuousSet)],
    )


@METHODS
def test_a_decay_is_best_sampled_at_its_time_constant(method):
    m = decay()
    measured = [Measurement(m.x, 0.1, max_samples=1)]
    oed = design(m, parameters=[m.k], measurements=measured, intervals=32, method=method)
    assert solve(m) == pytest.approx(0.01 * math.e**2, rel=1e-5)
    assert chosen(oed) == {2: 1}
    assert oed.covariance(relative=False)[0, 0] == pytest.approx(0.0025 * math.e**2, rel=1e-5)


@pytest.mark.parametrize(
    ("criterion", "weights", "best"),
    [
        ("D", [1 / 3] * 3, (27 / 4) ** (1 / 3)),
        ("A", [0.25, 0.5, 0.25], 8 / 3),
        ("E", [0.2, 0.6, 0.2], 5),
        ("M", [0.25, 0.5, 0.25], 4),
    ],
)
@pytest.mark.parametrize("solver", ["procopt_ip", "procopt_sqp"])
def test_optimal_points_of_a_parabola(criterion, weights, best, solver):
    m = polynomial()
    measured = [Measurement(m.y, max_samples=1)]
    oed = design(m, parameters=[m.a], measurements=measured, criterion=criterion)
    assert solve(m, solver) == pytest.approx(best, rel=1e-5)
    assert chosen(oed) == pytest.approx(dict(zip([-1, 0, 1], weights, strict=True)), abs=2e-3)


def test_the_e_criterion_with_a_double_eigenvalue():
    m = polynomial(1)
    design(m, parameters=[m.a], measurements=[Measurement(m.y, max_samples=1)], criterion="E")
    assert solve(m) == pytest.approx(1, rel=1e-5)


def test_experiments_find_the_d_optimal_points_of_a_cubic(caplog):
    m = pyo.ConcreteModel()
    m.a = pyo.Param(range(4), initialize=1, mutable=True)
    m.x, m.y = pyo.Var(bounds=(-1, 1), initialize=0), pyo.Var()
    m.law = pyo.Constraint(expr=m.y == sum(m.a[k] * m.x**k for k in range(4)))
    starts = [{"x": x} for x in (-0.5, -0.1, 0.2, 0.6)]
    options = {"parameters": [m.a], "measurements": [Measurement(m.y)], "criterion": "D"}
    twin = pyo.TransformationFactory("procopt.oed").create_using(m, experiments=4, **options)
    design(m, experiments=starts, **options)
    for model in (m, twin):
        solve(model)
        points = sorted(one.x.value for one in model.oed.experiments)
        assert points == pytest.approx([-1, -(0.2**0.5), 0.2**0.5, 1], abs=1e-4)
    assert sorted(m.oed.settings(k)["x"] for k in range(4)) == pytest.approx(points, abs=1e-4)


def independent_criterion(rates, start, profiles, samples, horizon):
    """The A-criterion by SciPy's integrator, with complex-step sensitivities."""
    grid, columns = np.linspace(0, horizon, 65), []
    for step in 1e-20j * np.eye(2):
        course = [np.array(start, complex)]
        for a, b in zip(grid, grid[1:], strict=False):  # noqa: RUF007
            args = 1 + step, [profile[a] for profile in profiles]
            run = solve_ivp(rates, (a, b), course[-1], "DOP853", args=args, rtol=1e-11, atol=1e-12)
            course.append(run.y[:, -1])
        columns.append(np.array(course).imag.T.ravel() * 1e20)
    jacobian = np.array(columns)
    return np.trace(np.linalg.inv(jacobian * [w.value for w in samples] @ jacobian.T)) / 2


@METHODS
def test_lotka_volterra(method):
    def rates(t, z, p, u):
        return z * [1 - p[0] * z[1] - 0.4 * u[0], p[1] * z[0] - 1 - 0.2 * u[0]]

    found = example("lotka")
    found["pose"](m := found["lotka"](), method=method)
    assert pyo.value(m.oed.criterion) == pytest.approx(0.00534887, rel=2e-6)
    assert (best := solve(m)) < 0.0032653
    given = m.oed.settings().values(), m.oed.weight.values()
    assert independent_criterion(rates, [0.5, 0.7], *given, 12) == pytest.approx(best, rel=2e-5)


def test_stirred_tank():
    def rates(t, z, p, u):
        r = p[0] * 7.2e10 * np.exp(-72740 / 8.314462 / z[1]) * z[0]
        heat = (5e4 * r + p[1] * 549.36 * 2 / 2.19 * (u[1] - z[1])) / 239
        return found["TURNOVER"] * (np.array([u[0], 350]) - z) + [-r, heat]

    found = example("cstr")
    found["pose"](m := found["cstr"]())
    assert pyo.value(m.oed.criterion) == pytest.approx(0.0647263, rel=1e-6)
    assert solve(m) < 0.00165
    rounding = m.oed.round()
    assert sorted(w.value for w in m.oed.weight.values()) == [0] * 122 + [1] * 8
    assert -1e-6 < rounding.loss < 0.1
    given = m.oed.settings().values(), m.oed.weight.values()
    checked = independent_criterion(rates, [0.877, 323], *given, 20)
    assert [rounding.rounded, pyo.value(m.oed.criterion)] == pytest.approx([checked] * 2, rel=1e-5)


def test_urethane_starts_at_the_published_value():
    found = example("urethane")
    found["pose"](m := found["urethane"]())
    assert pyo.value(m.oed.criterion) == pytest.approx(1265.52, abs=0.005)
    published = [0.2040, 0.1197, 2.2009, 0.5221, 52.0956, 69.8139]
    assert list(m.oed.standard_deviations().values()) == pytest.approx(published, abs=1e-4)


def urethane_criterion(found, settings, weights):
    """The A-criterion by SciPy's integrator and central differences."""
    masses, densities = (np.array(list(found[name].values())) for name in ("MOLAR_MASS", "DENSITY"))
    charge = [settings[f"charge[{s}]"] for s in "ABL"]

    def moles(z):
        c, d, e, first, second, _ = z
        a, b, solvent = np.add(charge, [first - c - 2 * d - 3 * e, second - c - d, first + second])
        return np.array([a, b, c, d, e, solvent])

    def rates(t, z, p, u):
        volume, coldness = (n := moles(z)) @ (masses / densities), (1 / z[5] - 1 / 363.16) / 8.314
        (a, b, c, d), (k1, k2, k4) = n[:4] / volume, volume * p[::2] * np.exp(-p[1::2] * coldness)
        net = k2 * (a * c - d / (0.17 * np.exp(17031 * coldness)))
        return [k1 * a * b - net, net, k4 * a * a, *u]

    def percentages(p):
        course = [np.array([0, 0, 0, 0, 0, 293.15])]
        for t in range(0, 80, 5):
            u = [settings[name][t] for name in ("feed[1,:]", "feed[2,:]", "heating[:]")]
            run = solve_ivp(rates, (0, 5), course[-1], "LSODA", args=(p, u), rtol=1e-10, atol=1e-13)
            course.append(run.y[:, -1])
        parts = np.array([moles(z) * masses for z in course]).T
        return (100 * parts / parts.sum(axis=0))[[0, 2, 3, 4]].ravel()

    guess = np.array(list(found["GUESS"].values()))
    steps = np.diag(1e-4 * guess)
    jacobian = np.array([percentages(guess + h) - percentages(guess - h) for h in steps]) / 2e-4
    counts = np.reshape([w.value for w in weights], (3, 17))[[0, 1, 1, 2]].ravel()
    return np.trace(np.linalg.inv(jacobian * counts @ jacobian.T)) / 6


def test_a_urethane_design_is_a_thousand_times_better():
    """The design is the optimum of examples/design_urethane.py, to a few digits."""
    found = example("urethane")
    found["pose"](m := found["urethane"]())
    heating = [0, 11.1, 10.8, -1.8, 0.7, 0.2, -0.3, -1.5, -0.5, -0.1, 1, -6.9, 23.2, 0, 0, 0]
    m.charge.set_values({"A": 0.1, "B": 0.005, "L": 0.04})
    for k, (t, analysis) in enumerate(zip(m.t, "01122001122222122", strict=True)):
        m.heating[t] = heating[max(k - 1, 0)]
        m.feed[1, t], m.feed[2, t] = {70: 0.0125, 75: 0.0048}.get(t, 0), 0.0024 * (t == 10)
        for j in range(3):
            m.oed.weight[j, t] = int(j == int(analysis))
    m.oed.initialize()
    checked = urethane_criterion(found, m.oed.settings(), m.oed.weight.values())
    assert pyo.value(m.oed.criterion) == pytest.approx(checked, rel=1e-4)
    assert checked < 1265.52 / 1000


def test_a_model_labelled_for_pyomo_doe():
    from pyomo.contrib.doe.examples.reactor_experiment import ReactorExperiment

    data = {"CA0": 5, "CB0": 0, "CC0": 0, "CA_bounds": [1, 5], "T_bounds": [300, 700]}
    data |= {"A1": 84.79, "A2": 371.72, "E1": 7.78, "E2": 15.05, "t_range": [0, 1]}
    data["control_points"] = {k / 8: 300 if k else 500 for k in range(9)}
    m = ReactorExperiment(data, nfe=10, ncp=3).get_labeled_model()
    design(m, criterion="D")
    assert -4 * math.log10(solve(m)) == pytest.approx(19.318, abs=5e-4)
    assert (m.CA[0].value, m.T[0].value) == pytest.approx((5, 481.88), abs=0.01)


@METHODS
@pytest.mark.parametrize("form", ["listed", "tied", "parameter", "defined", "steady"])
def test_initial_values(method, form):
    m, times = decay(), np.array([0.0, 1, 3])
    fall, options = np.exp(-0.5 * times), {"parameters": [m.k]}
    rows, start = [-0.5 * times * fall], 1
    m.x[0].unfix()
    if form == "listed":
        m.x[0].bounds, options["controls"], start = (0, 3), [m.x[0]], 3
    elif form == "tied":
        m.x0, start = pyo.Var(bounds=(0, 3), initialize=1), 3
        m.tie = pyo.Constraint(expr=m.x[0] == m.x0)
    elif form == "parameter":
        m.x[0].fix(start := 2)
        options["parameters"], rows = [m.k, m.x[0]], [*rows, fall]
    elif form == "defined":
        m.x0, start, rows = pyo.Var(), 0.25, [rows[0] + 2 * fall]
        m.tie, m.square = pyo.Constraint(expr=m.x[0] == m.x0), pyo.Constraint(expr=m.x0 == m.k**2)
    else:
        m.tie, start, rows = pyo.Constraint(expr=m.dx[0] == -1), 2, [rows[0] - fall]
    design(m, measurements=[Measurement(m.x, at=times)], method=method, **options)
    solve(m)
    expected = np.linalg.inv(start**2 * np.array(rows) @ np.array(rows).T)
    assert m.oed.covariance() == pytest.approx(expected, rel=1e-5)


@METHODS
@pytest.mark.parametrize("fixed", [False, True])
def test_a_boundary_value_problem(method, fixed):
    m = decay(0.25)
    m.x[0].unfix()
    if fixed:
        m.x[8].fix(1)
    else:
        m.end = pyo.Constraint(expr=m.x[8] == 1)
    design(m, parameters=[m.k], measurements=[Measurement(m.x, at=[0, 4])], method=method)
    assert solve(m) == pytest.approx(1 / (4 * math.e**4 + math.e**2), rel=1e-5)


@METHODS
def test_a_final_condition_on_the_design_is_no_knowledge(method):
    m = decay(0.25)
    m.x[0].unfix()
    m.x[8].fix(1)
    measured = [Measurement(m.x, at=4)]
    design(m, parameters=[m.k], controls=[m.x[0]], measurements=measured, method=method)
    assert solve(m) == pytest.approx(math.e**-2, rel=1e-5)


@METHODS
def test_algebraic_variables_rates_and_rules_are_measured(method):
    m = decay()
    m.z = pyo.Var(m.t, initialize=1)
    m.root = pyo.Constraint(
        m.t, rule=lambda m, t: m.z[t] ** 3 == m.x[t] if t > 0 else pyo.Constraint.Skip
    )
    quantities = [m.z, m.dx, lambda m, t: m.k * m.x[t] + t]
    oed = design(
        m, parameters=[m.k], measurements=list(map(Measurement, quantities)), method=method
    )
    t = np.linspace(0, 8, 21)
    expected = gain(t, 0.5 / 3).sum() + 2 * ((0.5 * (1 - 0.5 * t) * np.exp(-0.5 * t)) ** 2).sum()
    assert (0, 0) not in oed.weight
    assert solve(m) == pytest.approx(1 / expected, rel=1e-5)


def test_a_second_derivative_and_a_free_duration():
    m = pyo.ConcreteModel()
    m.t, m.w = ContinuousSet(bounds=(0, 1)), pyo.Param(initialize=2, mutable=True)
    m.x, m.end = pyo.Var(m.t, initialize=0), pyo.Var(bounds=(0.1, 1), initialize=0.5)
    m.v, m.a = DerivativeVar(m.x), DerivativeVar(m.x, wrt=(m.t, m.t))
    m.x[0].fix(1)
    m.v[0].fix(0)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.a[t] == -((m.w * m.end) ** 2) * m.x[t])
    design(m, parameters=[m.w], measurements=[Measurement(m.x, at=1)])
    assert solve(m) == pytest.approx((2 * math.sin(2)) ** -2, rel=1e-6)


def test_sigma_depends_on_the_state():
    m = decay()
    measured = [Measurement(m.x, lambda y: 0.01 + 0.1 * y, max_samples=1)]
    oed = design(m, parameters=[m.k], measurements=measured, intervals=16)
    t = np.linspace(0, 8, 17)
    gains = gain(t) / (0.01 + 0.1 * np.exp(-0.5 * t)) ** 2
    assert solve(m) == pytest.approx(1 / gains.max(), rel=1e-5)
    assert chosen(oed) == {t[gains.argmax()]: 1}


def test_correlated_errors():
    m = polynomial(1)
    both = Measurement([m.y[0], m.y[1]], [0.1, 0.3], correlation=0.6)
    errors = np.array([[0.01, 0.018], [0.018, 0.09]])
    rows = vandermonde([0, 1], 1)
    expected = rows.T @ np.linalg.solve(errors, rows)
    assert design(m, parameters=[m.a], measurements=[both]).information() == pytest.approx(expected)


def test_continuous_measurement_picks_the_best_window():
    m = decay()
    measured = [Measurement(m.x, continuous=True, max_samples=2)]
    oed = design(m, parameters=[m.k], measurements=measured, intervals=160)

    def total(a, b):
        return sum(s * np.exp(-t) * (t * t + 2 * t + 2) / 4 for s, t in ((1, a), (-1, b)))

    assert oed.information()[0, 0] == pytest.approx(total(0, 8), rel=1e-4)
    best = minimize_scalar(lambda a: -total(a, a + 2), bounds=(0, 4))
    assert solve(m) == pytest.approx(-1 / best.fun, rel=1e-3)
    assert oed.round().loss < 1e-3
    assert sum(row["duration"] for row in oed.plan()) == pytest.approx(2)


def test_limits_per_time_and_on_cost():
    m, t = decay(), np.arange(9.0)
    measured = [Measurement(m.x, 0.1, cost=3, name="good"), Measurement(m.x, 0.2, cost=0.5)]
    oed = design(
        m, parameters=[m.k], measurements=measured, intervals=8, max_per_time=1, budget=7.2
    )
    relaxed, rounding = solve(m), oed.round()
    kinds = np.indices([3] * 9).reshape(9, -1).T
    affordable = np.array([0, 3, 0.5])[kinds].sum(axis=1) <= 7.2
    best = (np.array([0, 100, 25])[kinds] @ gain(t))[affordable].max()
    assert relaxed < 1 / best <= rounding.rounded * (1 + 1e-6) < 1.1 / best
    assert pyo.value(oed.cost) <= 7.2
    assert all(oed.weight[0, k].value + oed.weight[1, k].value in (0, 1) for k in t)


def test_rounding_respects_replicates_and_the_users_own_limits():
    m = polynomial()
    measured = [Measurement(m.y, max_samples=7, replicates=5)]
    oed = design(m, parameters=[m.a], measurements=measured)
    m.symmetry = pyo.Constraint(expr=oed.weight[0, -1] == oed.weight[0, 1])
    solve(m)
    assert oed.round().rounded == pytest.approx((1 / 3 + 1 / 4 + 7 / 12) / 3)
    assert chosen(oed) == {-1: 2, 0: 3, 1: 2}


@pytest.mark.parametrize("relative", [True, False])
def test_priors_add_up(relative):
    options = {"relative": relative, "intervals": 8}
    first, m = decay(), decay()
    design(first, parameters=[first.k], measurements=[Measurement(first.x, at=2)], **options)
    measured = [Measurement(m.x, at=1)]
    design(m, parameters=[m.k], measurements=measured, prior=[first.oed, [[0.3]]], **options)
    expected = 1 / ((gain(1) + gain(2)) / (1 if relative else 0.25) + 0.3)
    assert [solve(m), m.oed.covariance()[0, 0]] == pytest.approx([expected] * 2)


@pytest.mark.parametrize("criterion", ["A", "D", "E", "M"])
def test_a_constraint_on_the_parameters(criterion):
    m = polynomial()
    m.total = pyo.Constraint(expr=sum(m.a.values()) == 3)
    oed = design(m, parameters=[m.a], measurements=[Measurement(m.y)], criterion=criterion)
    ones, rows = np.ones((3, 1)), vandermonde()
    expected = np.linalg.inv(np.block([[rows.T @ rows, ones], [ones.T, 0]]))[:3, :3]
    values, variances = np.linalg.eigvalsh(expected), expected.diagonal()
    sizes = {
        "A": variances.mean(),
        "D": values[1:].prod() ** 0.5,
        "E": values[2],
        "M": max(variances),
    }
    assert oed.covariance() == pytest.approx(expected)
    assert solve(m) == pytest.approx(sizes[criterion])


@METHODS
def test_a_known_final_state_constrains_the_estimate(method):
    m = decay(0.25)
    m.known = pyo.Constraint(expr=m.x[8] == math.exp(-2))
    options = {"constraints": [m.known], "method": method}
    oed = design(m, parameters=[m.k, m.x[0]], measurements=[Measurement(m.x, at=4)], **options)
    expected = math.e**2 * np.array([[1, 2], [2, 4]])
    assert oed.covariance() == pytest.approx(expected, rel=1e-5)
    assert pyo.value(oed.criterion) == pytest.approx(expected.trace() / 2, rel=1e-5)


def test_a_kpi_is_best_predicted_by_the_elfving_design():
    m = polynomial(1)
    measured = [Measurement(m.y, max_samples=1)]
    oed = design(m, parameters=[m.a], measurements=measured, kpi=m.a[0] + 3 * m.a[1])
    assert solve(m) == pytest.approx(9, rel=1e-5)
    assert chosen(oed) == {-1: 0.333, 1: 0.667}


def test_a_kpi_of_the_state():
    m = decay()
    design(m, parameters=[m.k], measurements=[Measurement(m.x, max_samples=1)], kpi=m.x[8] ** 2)
    assert solve(m) == pytest.approx((8 * math.exp(-8)) ** 2 / gain(2), rel=1e-5)


@METHODS
@pytest.mark.parametrize(("robust", "combine"), [("average", np.mean), ("worst", np.max)])
def test_robust_designs(method, robust, combine):
    m = decay(1)
    m.speed = pyo.Var(bounds=(0.01, 1), initialize=0.5)
    m.law.deactivate()
    m.paced = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.speed * m.k * m.x[t])
    options = {"scenarios": [{"k": 0.5}, [2.0]], "robust": robust, "method": method}
    oed = design(m, parameters=[m.k], measurements=[Measurement(m.x, at=8)], **options)
    best = minimize_scalar(lambda t: combine([1 / gain(t, 0.5), 1 / gain(t, 2)]), bounds=(0.1, 4))
    assert solve(m) == pytest.approx(best.fun, rel=1e-4)
    assert 8 * m.speed.value == pytest.approx(best.x, rel=1e-3)
    assert oed.covariance(scenario=1)[0, 0] == pytest.approx(1 / gain(best.x, 2), rel=1e-3)


def test_experiments_and_scenarios_together_survive_a_pickle():
    found = example("lotka")
    options = {"intervals": 8, "experiments": 2, "scenarios": [[0.8, 1.1], [1.2, 0.9]]}
    found["pose"](m := found["lotka"](), **options)
    best, twin = solve(m, "procopt_sqp"), m.clone()
    variances = [twin.oed.covariance(scenario=k).trace() / 2 for k in range(2)]
    assert np.mean(variances) == pytest.approx(best)
    assert solve(twin, "procopt_sqp") == pytest.approx(best, rel=1e-5)
    plain = pyo.ConcreteModel()
    plain.a = pyo.Param(initialize=2, mutable=True)
    design(plain, parameters=[plain.a], measurements=[Measurement(plain.a**2)], criterion="E")
    assert pickle.loads(pickle.dumps(plain)).oed.covariance()[0, 0] == pytest.approx(1 / 64)


def test_the_fisher_criterion():
    m = decay()
    measured = [Measurement(m.x, max_samples=1)]
    oed = design(m, parameters=[m.k], measurements=measured, criterion="Fisher", intervals=8)
    assert pyo.value(oed.criterion) == pytest.approx(1 / math.e)
    assert solve(m) == pytest.approx(math.exp(-gain(2) / gain(np.arange(9)).sum()))


@pytest.mark.parametrize(
    "options",
    [
        {"transform": "none"},
        {"transform": "inverse-square"},
        {"coupling": "information"},
        {"coupling": "covariance"},
        {"coupling": "information", "telescope": True, "transform": "none"},
        {"coupling": "covariance", "telescope": True, "transform": "none"},
    ],
    ids=str,
)
def test_modifications_keep_the_optimum(options):
    m = decay()
    measured = [Measurement(m.x, 0.1, max_samples=2)]
    design(m, parameters=[m.k], measurements=measured, prior=[[5]], intervals=8, **options)
    assert solve(m) == pytest.approx(1 / (5 + 100 * (gain(2) + gain(3))), rel=1e-5)


def test_penalties():
    m = decay()
    options = {"parameters": [m.k], "measurements": [Measurement(m.x, at=2, replicates=100)]}
    design(m, sample_penalty=0.01, **options)
    solve(m)
    assert m.oed.weight[0, 2].value == pytest.approx(10 * math.e, rel=1e-5)
    m = pyo.ConcreteModel()
    m.a, m.x = pyo.Param(initialize=1, mutable=True), pyo.Var(bounds=(0, 10), initialize=1)
    design(m, parameters=[m.a], measurements=[Measurement(m.a * m.x)], control_penalty=0.25)
    solve(m)
    assert m.x.value == pytest.approx(2)


def test_collocation_gives_a_plain_model(tmp_path):
    found = example("lotka")
    found["pose"](m := found["lotka"](), method="collocation", intervals=4, criterion="E")
    m.write(str(tmp_path / "design.nl"))
    assert (tmp_path / "design.nl").stat().st_size


def test_initialize_follows_new_decisions_and_parameters():
    found = example("lotka")
    found["pose"](m := found["lotka"](), intervals=8)
    m.alpha = 1.3
    m.u[:].set_value(0.1)
    m.oed.initialize()
    fresh = found["lotka"]()
    fresh.alpha = 1.3
    fresh.u[:].set_value(0.1)
    found["pose"](fresh, intervals=8)
    assert pyo.value(m.oed.criterion) == pytest.approx(pyo.value(fresh.oed.criterion))


def test_the_start_may_violate_bounds():
    m = decay()
    m.x.setlb(0.5)
    oed = design(m, parameters=[m.k], measurements=[Measurement(m.x, at=4)])
    assert oed.information()[0, 0] == pytest.approx(gain(4))


@pytest.mark.parametrize("solver", ["procopt_ip", "procopt_sqp"])
def test_a_singular_start_is_regularised(caplog, solver):
    m = decay()
    m.x[0].unfix()
    m.x[0].bounds, m.x[0].value = (0, 2), 0
    oed = design(m, parameters=[m.k], controls=[m.x[0]], measurements=[Measurement(m.x, at=2)])
    assert "singular" in caplog.text
    assert solve(m, solver) == pytest.approx(0.25 / gain(2), rel=1e-6)
    assert "regularised" in oed.summary()
    assert "inf" in oed.summary()


def test_a_zero_nominal_value(caplog):
    m = polynomial(1)
    m.a[0].fix(0)
    m.a[1].fix(2)
    oed = design(m, parameters=[m.a], measurements=[Measurement(m.y)])
    assert oed.covariance() == pytest.approx(np.diag([1 / 9, 1 / 3.75 / 4]))
    assert "a[0]: the nominal value is 0" in caplog.text


def test_an_objective_is_set_aside(caplog):
    m = decay()
    m.area = Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t])
    m.profit = pyo.Objective(expr=m.area)
    before = snapshot(m)
    options = {"parameters": [m.k], "measurements": [Measurement(m.x, at=2)]}
    twin = pyo.TransformationFactory("procopt.oed").create_using(m, **options)
    assert snapshot(m) == before
    assert solve(twin) == pytest.approx(1 / gain(2))
    assert "profit" in caplog.text


def test_results_for_people(tmp_path):
    pytest.importorskip("matplotlib").use("Agg")
    m = decay()
    measured = [Measurement(m.x, 0.1, max_samples=2, name="=cmd")]
    oed = design(m, parameters=[m.k, m.x[0]], measurements=measured, intervals=8, criterion="D")
    solve(m)
    oed.round()
    oed.plan().to_csv(tmp_path / "plan.csv")
    with open(tmp_path / "plan.csv", encoding="utf-8") as file:
        rows = [(row["time"], row["measurement"], row["weight"]) for row in csv.DictReader(file)]
    assert [(float(t), name, float(w)) for t, name, w in rows] == [(0, "'=cmd", 1), (2, "'=cmd", 1)]
    assert "x[0]" in oed.summary()
    assert "10 %" in oed.summary()
    assert oed.plot().axes[0].collections[0].get_offsets()[:, 0].tolist() == [0, 2]
    outline = oed.plot_ellipses(1 - math.exp(-0.5)).axes[0].patches[-1].get_xy()
    assert outline[:, 1].max() == pytest.approx(1.1, abs=1e-4)
    steady = polynomial()
    assert design(steady, parameters=[steady.a], measurements=[Measurement(steady.y)]).plot().axes


@METHODS
def test_the_plot_shows_the_controls_of_the_design(method):
    pytest.importorskip("matplotlib").use("Agg")
    m = decay()
    m.u = pyo.Var(m.t, initialize=lambda m, t: 1 + t)
    options = {"parameters": [m.k], "controls": [m.u], "intervals": 4, "method": method}
    oed = design(m, measurements=[Measurement(lambda m, t: m.u[t] * m.x[t])], **options)
    drawn = np.interp([1, 3, 5, 7], *oed.plot().axes[-1].lines[0].get_data())
    assert drawn == pytest.approx([3, 5, 7, 9])
    assert oed.settings() == {"u[:]": pytest.approx({0: 3, 2: 5, 4: 7, 6: 9})}


def test_a_fixed_control_is_noted():
    m = decay()
    oed = design(m, parameters=[m.k], controls=[m.x[0]], measurements=[Measurement(m.x)])
    assert oed.notes == ["x[0]: in controls but fixed, and so not chosen; unfix it"]


def test_scenarios_from_a_data_frame():
    m, rates = decay(), pytest.importorskip("pandas").DataFrame({"k": [0.25, 1]})
    oed = design(m, parameters=[m.k], measurements=[Measurement(m.x, at=2)], scenarios=rates)
    mean = (1 / gain(2, 0.25) + 1 / gain(2, 1)) / 2
    assert pyo.value(oed.criterion) == pytest.approx(mean, rel=1e-5)


def product():
    m = decay()
    m.b, m.idle = (pyo.Param(initialize=2, mutable=True) for _ in range(2))
    m.constant = pyo.Param(initialize=1)
    m.z, m.u = pyo.Var(m.t), pyo.Var(m.t, bounds=(1, 2), initialize=1)
    m.signal = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == m.k * m.b**2 * m.u[t])
    m.area = Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t])
    return m


REFUSALS = {
    r"cannot separate k, b: changing k by \+1 % and b by -0.5 %.*Leave 1": lambda m: {
        "parameters": [m.k, m.b],
        "measurements": [Measurement(m.z)],
    },
    "no measurement depends on idle": lambda m: {"parameters": [m.k, m.idle]},
    "x: sigma=0 must be a positive": lambda m: {"measurements": [Measurement(m.x, 0)]},
    "x: sigma=nan": lambda m: {"measurements": [Measurement(m.x, math.nan)]},
    r"x: sigma is 0(.0)? at 0": lambda m: {"measurements": [Measurement(m.x, lambda y: 1 - y)]},
    "x: sigma is -1.0 at": lambda m: {"measurements": [Measurement(m.x, lambda y: -1.0)]},
    "x: at: 9.0 is outside the horizon": lambda m: {"measurements": [Measurement(m.x, at=[9])]},
    "repeats a time": lambda m: {"measurements": [Measurement(m.x, at=[1, 1])]},
    "x, z: correlation": lambda m: {"measurements": [Measurement([m.x, m.z], correlation=1)]},
    "sigma has 3 entries": lambda m: {"measurements": [Measurement([m.x, m.z], [1, 2, 3])]},
    "x is not a Measurement": lambda m: {"measurements": [m.x]},
    "law cannot be measured": lambda m: {"measurements": [Measurement(m.law)]},
    "another model": lambda m: {"measurements": [Measurement(decay().x[0])]},
    "nothing is measured": lambda m: {"measurements": None},
    "constant is not a Var or a mutable Param": lambda m: {"parameters": [m.constant]},
    "there are no parameters": lambda m: {"parameters": []},
    "belongs to a later time": lambda m: {"parameters": [m.x]},
    "k is outside the model": lambda m: {"parameters": [decay().k]},
    "no equation determines": lambda m: {"controls": []},
    "criterion='Z' is unknown": lambda m: {"criterion": "Z"},
    "did you mean criterion": lambda m: {"criterium": "A"},
    "ncp needs method": lambda m: {"ncp": 2},
    "1 by 1 information matrix": lambda m: {"prior": [[-1]]},
    "kpi has to depend on the parameters": lambda m: {"kpi": m.b * 2},
    "sensitivity of an Integral": lambda m: {"kpi": m.area},
    "scenarios: b is not among": lambda m: {"scenarios": [{"b": 1}]},
    "experiments: q is not": lambda m: {"experiments": [{}, {"q": 1}]},
    "give a prior": lambda m: {"coupling": "covariance"},
    "no measurement has a cost": lambda m: {"budget": 3},
    "budget=-1": lambda m: {"budget": -1},
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals_leave_the_model_as_it_was(message):
    m = product()
    before = snapshot(m)
    usual = {"parameters": [m.k], "controls": [m.u], "measurements": [Measurement(m.x)]}
    with pytest.raises(ValueError, match=message):
        design(m, **usual | REFUSALS[message](m))
    assert snapshot(m) == before
    design(m, **usual)


def test_roles_that_the_equations_leave_open_are_asked_for():
    m = pyo.ConcreteModel()
    m.a = pyo.Param(initialize=2, mutable=True)
    m.k, m.T, m.y = pyo.Var(initialize=1), pyo.Var(bounds=(1, 2), initialize=1), pyo.Var()
    m.rate, m.law = pyo.Constraint(expr=m.k == m.a * m.T), pyo.Constraint(expr=m.y == m.k * m.T)
    options = {"parameters": [m.a], "measurements": [Measurement(m.y)]}
    with pytest.raises(ValueError, match="leave 1 of T, k open; list"):
        design(m, **options)
    m.wish = pyo.Constraint(expr=m.y == 5)
    with pytest.raises(ValueError, match=r"wish.*more equations"):
        design(m, controls=[m.T], **options)
    m.wish.deactivate()
    design(m, controls=[m.T], **options)
    assert solve(m) == pytest.approx(1 / 64)


def test_too_few_samples_cannot_be_rounded():
    m = polynomial()
    oed = design(m, parameters=[m.a], measurements=[Measurement(m.y, max_samples=2)])
    solve(m)
    with pytest.raises(ValueError, match=r"not identifiable from the 2 whole.*Raise max_samples"):
        oed.round()
    assert not any(w.fixed for w in oed.weight.values())
