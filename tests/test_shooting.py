"""``procopt.multiple_shooting`` on problems whose answers are known."""

import gc
import io
import logging
import math
import weakref
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.core.staleflag import StaleFlagManager
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

from pyomo_procopt import simulate, trajectory
from pyomo_procopt.dynamic.analysis import analyse
from pyomo_procopt.dynamic.dae import Equation, State
from pyomo_procopt.dynamic.shooting.options import Options
from pyomo_procopt.dynamic.shooting.transform import shoot
from pyomo_procopt.model.problem import ModelProblem

SHOOTING = pyo.TransformationFactory("procopt.multiple_shooting")


@pytest.fixture(params=["procopt_ip", "procopt_sqp"])
def name(request):
    return request.param


def solve(m, name="procopt_ip", **options):
    results = pyo.SolverFactory(name).solve(m, options=options)
    assert pyo.check_optimal_termination(results), results.solver.message
    return results


def listing(m):
    StaleFlagManager.mark_all_as_stale()
    m.pprint(ostream=(text := io.StringIO()))
    return text.getvalue()


def scalar(rate, cost=None, start=1.0, horizon=(0, 1)):
    """dx/dt = rate(m, t), and the integral of cost(m, t) to minimise."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=horizon)
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t, initialize=0)
    m.k = pyo.Param(initialize=1.0, mutable=True)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == rate(m, t))
    if start is not None:
        m.x[horizon[0]].fix(start)
    m.total = Integral(m.t, rule=cost or (lambda m, t: m.x[t] ** 2 + m.u[t] ** 2))
    m.cost = pyo.Objective(expr=m.total)
    return m


def regulator(**keywords):
    return scalar(lambda m, t: m.k * m.u[t], **keywords)


def riccati(count, k=1.0):
    """The regulator's least cost with `count` constant controls, from its discrete recursion."""
    h, p = 1 / count, 0.0
    for _ in range(count):
        cross, square = k * h**2 / 2 + p * k * h, h + k**2 * h**3 / 3 + p * (k * h) ** 2
        p = h + p - cross**2 / square
    return p


@pytest.mark.parametrize(
    "grids",
    [
        {"intervals": 8},
        {"intervals": 1, "control_intervals": 8},
        {"intervals": 3, "control_intervals": 8, "path_intervals": 5},
        {"intervals": 24, "control_intervals": 8},
        {"intervals": [0.3, 0.55], "control_intervals": np.arange(9) / 8, "threads": 2},
    ],
)
def test_only_the_control_grid_decides_the_answer(name, grids):
    m = regulator()
    SHOOTING.apply_to(m, controls=[m.u], **grids)
    solve(m, name, tol=1e-11)
    assert pyo.value(m.cost) == pytest.approx(riccati(8), rel=1e-9)
    assert m.u[0].value == pytest.approx(m.u[0.125].value)
    for t in m.t:
        assert m.dx[t].value == pytest.approx(m.u[t].value, abs=1e-8)
        assert m.u[t].value == pytest.approx(m.u[max(math.ceil(8 * t), 1) / 8].value, abs=1e-8)


def test_linear_controls_converge_with_order_four():
    errors = []
    for count in (3, 6):
        m = regulator()
        SHOOTING.apply_to(
            m, controls=[m.u], intervals=2, control_intervals=count, control_shape="linear"
        )
        solve(m)
        errors.append(pyo.value(m.cost) - math.tanh(1))
    assert math.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.2)
    assert trajectory(m.u)(0.4) == pytest.approx(-math.sinh(0.6) / math.cosh(1), abs=2e-3)


