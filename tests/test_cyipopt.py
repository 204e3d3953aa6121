"""Real Ipopt on our derivatives. The contract suite runs on it too."""

import pyomo.environ as pyo
import pytest

pytest.importorskip("cyipopt", reason="cyipopt is not installed; it needs Ipopt's library to build")


def disc():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], bounds=(0, None), initialize=0.5)
    m.disc = pyo.Constraint(expr=m.x[1] ** 2 + m.x[2] ** 2 <= 2)
    m.area = pyo.Objective(expr=m.x[1] * m.x[2], sense=pyo.maximize)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def test_options_reach_ipopt_with_their_types():
    def iterations(**options):
        m = disc()
        results = pyo.SolverFactory("procopt_cyipopt").solve(m, options=options)
        assert (m.x[1].value, m.dual[m.disc]) == pytest.approx((1, 0.5), abs=1e-6)
        return results.solver.iterations

    slowly = {
        "mu_linear_decrease_factor": "0.5",
        "mu_superlinear_decrease_power": 1.01,
        "max_soc": "0",
    }
    slowly |= {"mu_init": "1", "mu_strategy": "monotone"}
    assert iterations(**slowly) > iterations()


def test_an_option_that_ipopt_refuses_is_named():
    m = disc()
    with pytest.raises(ValueError, match="mu_strategy='sometimes'"):
        pyo.SolverFactory("procopt_cyipopt").solve(m, options={"mu_strategy": "sometimes"})
    assert m.x[1].value == 0.5


def test_a_false_optimum_of_ipopt_is_not_passed_on():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=40)  # so steep that the scaled tolerance is met far from x = 1
    m.height = pyo.Objective(expr=pyo.cosh(m.x - 1))
    results = pyo.SolverFactory("procopt_cyipopt").solve(m)
    assert not pyo.check_optimal_termination(results) or m.x.value == pytest.approx(1, abs=1e-4)


def test_multiple_shooting_needs_no_compiled_extension():
    from pyomo.dae import ContinuousSet, DerivativeVar, Integral

    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.u = pyo.Var(m.t, initialize=0), pyo.Var(m.t, initialize=0)
    m.dx = DerivativeVar(m.x)
    m.move = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    m.x[0].fix(0)
    m.arrive = pyo.Constraint(expr=m.x[1] == 2)
    m.effort = Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t] ** 2)
    m.cost = pyo.Objective(expr=m.effort)
    pyo.TransformationFactory("procopt.multiple_shooting").apply_to(m, intervals=4, controls=[m.u])
    pyo.assert_optimal_termination(pyo.SolverFactory("procopt_cyipopt").solve(m))
    assert pyo.value(m.cost) == pytest.approx(4, rel=1e-6)
