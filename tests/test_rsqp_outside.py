"""Outside models: the tailored column, and units that misbehave."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_procopt

approx = pytest.approx
START = np.array([3.0, 1.0])


@pytest.fixture(scope="module")
def example():
    path = Path(__file__).parents[1] / "examples" / "rsqp_outside_column.py"
    return SimpleNamespace(**runpy.run_path(str(path)))


class Root:
    """The state is the square root of the decision."""

    def residuals(self, decisions, states):
        return states**2 - decisions

    def newton_step(self, decisions, states):
        self.at = states.copy()
        return (decisions - states**2) / (2 * states)

    def sensitivities(self, decisions, states):
        assert (self.at == states).all()
        return [0.5 / states]


def model_of(unit):
    """Its optimum is at u = 4, s = 2."""
    m = pyo.ConcreteModel()
    m.u, m.s = pyo.Var(initialize=3.5), pyo.Var(initialize=1.5)
    m.unit = pyomo_procopt.outside_model(unit, [m.u], [m.s])
    m.cost = pyo.Objective(expr=m.u - 4 * m.s)
    return m


def solve(m, solver="procopt_rsqp", **options):
    return pyo.SolverFactory(solver).solve(m, options=options)


@pytest.mark.parametrize("basis", ["coordinate", "orthogonal"])
@pytest.mark.parametrize("cold", [False, True])
def test_the_column_costs_few_newton_steps_and_matches_its_pyomo_twin(example, cold, basis):
    simulator, column = example.Column(), example.Column()
    profile = simulator.simulate(START)
    m = example.tailored(column, START, column.flat_profile(START) if cold else profile)
    twin = example.written_in_pyomo(START, profile)
    pyo.assert_optimal_termination(solve(m, basis=basis))
    pyo.assert_optimal_termination(solve(twin, "procopt_ip"))
    assert m.cost() == approx(twin.cost(), rel=1e-7)
    assert m.state.extract_values() == approx(twin.state.extract_values(), abs=1e-4)
    assert column.newton_steps <= 3 * simulator.newton_steps
    ours, theirs = (pyomo_procopt.sensitivity(one, one.steam_price) for one in (m, twin))
    assert ours.derivative(m.pressure) == approx(theirs.derivative(twin.pressure), rel=1e-4)


@pytest.mark.parametrize("solver", ["procopt_rsqp", "procopt_ip", "procopt_sqp"])
def test_every_main_solver_takes_an_outside_model(solver):
    m = model_of(Root())
    pyo.assert_optimal_termination(solve(m, solver))
    assert (m.u.value, m.s.value) == approx((4, 2), abs=1e-5)


def test_a_simulation_and_a_clone():
    m = model_of(Root()).clone()
    m.u.fix(9)
    pyo.assert_optimal_termination(solve(m))
    assert m.s.value == approx(3)


def test_two_units_in_a_row():
    m = model_of(Root())
    m.t = pyo.Var(initialize=1)
    m.second = pyomo_procopt.outside_model(Root(), m.s, m.t)
    m.cost.set_value(m.u - 32 * m.t)
    pyo.assert_optimal_termination(solve(m))
    assert m.u.value == approx(16)


@pytest.mark.parametrize("method", ["residuals", "newton_step", "sensitivities"])
@pytest.mark.parametrize("fault", ["raises", "NaN"])
def test_a_failure_at_a_trial_point_shortens_the_step(method, fault):
    unit, failures = Root(), []
    sound = getattr(unit, method)

    def fragile(decisions, states):
        if decisions[0] < 4.2:
            return sound(decisions, states)
        failures.append(decisions[0])
        if fault == "raises":
            raise RuntimeError("no convergence")
        return np.nan * np.array(sound(decisions, states))

    setattr(unit, method, fragile)
    m = model_of(unit)
    pyo.assert_optimal_termination(solve(m))
    assert failures
    assert m.u.value == approx(4)


@pytest.mark.parametrize("method", ["residuals", "newton_step", "sensitivities"])
def test_a_failure_at_the_start_is_reported(method):
    unit = Root()
    setattr(unit, method, lambda decisions, states: {}["missing"])
    message = solve(model_of(unit)).solver.message
    assert f"Root.{method} raised KeyError" in message


@pytest.mark.parametrize(
    ("method", "returned", "words"),
    [
        ("residuals", [1.0, 2.0], r"Root.residuals returned shape \(2,\).*\(1,\)"),
        ("newton_step", None, "Root.newton_step returned a NoneType"),
        ("sensitivities", [1.0], r"Root.sensitivities returned shape \(1,\).*\(1, 1\)"),
    ],
)
def test_a_wrong_shape_is_named(method, returned, words):
    unit = Root()
    setattr(unit, method, lambda decisions, states: returned)
    m = model_of(unit)
    with pytest.raises(TypeError, match=words):
        solve(m)
    assert m.u.value == 3.5


def test_bad_declarations_are_named():
    m = model_of(Root())
    with pytest.raises(TypeError, match="no method residuals"):
        pyomo_procopt.outside_model(object(), [m.u], [m.s])
    with pytest.raises(ValueError, match="u is listed twice"):
        pyomo_procopt.outside_model(Root(), [m.u], [m.u])
    with pytest.raises(ValueError, match="cost is not a variable"):
        pyomo_procopt.outside_model(Root(), [m.cost], [m.s])
    with pytest.raises(ValueError, match="at least one state"):
        pyomo_procopt.outside_model(Root(), [m.u], [])


def test_a_class_in_place_of_an_instance_is_named():
    with pytest.raises(TypeError, match=r"Root is a class.*Root\(\)"):
        model_of(Root)


@pytest.mark.parametrize("factor", [0.5, 1.05])
@pytest.mark.parametrize("name", ["procopt_rsqp", "procopt_ip", "procopt_sqp"])
def test_wrong_sensitivities_give_no_optimum(factor, name):
    unit = Root()
    unit.sensitivities = lambda decisions, states: [factor * 0.5 / states]
    results = pyo.SolverFactory(name).solve(model_of(unit))
    assert not pyo.check_optimal_termination(results)
    assert "Root.sensitivities contradicts the residuals in the column of u" in str(
        results.solver.message
    )


def test_a_newton_step_of_the_wrong_sign_is_named():
    unit = Root()
    unit.newton_step = lambda decisions, states: -Root.newton_step(unit, decisions, states)
    assert "Root.newton_step does not" in solve(model_of(unit), max_iter=20).solver.message


def test_noise_in_the_residuals_is_not_held_against_the_sensitivities():
    unit, rng = Root(), np.random.default_rng(0)
    unit.residuals = lambda decisions, states: states**2 - decisions + 1e-9 * rng.normal()
    pyo.assert_optimal_termination(solve(model_of(unit), tol=1e-6))


def test_a_wrong_column_for_a_parameter_gives_no_sensitivity():
    unit = Root()
    unit.sensitivities = lambda decisions, states: [-0.5 / states]
    m = model_of(unit)
    m.u.fix(4)
    pyo.assert_optimal_termination(solve(m))
    with pytest.raises(ValueError, match="contradicts the residuals in the column of u"):
        pyomo_procopt.sensitivity(m, m.u)