def car():
    """The least time over a distance of 1, from rest to rest, is 2."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.tf = pyo.Var(bounds=(0.1, 10), initialize=3)
    m.x, m.v, m.u = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t, bounds=(-1, 1), initialize=0.1)
    m.dx, m.dv = DerivativeVar(m.x), DerivativeVar(m.v)
    m.move = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.tf * m.v[t])
    m.push = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] / m.tf == m.u[t])
    m.ends = pyo.ConstraintList(rule=[m.x[0] == 0, m.v[0] == 0, m.x[1] == 1])
    m.v[1].fix(0)
    m.cost = pyo.Objective(expr=m.tf)
    return m


def test_a_free_final_time_and_trajectories(name):
    m = car()
    SHOOTING.apply_to(m, controls=[m.u], intervals=4)
    solve(m, name)
    assert m.tf.value == pytest.approx(2, abs=1e-6)
    times = np.array([0, 0.1, 0.5, 0.51, 0.9])
    assert trajectory(m.v)(times) == pytest.approx(1 - abs(2 * times - 1), abs=1e-6)
    assert trajectory(m.x)(0.37) == pytest.approx(0.74**2 / 2, abs=1e-6)
    assert trajectory(m.u)(times) == pytest.approx([1, 1, 1, -1, -1], abs=1e-6)
    assert trajectory(m.dv)(times) == pytest.approx([2, 2, 2, -2, -2], abs=1e-6)


def test_a_path_constraint_holds_on_its_own_grid(name):
    """One control value, and x = u (t - t^2) peaks between the nodes."""
    peaks = []
    for path in (None, 4):
        m = scalar(lambda m, t: m.u[t] * (1 - 2 * t), lambda m, t: (m.u[t] - 8) ** 2, 0.0)
        m.limit = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] ** 3 + m.x[t] <= 2)
        SHOOTING.apply_to(m, controls=[m.u], intervals=1, path_intervals=path)
        solve(m, name)
        peaks.append(trajectory(m.x)(0.5))
    assert peaks == pytest.approx([2, 1], abs=1e-6)


def test_an_equality_on_the_controls_is_not_repeated(name):
    m = scalar(lambda m, t: m.u[t])
    m.w = pyo.Var(m.t, initialize=0)
    m.share = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] + m.w[t] == 1)
    SHOOTING.apply_to(m, controls=[m.u, m.w], intervals=4, path_intervals=12)
    assert [t for t in m.t if m.share[t].active] == [0.25, 0.5, 0.75, 1]
    solve(m, name)
    assert pyo.value(m.cost) == pytest.approx(riccati(4))


@pytest.mark.parametrize(
    ("least", "control", "active"),
    [
        (lambda t: -0.3, -0.3, [1]),
        (lambda t: None if t == 1 else -0.3, -0.3, [0.5]),
        (lambda t: -0.1 if t == 0 else -0.3, -0.1, [0, 1]),
    ],
)
def test_an_inequality_on_a_control_is_dropped_only_where_it_repeats(least, control, active):
    m = regulator()
    m.limit = pyo.Constraint(
        m.t, rule=lambda m, t: pyo.Constraint.Skip if least(t) is None else m.u[t] >= least(t)
    )
    SHOOTING.apply_to(m, controls=[m.u], intervals=1, path_intervals=2)
    solve(m)
    assert m.u[1].value == pytest.approx(control, abs=1e-6)
    assert sorted(t for t, member in m.limit.items() if member.active) == active


def test_an_equation_that_skips_the_first_time():
    m = regulator()
    m.ode[0].deactivate()
    SHOOTING.apply_to(m, controls=[m.u], intervals=4)
    solve(m)
    assert pyo.value(m.cost) == pytest.approx(riccati(4))
    assert m.dx[0].value is None
    assert trajectory(m.dx)(0) == pytest.approx(m.u[0].value)


def test_an_integral_without_states():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.u = pyo.Var(m.t)
    m.misfit = Integral(m.t, rule=lambda m, t: (m.u[t] - t) ** 2)
    m.cost = pyo.Objective(expr=m.misfit)
    SHOOTING.apply_to(m, controls=[m.u], intervals=2)
    solve(m)
    assert [m.u[t].value for t in m.t] == pytest.approx([0.25, 0.25, 0.75])


def test_a_control_that_is_still_fixed_is_pointed_out(caplog):
    m = regulator()
    m.u.fix(1)
    SHOOTING.apply_to(m, controls=[m.u])
    assert "u[:]: listed in controls" in caplog.text


def test_a_bound_on_an_algebraic_variable(name):
    m = scalar(lambda m, t: m.u[t], lambda m, t: -m.x[t], 0.0)
    m.z = pyo.Var(m.t, bounds=(None, 2), initialize=1)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 3 == 1 + m.u[t])
    SHOOTING.apply_to(m, controls=[m.u], intervals=5)
    solve(m, name)
    assert m.x[1].value == pytest.approx(7, abs=1e-6)
    assert trajectory(m.z)(0.33) == pytest.approx(2, abs=1e-6)


def test_estimation_with_measurement_times_in_the_set(name):
    times = [0, 0.3, 0.77, 1.4, 2]
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=times)
    m.x, m.k, m.x0 = pyo.Var(m.t), pyo.Var(initialize=0.1), pyo.Var(initialize=1)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.k * m.x[t] ** 2)
    m.start = pyo.Constraint(expr=m.x[0] == m.x0)
    m.misfit = pyo.Objective(expr=sum((m.x[t] - 3 / (1 + 6 * t)) ** 2 for t in times))
    SHOOTING.apply_to(m, intervals=2)
    solve(m, name)
    assert (m.k.value, m.x0.value) == pytest.approx((2, 3), abs=1e-6)


def test_a_periodic_solution(name):
    m = scalar(lambda m, t: pyo.cos(t) - m.x[t], lambda m, t: m.x[t] ** 2, None, (0, 2 * math.pi))
    m.cycle = pyo.Constraint(expr=m.x[0] == m.x[2 * math.pi])
    SHOOTING.apply_to(m, intervals=5)
    solve(m, name)
    assert (m.x[0].value, pyo.value(m.total)) == pytest.approx((0.5, math.pi / 2))


def test_a_second_derivative_without_the_first():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t)
    m.curve = DerivativeVar(m.x, wrt=(m.t, m.t))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.curve[t] == 900 * m.x[t])
    m.x[0].fix(1)
    m.x[1].fix(1)
    SHOOTING.apply_to(m, intervals=10)
    solve(m)
    assert trajectory(m.x)(0.37) == pytest.approx(math.cosh(30 * 0.13) / math.cosh(15), rel=1e-6)


def runaway():
    m = scalar(lambda m, t: m.x[t] * (1 + m.x[t]) + m.u[t], start=0.05, horizon=(0, 20))
    m.x[20].fix(0)
    return m


def test_an_unstable_system_needs_nodes(name, caplog):
    single, multiple, reference = runaway(), runaway(), runaway()
    with caplog.at_level(logging.WARNING):
        SHOOTING.apply_to(single, controls=[single.u], intervals=1, control_intervals=20)
        SHOOTING.apply_to(multiple, controls=[multiple.u], intervals=20)
        results = pyo.SolverFactory(name).solve(single)
    assert "the shooting nodes keep the model's values" in caplog.text
    assert not pyo.check_optimal_termination(results)
    assert f"over [0, 20] fails at t = {math.log(21):.5f}"[:-1] in results.solver.message
    assert "with x = " in results.solver.message
    solve(multiple, name)
    collocation = pyo.TransformationFactory("procopt.collocation")
    collocation.apply_to(reference, controls=[reference.u], nfe=20, ncp=7)
    solve(reference)
    assert pyo.value(multiple.cost) == pytest.approx(pyo.value(reference.cost), rel=1e-6)


def test_a_failed_trial_point_shortens_the_step(name):
    """x = 1 / (1 - u t) blows up for u > 1, where the first Newton step goes."""
    m = scalar(lambda m, t: m.u[t] * m.x[t] ** 2)
    m.cost.set_value((m.x[1] - 50) ** 2)
    SHOOTING.apply_to(m, controls=[m.u], intervals=1)
    solve(m, name)
    assert m.u[1].value == pytest.approx(0.98)


def test_nodes_start_on_a_simulation_within_their_bounds():
    m = scalar(lambda m, t: m.x[t] + m.u[t])
    m.x.setub(2)
    SHOOTING.apply_to(m, controls=[m.u], intervals=4)
    assert [x.value for x in m.x.values()] == pytest.approx([*np.exp([0, 0.25, 0.5]), 2, 2])


def test_nodes_may_start_from_the_model():
    m = scalar(lambda m, t: m.x[t] + m.u[t])
    m.x[1] = 5
    SHOOTING.apply_to(m, controls=[m.u], intervals=4, initialize="model")
    assert [m.x[t].value for t in (0, 0.25, 0.5, 0.75)] == pytest.approx([1, 2, 3, 4])


def test_solving_again_sees_every_edit(name):
    m = regulator()
    m.gain = pyo.Var(initialize=1)
    m.gain.fix()
    m.del_component(m.ode)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.k * m.gain * m.u[t])
    SHOOTING.apply_to(m, controls=[m.u], intervals=5)

    def cost():
        solve(m, name)
        return pyo.value(m.cost)

    assert cost() == pytest.approx(riccati(5))
    m.k = 2
    assert cost() == pytest.approx(riccati(5, 2))
    m.x[0].fix(3)
    assert cost() == pytest.approx(9 * riccati(5, 2))
    m.gain.unfix()
    m.gain.bounds = 0.5, 1.5
    assert cost() == pytest.approx(9 * riccati(5, 3), rel=1e-6)
    m.rest = pyo.Constraint(expr=m.dx[0.6] == 0)
    cost()
    assert m.u[0.6].value == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("sense", [1, -1])
def test_integrals_wherever_they_are_used(name, sense):
    """With one control value u, the first integral is 1 + u / 2 and the second u^2."""
    m = scalar(lambda m, t: m.u[t], lambda m, t: m.x[t])
    m.effort = Integral(m.t, rule=lambda m, t: m.u[t] ** 2)
    SHOOTING.apply_to(m, controls=[m.u], intervals=3, control_intervals=1)

    def best(objective):
        m.cost.set_value(sense * objective)
        m.cost.sense = sense
        solve(m, name)
        u = m.u[1].value
        assert (pyo.value(m.total), pyo.value(m.effort)) == pytest.approx((1 + u / 2, u**2))
        return u

    assert best(m.k * m.total + m.effort / 2 + 7) == pytest.approx(-0.5)
    for m.k in (4, 0, -2):
        solve(m, name)
        assert m.u[1].value == pytest.approx(-m.k.value / 2, abs=1e-7)
    assert best(m.total + m.total**2 + m.effort + m.x[1]) == pytest.approx(-1)
    m.budget = pyo.Constraint(expr=m.effort <= 4)
    assert best(m.total + 0.01 * m.effort) == pytest.approx(-2)


def test_a_row_takes_the_scaling_factor_of_its_variable(name):
    m = scalar(lambda m, t: 1e-12 * m.u[t] - 1e12 * m.x[t] ** 2, start=1e-12)
    m.scaling_factor = pyo.Suffix()
    m.scaling_factor[m.x] = 1e12
    m.x[1].fix(0.25e-12)
    SHOOTING.apply_to(m, controls=[m.u], intervals=4)
    solve(m, name)
    assert 1e12 * simulate(m, load=False)[m.x][-1] == pytest.approx(0.25)


@pytest.mark.parametrize("mutable", [False, True])
def test_a_param_that_steps_between_nodes(mutable):
    def rule(m, t):
        return 1 if t < 0.3 else 2

    m = regulator()
    m.feed = pyo.Param(m.t, initialize=rule, default=rule, mutable=mutable)
    m.del_component(m.ode)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.feed[t])
    SHOOTING.apply_to(m, intervals=2, controls=[m.u])
    solve(m)
    assert m.x[1].value == pytest.approx(1 + 0.3 + 2 * 0.7)


def test_an_external_function_without_derivatives(name):
    gain = pyo.ExternalFunction(math.sinh)
    m = scalar(lambda m, t: gain(m.u[t]), lambda m, t: m.x[t] ** 2 + pyo.sinh(m.u[t]) ** 2)
    m.gain = gain
    SHOOTING.apply_to(m, controls=[m.u], intervals=3)
    solve(m, name)
    assert pyo.value(m.cost) == pytest.approx(riccati(3))


def test_a_kink_is_accepted():
    m = scalar(lambda m, t: pyo.Expr_if(m.x[t] ** 2 >= 4, -2 * m.x[t] + 4, 0) - m.u[t], start=3)
    m.cost.set_value((m.x[1] - 1) ** 2)
    SHOOTING.apply_to(m, controls=[m.u], intervals=1)
    solve(m)
    u = m.u[1].value
    assert 2 - u * (1 - math.log(1 + 2 / u) / 2) == pytest.approx(1, abs=1e-6)


def test_create_using_and_clone_are_independent():
    m = regulator()
    before = listing(m)
    copy = SHOOTING.create_using(m, controls=[m.u], intervals=4)
    assert listing(m) == before
    solve(copy)
    other = copy.clone()
    other.k = 2
    solve(other)
    assert (pyo.value(copy.cost), pyo.value(other.cost)) == pytest.approx(
        (riccati(4), riccati(4, 2))
    )
    assert trajectory(other.x)(0.1) == pytest.approx(1 + 0.2 * other.u[0].value)
    SHOOTING.apply_to(m, controls=[m.u], intervals=2)
    solve(m)
    assert pyo.value(m.cost) == pytest.approx(riccati(2))


def test_a_discarded_model_is_freed():
    m = regulator()
    SHOOTING.apply_to(m, controls=[m.u])
    solve(m)
    trajectory(m.x)
    handle, m = weakref.ref(m), None
    gc.collect()
    assert handle() is None


def reactor():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.c, m.u = pyo.Var([0, 1], m.t, initialize=0.5), pyo.Var(m.t, initialize=0.5)
    m.rate, m.tf = pyo.Var(m.t, initialize=0.5), pyo.Var(initialize=1)
    m.dc = DerivativeVar(m.c, wrt=m.t)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: pyo.sinh(m.rate[t]) == m.u[t] * m.c[0, t] ** 2)
    m.a = pyo.Constraint(m.t, rule=lambda m, t: m.dc[0, t] == -m.tf * m.rate[t])
    m.b = pyo.Constraint(m.t, rule=lambda m, t: m.dc[1, t] == m.rate[t] - m.c[1, t] / m.tf + t)
    m.c[:, 0].fix(1)
    m.heat = Integral(m.t, rule=lambda m, t: m.rate[t] * m.u[t])
    m.cost = pyo.Objective(expr=m.heat - m.c[1, 1])
    return m


@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(*[st.integers(1, 4)] * 3, st.sampled_from(["constant", "linear"]), st.integers(0, 99))
def test_derivatives_on_any_grids(nodes, controls, path, shape, seed):
    m, random = reactor(), np.random.default_rng(seed)
    grids = {"intervals": nodes, "control_intervals": controls, "path_intervals": path}
    SHOOTING.apply_to(m, controls=[m.u], control_shape=shape, **grids)
    problem = ModelProblem(m)
    n, rows, pattern = len(problem.x_start), len(problem.c_lower), problem.jacobian_pattern
    x, step, y = random.uniform(0.5, 1.5, n), random.normal(size=n), random.normal(size=rows)

    def slope(function):
        return (function(x + 1e-5 * step) - function(x - 1e-5 * step)) / 2e-5

    found = pattern.times(problem.derivatives(x)[1], step, rows)
    assert found == pytest.approx(slope(lambda x: problem.values(x)[1]), abs=1e-6)
    gradient = problem.derivatives(x)[0]
    assert gradient @ step == pytest.approx(slope(lambda x: problem.values(x)[0]), abs=1e-6)
    found = problem.hessian_pattern.symmetric_times(problem.hessian(x, 0.7, y), step)
    forces = slope(lambda x: pattern.transposed().times(problem.derivatives(x)[1], y, n))
    forces += 0.7 * slope(lambda x: problem.derivatives(x)[0])
    assert found == pytest.approx(forces, abs=1e-6)


def test_pyomos_own_interface_to_the_box():
    m = reactor()
    SHOOTING.apply_to(m, controls=[m.u], intervals=2)
    block = m.clone().t_shooting.intervals
    box, point = block.get_external_model(), np.array([v.value for v in block.inputs.values()])
    step = np.array([0.0 if v.fixed else 1e-6 for v in block.inputs.values()])
    box.set_output_constraint_multipliers(np.ones(box.n_outputs()))
    box.set_input_values(point + step)
    values, slopes = box.evaluate_outputs(), box.evaluate_jacobian_outputs().toarray()
    box.set_input_values(point)
    jacobian, lower = (
        box.evaluate_jacobian_outputs().toarray(),
        box.evaluate_hessian_outputs().toarray(),
    )
    assert box.evaluate_outputs() == pytest.approx([v.value for v in block.outputs.values()])
    assert jacobian @ step == pytest.approx(values - box.evaluate_outputs(), abs=1e-10)
    hessian = lower + np.tril(lower, -1).T
    assert hessian @ step == pytest.approx((slopes - jacobian).sum(axis=0), abs=1e-10)


def test_the_derivatives_grow_linearly_with_the_intervals():
    sizes = []
    for count in (10, 20, 30):
        m = reactor()
        SHOOTING.apply_to(m, controls=[m.u], intervals=count)
        problem = ModelProblem(m)
        sizes.append([len(problem.jacobian_pattern.rows), len(problem.hessian_pattern.rows)])
    assert not np.diff(sizes, 2, axis=0).any()


def test_the_restoration_heuristic_closes_gaps_from_the_left():
    m = scalar(lambda m, t: m.x[t] + m.u[t])
    m.x.setub(100)
    SHOOTING.apply_to(m, controls=[m.u], intervals=6)
    problem = ModelProblem(m)
    column = {id(v): k for k, v in enumerate(problem.variables)}
    nodes = [column[id(m.x[t])] for t in list(m.t)[1:]]
    x = problem.x_start.copy()
    x[nodes] = 9.0
    points, exact = list(problem.repairs(x)), np.exp(np.arange(1, 7) / 6)
    assert len(points) == 4
    for point, closed in zip(points, (1, 2, 4, 6), strict=True):
        assert point[nodes] == pytest.approx([*exact[:closed], *[9.0] * (6 - closed)])
    assert problem.values(points[-1])[1] == pytest.approx(problem.c_lower, abs=1e-9)


def test_a_dae_enlarged_by_its_sensitivities():
    """s = dx/dk of x' = -k u x is largest in size where the integral of u is 1 / k."""
    m = scalar(lambda m, t: -m.k * m.u[t] * m.x[t])
    m.k = 4
    dae = analyse(m, controls=[m.u])
    dae.symbols.s, dae.symbols.ds = s, ds = pyo.Var(initialize=0), pyo.Var()
    s.fix()
    x, u, key = dae.states[0].symbol, dae.controls[0].symbol, (("s", (":",)),)
    enlarged = replace(
        dae,
        states=[*dae.states, State("s", key, s, ds, (("ds", (":",)),))],
        equations=[*dae.equations, Equation("variation", None, ds + u * (x + m.k * s))],
    )
    shot = shoot(m, Options(controls=[m.u], intervals=3, control_intervals=1), enlarged)
    m.cost.set_value(shot.states[key][-1])
    solve(m)
    assert (m.u[1].value, pyo.value(m.cost)) == pytest.approx((0.25, -0.25 / math.e))


