"""Estimates against closed forms, SciPy's least squares, and their own scatter."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy import stats
from scipy.optimize import curve_fit

from pyomo_procopt import Measurement, estimate, simulate
from pyomo_procopt.design.components import Interpolated

TIMES = np.array([0, 0.5, 1, 1, 2, 3.3, 5, 8])


def tank(rate=1.0, start=1.0):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 8))
    m.k = pyo.Param(initialize=rate, mutable=True)
    m.x, m.u = pyo.Var(m.t, initialize=start), pyo.Var(m.t, initialize=0)
    m.dx = DerivativeVar(m.x)
    m.x[0].fix(start)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.k * m.x[t])
    return m


def course(t, rate=0.5, start=2.0):
    return start * np.exp(-rate * t)


def noisy(seed=0, sigma=0.05):
    return np.random.default_rng(seed).normal(course(TIMES), sigma)


def fit(m, data, sigma=0.05, **options):
    usual = {"parameters": [m.k, m.x[0]], "measurements": [Measurement(m.x, sigma)]}
    return estimate(m, data, **usual | {"controls": [m.u]} | options)


def line():
    m = pyo.ConcreteModel()
    m.a = pyo.Var([0, 1], initialize=1)
    m.x, m.y = pyo.Param(initialize=0, mutable=True), pyo.Var()
    m.law = pyo.Constraint(expr=m.y == m.a[0] + m.a[1] * m.x)
    return m


LINE = {"x": [0, 1, 2, 3, 3], "y": [1.1, 2.9, 5.2, 6.8, 7.1]}
ROWS = np.vander(LINE["x"], 2, increasing=True)


@pytest.mark.parametrize("size", [1, 1e-7, 1e7])
@pytest.mark.parametrize("known", [True, False])
def test_a_decay_with_gaps_and_repeats(size, known):
    values = noisy()
    values[4] = np.nan
    kept = ~np.isnan(values)
    best, covariance = curve_fit(
        course, TIMES[kept], values[kept], sigma=[0.05] * 7, absolute_sigma=known, xtol=1e-14
    )
    m, units = tank(start=size), np.array([1, size])
    data = {"t": TIMES[::-1], "x": size * values[::-1]}
    found = fit(m, data, 0.05 * size if known else None, atol=1e-10 * size)
    assert [m.k.value, m.x[0].value] == list(found.values.values())
    assert list(found.values.values()) == pytest.approx(best * units, rel=1e-6, abs=0)
    assert found.covariance() == pytest.approx(covariance * units * units[:, None], rel=1e-4, abs=0)
    reach = (stats.norm if known else stats.t(5)).ppf(0.95) * covariance[0, 0] ** 0.5
    assert found.intervals(0.9)["k"] == pytest.approx((best[0] - reach, best[0] + reach), rel=1e-4)
    assert (found.degrees_of_freedom, len(found.residuals), list(m.t)) == (5, 7, [0, 8])


def test_estimates_scatter_as_the_design_predicts():
    m, times, random = tank(0.5, 2), np.array([0, 1, 2, 4]), np.random.default_rng(0)
    measured = [Measurement(m.x, 0.02, at=times)]
    planned = pyo.TransformationFactory("procopt.oed").create_using(
        m, parameters=[m.k, m.x[0]], controls=[m.u], measurements=measured
    )
    predicted, count, errors, covered = planned.oed.covariance(relative=False), 200, [], 0
    for _ in range(count):
        found = fit(
            m, np.column_stack((times, random.normal(course(times), 0.02))), 0.02, load=False
        )
        errors.append(np.array(list(found.values.values())) - [0.5, 2])
        covered += (bounds := found.intervals(0.9)["k"])[0] < 0.5 < bounds[1]
    whitened = np.linalg.solve(np.linalg.cholesky(predicted), np.transpose(errors))
    assert whitened @ whitened.T / count == pytest.approx(np.eye(2), abs=3 * (2 / count) ** 0.5)
    assert covered / count == pytest.approx(0.9, abs=3 * (0.09 / count) ** 0.5)
    assert m.k.value == 0.5


@pytest.mark.parametrize("shape", ["constant", "linear"])
def test_experiments_under_their_own_conditions(shape):
    def stepped(t):
        if shape == "constant":
            return course(t, start=1) + (t > 2) * 2 * (1 - np.exp(-0.5 * (t - 2)))
        ramp = np.minimum(t, 2)
        return 2 * (t > 2) + np.exp(-0.5 * (t - ramp)) * (
            ramp - 2 + 3 * np.exp(-0.5 * ramp) - 2 * (t > 2)
        )

    m = tank()
    data = [{"t": TIMES, "x": course(TIMES)}, {"time": TIMES, "x": stepped(TIMES)}]
    conditions = [{"x[0]": 2, "u": 0}, {m.u: {0: 0, 2: 1}}]
    options = {"parameters": [m.k], "controls": None, "control_shape": shape}
    found = fit(m, data, conditions=conditions, **options)
    assert found.values["k"] == pytest.approx(0.5, rel=1e-6)
    assert found.chi_square < 1e-8
    assert (m.x[0].value, m.u[8].value) == (1, 0)


def test_columns_give_experiments_and_conditions():
    data = {"experiment": list("aabb"), "x[0]": [1, 1, 3, 3], "t": [1, 2, 1, 4]}
    data["x"] = course(np.array(data["t"]), start=np.array(data["x[0]"]))
    found = fit(m := tank(), data, parameters=[m.k])
    assert found.values["k"] == pytest.approx(0.5)
    assert [row["experiment"] for row in found.residuals] == [0, 0, 1, 1]


def test_the_data_start_an_unstable_system():
    m = pyo.ConcreteModel()
    m.t, m.p = ContinuousSet(bounds=(0, 1)), pyo.Var(initialize=3)
    m.x = pyo.Var(m.t, initialize=1)
    m.dx = DerivativeVar(m.x)
    m.x[0].fix(1)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.p * m.x[t] ** 2)
    t = np.linspace(0.05, 1, 20)
    data = {"t": t, "x": 1 / (1 - 0.5 * t)}
    found = estimate(m, data, parameters=[m.p], measurements=[Measurement(m.x, 0.01)])
    assert found.values["p"] == pytest.approx(0.5)
    assert not m.p.fixed


def test_a_discretised_model():
    m = tank()
    pyo.TransformationFactory("procopt.collocation").apply_to(m, nfe=16, controls=[m.u])
    found = fit(m, {"t": [0, 1, 4], "x": course(np.array([0, 1, 4]))})
    assert list(found.values.values()) == pytest.approx([0.5, 2], rel=1e-5)
    with pytest.raises(ValueError, match=r"t = 0\.7, which is no point"):
        fit(m, {"t": [0.7], "x": [1]})


def test_the_bounds_of_a_design_do_not_bias_the_fit():
    m = tank()
    m.x.setlb(0.5)
    m.limit = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 1.5)
    assert fit(m, {"t": TIMES, "x": course(TIMES)}).values == pytest.approx({"k": 0.5, "x[0]": 2})


def test_a_steady_state_with_a_row_for_each_experiment():
    m = line()
    found = estimate(m, LINE, parameters=[m.a], measurements=[Measurement(m.y, 0.2)])
    covariance = 0.04 * np.linalg.inv(ROWS.T @ ROWS)
    assert list(found.values.values()) == pytest.approx(np.linalg.lstsq(ROWS, LINE["y"])[0])
    assert found.covariance() == pytest.approx(covariance)
    assert found.correlation()[0, 1] == pytest.approx(-9 / math.sqrt(5 * 23))
    low, high = found.intervals(joint=True)["a[0]"]
    assert high - low == pytest.approx(2 * (stats.chi2.ppf(0.95, 2) * covariance[0, 0]) ** 0.5)
    assert "a[1]" in str(found)
    pytest.importorskip("matplotlib").use("Agg")
    assert found.plot_ellipses().axes[0].get_xlabel() == "a[0]"


def test_constraints_and_bounds_on_the_parameters():
    m = line()
    m.total = pyo.Constraint(expr=m.a[0] + m.a[1] == 2.5)
    options = {"parameters": [m.a], "measurements": [Measurement(m.y)], "load": False}
    found, shifted = estimate(m, LINE, **options), ROWS[:, 1] - 1
    slope = shifted @ (np.array(LINE["y"]) - 2.5) / (shifted @ shifted)
    assert found.values["a[1]"] == pytest.approx(slope)
    assert found.covariance() == pytest.approx(np.array([[1, -1], [-1, 1]]) / (shifted @ shifted))
    m.total.set_value(m.a[1] <= 1.5)
    m.a[0].setub(1)
    found = estimate(m, LINE, **options)
    assert found.values == pytest.approx({"a[0]": 1, "a[1]": 1.5})
    assert "limit of a[0], total" in found.notes[-1]


def test_an_estimate_is_the_prior_of_the_next_fit_and_design():
    m = line()
    options = {"parameters": [m.a], "measurements": [Measurement(m.y, 0.2)]}
    whole = estimate(m, LINE, **options)
    first = estimate(m, {name: own[:2] for name, own in LINE.items()}, **options)
    both = estimate(m, {name: own[2:] for name, own in LINE.items()}, prior=first, **options)
    assert both.values == pytest.approx(whole.values)
    assert both.covariance() == pytest.approx(whole.covariance())
    pyo.TransformationFactory("procopt.oed").apply_to(m, prior=whole, **options)
    expected = 25 * (ROWS.T @ ROWS + np.diag([1, 0]))
    assert m.oed.information(relative=False) == pytest.approx(expected)


def test_correlated_errors_with_a_missing_value():
    m = pyo.ConcreteModel()
    m.a = pyo.Param(initialize=1, mutable=True)
    both = Measurement([m.a, 2 * m.a], [0.1, 0.2], correlation=0.5, name=["p", "q"])
    found = estimate(m, {"p": [1.1, 0.9], "q": [2.1, None]}, parameters=[m.a], measurements=[both])
    weights = np.linalg.inv([[0.01, 0.01, 0], [0.01, 0.04, 0], [0, 0, 0.01]]) @ [1, 2, 1]
    assert found.values["a"] == pytest.approx(weights @ [1.1, 2.1, 0.9] / (weights @ [1, 2, 1]))
    assert found.covariance()[0, 0] == pytest.approx(1 / (weights @ [1, 2, 1]))


def test_sigma_follows_the_fitted_values():
    values = noisy(sigma=0.01)
    found = fit(tank(), {"t": TIMES, "x": values}, lambda y: 0.01 + 0.02 * y)
    sigma = 0.01 + 0.02 * course(TIMES, *found.values.values())
    best, covariance = curve_fit(course, TIMES, values, sigma=sigma, absolute_sigma=True)
    assert list(found.values.values()) == pytest.approx(best, rel=1e-5)
    assert found.covariance() == pytest.approx(covariance, rel=1e-3)


def test_experiments_labelled_for_parmest():
    def labelled(x, y):
        m = line()
        m.x = x
        for name, entries in (
            ("unknown_parameters", [(m.a, 1)]),
            ("experiment_outputs", [(m.y, y)]),
        ):
            m.add_component(name, suffix := pyo.Suffix())
            suffix.update(entries)
        return m

    found = estimate([labelled(x, y) for x, y in zip(*LINE.values(), strict=True)])
    best, (square,), *_ = np.linalg.lstsq(ROWS, LINE["y"])
    assert list(found.values.values()) == pytest.approx(best)
    assert found.covariance() == pytest.approx(square / 3 * np.linalg.inv(ROWS.T @ ROWS))


def test_a_filled_in_plan_is_data(tmp_path):
    m = tank(0.5, 2)
    m.u.setlb(0)
    m.u.setub(1)
    measured = [Measurement(m.x, 0.05, max_samples=3)]
    options = {"parameters": [m.k, m.x[0]], "controls": [m.u], "measurements": measured}
    planned = pyo.TransformationFactory("procopt.oed").create_using(m, intervals=8, **options)
    pyo.SolverFactory("procopt_ip").solve(planned)
    planned.oed.round()
    planned.oed.plan().to_csv(path := tmp_path / "plan.csv")
    path.write_text(path.read_text().replace("expected", "value"))
    settings = planned.oed.settings()
    end = simulate(m, controls={m.u: settings["u[:]"]}, times=[8])[m.x][0]
    assert end == pytest.approx(planned.x[8].value)
    m.k = 0.9
    found = estimate(m, path, conditions=settings, **options)
    assert found.values == pytest.approx({"k": 0.5, "x[0]": 2}, rel=1e-5)
    assert found.covariance(relative=True) == pytest.approx(planned.oed.covariance(), rel=1e-4)


@pytest.mark.parametrize("form", ["linear", "discretised", "LAGRANGE-LEGENDRE"])
def test_settings_keep_the_shape_of_their_design(form):
    m, extra = tank(0.5, 2), {"control_shape": "linear"}
    if form == "discretised":
        pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    if form != "linear":
        extra = {} if form == "discretised" else {"method": "collocation", "scheme": form}
    options = {"parameters": [m.k], "controls": [m.u], "measurements": [Measurement(m.x)]}
    m.u.set_values({t: t for t in m.t})
    oed = pyo.TransformationFactory("procopt.oed").create_using(m, **options, **extra).oed
    rows = [(row["time"], row["expected"]) for row in oed.plan()]
    found = estimate(m, np.array(rows), conditions=oed.settings(), **options)
    assert found.values["k"] == pytest.approx(0.5, rel=1e-5)


def test_ramps_and_steps_together_need_a_shape():
    m = tank()
    m.v = pyo.Var(m.t)
    conditions = {"u": Interpolated({0: 0, 8: 1}), "v": {0: 0, 4: 1}}
    with pytest.raises(ValueError, match="choose one shape"):
        fit(m, {"t": TIMES, "x": course(TIMES)}, conditions=conditions)
    found = fit(
        m, {"t": TIMES, "x": course(TIMES)}, conditions=conditions, control_shape="constant"
    )
    assert found.values == pytest.approx({"k": 0.5, "x[0]": 2}, rel=1e-5)


def test_the_plan_of_a_steady_model_is_data():
    m = line()
    options = {"parameters": [m.a], "measurements": [Measurement(m.y)]}
    transformation = pyo.TransformationFactory("procopt.oed")
    oed = transformation.create_using(m, experiments=[{"x": 0}, {"x": 2}], **options).oed
    data = {name: [row[name] for row in oed.plan()] for name in next(iter(oed.plan()))}
    conditions = [oed.settings(0), oed.settings(1)]
    found = estimate(m, data | {"value": [3, 7]}, conditions=conditions, **options)
    assert found.values == pytest.approx({"a[0]": 3, "a[1]": 2})


def test_labels_keep_their_conditions_where_values_are_missing():
    labels, values = ["none", "lost", "b", "none", "-"], [None, None, 7, 3, None]
    options = {"parameters": [(m := line()).a], "measurements": [Measurement(m.y)]}
    conditions = [{"x": 0}, {"x": 1}, {"x": 2}]
    found = estimate(m, {"experiment": labels, "y": values}, conditions=conditions, **options)
    assert found.values == pytest.approx({"a[0]": 3, "a[1]": 2})


def test_a_temperature_is_not_taken_for_the_time():
    m = tank()
    m.T = pyo.Var(m.t)
    with pytest.raises(ValueError, match="the column T matches no measurement"):
        fit(m, {"T": [1, 2], "x": [1, 0.5]})


def test_pandas_series_as_data_and_as_a_profile():
    pandas, times = pytest.importorskip("pandas"), np.array([1.0, 3, 5])
    levels = course(times) + 2 * (1 - np.exp(-0.5 * (times - 2).clip(0)))
    data = pandas.Series(levels, pandas.Index(times, name="t"), name="x")
    found = fit(tank(), data, conditions={"u": pandas.Series({0: 0, 2: 1})})
    assert found.values == pytest.approx({"k": 0.5, "x[0]": 2}, rel=1e-5)


def test_a_limit_keeps_the_best_point_out_of_the_model(caplog):
    m = tank(rate=3)
    found = fit(m, {"t": TIMES, "x": noisy()}, options={"max_iter": 1})
    assert (found.converged, m.k.value) == (False, 3)
    assert "iteration limit" in caplog.text


def test_a_poor_fit_is_noted():
    assert "too large for the sigmas" in fit(tank(), {"t": TIMES, "x": noisy()}, 0.001).notes[0]


@pytest.mark.parametrize(
    ("message", "data", "options"),
    [
        ("cannot separate k, x", {"t": [2, 2], "x": [1, 1.1]}, {}),
        (r"column xx matches no measurement \(did you mean x", {"t": [1], "xx": [1]}, {}),
        ("row 1: t = 9 is outside the horizon", {"t": [1, 9], "x": [1, 1]}, {}),
        ("row 0: t is missing", {"t": [None], "x": [1]}, {}),
        ("row 1: experiment is missing", {"t": [1, 2], "x": [1, 1], "experiment": ["a", ""]}, {}),
        ("column u .* move it to conditions", {"t": [1], "x": [1], "u": [1]}, {}),
        ("plan without results", {"t": [1], "measurement": ["x"], "expected": [1]}, {}),
        ("determines u.* in conditions", {"t": [1], "x": [1]}, {"controls": []}),
        ("no column t or time", {"x": [1]}, {}),
        ("no value for x", {"t": [1], "x": [np.nan]}, {}),
        ("differ in length", {"t": [1, 2], "x": [1]}, {}),
        ("no finite number", {"t": [1], "x": [np.inf]}, {}),
        ("array with the columns t, x", np.ones((3, 3)), {}),
        ("there are no data", None, {}),
        ("cannot be read", "absent.csv", {}),
        ("conditions has 2", {"t": [1], "x": [1]}, {"conditions": [{}, {}]}),
        ("conditions: v is not", {"t": [1], "x": [1]}, {"conditions": {"v": 1}}),
        ("conditions: k is a parameter", {"t": [1], "x": [1]}, {"conditions": {"k": 1}}),
        ("no value at 0", {"t": [1], "x": [1]}, {"conditions": {"u": {1: 1}}}),
        ("too few data", {"t": [1, 2], "x": [1, 0.5]}, {"sigma": None}),
        ("x: sigma is -", {"t": [1, 2], "x": [1, 0.5]}, {"sigma": lambda y: -y}),
    ],
)
def test_refusals_leave_the_model_as_it_was(message, data, options):
    m = tank()
    with pytest.raises(ValueError, match=message):
        fit(m, data, **options)
    assert (m.k.value, m.x[0].value, list(m.t), len(m.x)) == (1, 1, [0, 8], 2)
    assert [c.name for c in m.component_objects()] == ["t", "k", "x", "u", "dx", "law"]