def test_a_solution_agrees_with_its_simulation():
    m = reactor()
    m.tf.fix()
    m.u.setlb(0)
    SHOOTING.apply_to(m, controls=[m.u], intervals=5)
    solve(m)
    result = simulate(m, load=False)
    assert result[m.rate] == pytest.approx([v.value for v in m.rate.values()], abs=1e-7)
    assert result[m.heat] == pytest.approx(pyo.value(m.heat), abs=1e-7)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda m: m.ramp[0.5].set_value(7), r"ramp\[0.5\] has been set, .* one constant value"),
        (lambda m: m.drive[0.5].set_value(m.x[0.5]), r"drive\[0.5\] has been changed"),
        (lambda m: m.ode.deactivate(), r"ode has been changed or removed"),
        (lambda m: m.del_component(m.ode), r"ode has been changed or removed"),
    ],
)
def test_an_edit_that_the_integrator_would_miss_is_refused(edit, message):
    m = regulator()
    m.ramp = pyo.Param(m.t, initialize=lambda m, t: 2 * t, mutable=True)
    m.drive = pyo.Expression(m.t, rule=lambda m, t: m.ramp[t] + m.u[t])
    m.del_component(m.ode)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.drive[t])
    m = SHOOTING.create_using(m, controls=[m.u], intervals=2)
    solve(m)
    edit(m)
    with pytest.raises(ValueError, match=message):
        solve(m)


def index_two():
    m = regulator()
    m.track = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == 1 + t)
    return m


def collocated():
    m = regulator()
    pyo.TransformationFactory("procopt.collocation").apply_to(m, controls=[m.u])
    return m


def listed(m, **options):
    return {"controls": [m.u], **options}


@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (index_two, lambda m: {}, r"index above 1: track"),
        (lambda: regulator(start=None), listed, r"no initial condition for x"),
        (regulator, lambda m: {}, r"no equation determines u.*controls="),
        (collocated, listed, r"t is already discretised"),
        (lambda: scalar(lambda m, t: math.sin(t)), listed, r"ode.*needs the time as a number"),
        (
            lambda: scalar(lambda m, t: pyo.Expr_if(m.x[t] >= 2, 1, 2) + m.u[t]),
            listed,
            r"ode may jump .* Make it continuous",
        ),
        (
            lambda: scalar(lambda m, t: m.u[t] if t < 0.9 else pyo.Expr_if(m.x[t] >= 2, 1, 2)),
            listed,
            r"ode may jump",
        ),
        (lambda: scalar(lambda m, t: pyo.floor(m.x[t])), listed, r"ode may jump"),
        (lambda: scalar(lambda m, t: pyo.Expr_if(t <= m.u[t], 1, 2)), listed, r"ode may jump"),
        (regulator, lambda m: listed(m, nfe=3), r"no option nfe; did you mean intervals"),
        (regulator, lambda m: listed(m, intervals=0), r"intervals=0 must be a whole number"),
        (regulator, lambda m: listed(m, intervals=None), r"intervals=None must be"),
        (regulator, lambda m: listed(m, path_intervals=[2]), r"path_intervals: 2.0 is outside"),
        (regulator, lambda m: listed(m, control_shape="free"), r"'constant' or 'linear'"),
        (regulator, lambda m: listed(m, initialize=True), r"'simulate' or 'model'"),
        (regulator, lambda m: listed(m, rtol=-1), r"rtol=-1 must be a number"),
        (regulator, lambda m: listed(m, threads=0.5), r"threads=0.5 must be a whole number"),
        (regulator, lambda m: {"controls": [m.k]}, r"k is not a variable"),
    ],
)
def test_bad_input(build, options, message):
    m = build()
    before = listing(m)
    with pytest.raises(ValueError, match=message):
        SHOOTING.apply_to(m, **options(m))
    assert listing(m) == before
