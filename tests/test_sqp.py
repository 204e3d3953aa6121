"""procopt_sqp on published examples, and the parts of its method that the contract cannot see."""

import itertools
import math
import re

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxModel,
)
from scipy.sparse import coo_matrix
from support.generated import seeded
from support.hock_schittkowski import OPTIMA, hs
from support.models import disc, point, program
from support.optimality import assert_kkt

import pyomo_procopt  # noqa: F401
from pyomo_procopt.methods.sqp.options import SIZINGS
from pyomo_procopt.model.problem import ModelProblem

approx = pytest.approx
Stop = pyo.TerminationCondition

#: The setting of Janka (2015), section 5.3.
TEXTBOOK = {"hessian_memory": "full", "hessian_sizing": "none"}


def run(model, warmstart=False, callback=None, **options):
    solver = pyo.SolverFactory("procopt_sqp")
    return solver.solve(model, options=options, warmstart=warmstart, callback=callback, tee=True)


def solve(model, **keywords):
    """The number of iterations to an optimum."""
    results = run(model, **keywords)
    assert pyo.check_optimal_termination(results), results.solver.message
    return results.solver.iterations


def step_kinds(capsys):
    return "".join(re.findall(r"e[+-]\d\d([a-zA-Z]) +\d+$", capsys.readouterr().out, re.MULTILINE))


def academic_example():
    """Janka (2015), eq. 5.5."""
    return program([1, 1], lambda a, b: a**2 - b**2 / 2, lambda a, b: [a == b])


def test_block_sr1_has_the_academic_examples_hessian_after_one_step():
    m = academic_example()
    assert solve(m, hessian="sr1", **TEXTBOOK) == 2
    assert point(m) == approx([0, 0], abs=1e-12)


def test_block_bfgs_converges_linearly_at_the_rate_one_half():
    """Theorem 5.3."""
    m, seen = academic_example(), []
    solve(m, callback=lambda now: seen.append(now.value(m.x[0])), hessian="bfgs", **TEXTBOOK)
    assert len(seen) > 24
    assert [new / old for old, new in itertools.pairwise(seen[10:24])] == approx(
        [0.5] * 13, abs=1e-5
    )


class Interval(ExternalGreyBoxModel):
    """Janka (2015), eq. 5.9: the state and its sensitivity after a tenth of the horizon."""

    def input_names(self):
        return ["s", "S", "q"]

    def output_names(self):
        return ["s_end", "S_end"]

    def set_input_values(self, values):
        self.at = np.array(values)

    def evaluate_outputs(self):
        return self.evaluate_jacobian_outputs() @ self.at

    def evaluate_jacobian_outputs(self):
        return coo_matrix([[1, 0, 1], [0, 1, 0.1]])


def design_example():
    """Janka (2015), eq. 5.7, on 11 nodes. Each interval is a block of the Hessian, as there."""
    m = pyo.ConcreteModel()
    m.q = pyo.Var(range(10), bounds=(0, 2), initialize=0.6)
    m.s = pyo.Var(range(11), initialize=lambda m, j: 0.6 * j)
    m.S = pyo.Var(range(11), initialize=lambda m, j: 0.06 * j)
    m.H = pyo.Var(initialize=sum((0.06 * j) ** 2 for j in range(11)))
    m.s[0].fix(0)
    m.S[0].fix(0)
    m.interval = ExternalGreyBoxBlock(range(10))
    for j, box in m.interval.items():
        box.set_external_model(Interval(), [m.s[j], m.S[j], m.q[j]], [m.s[j + 1], m.S[j + 1]])
    m.information = pyo.Constraint(expr=sum(S**2 for S in m.S.values()) == m.H)
    m.variance = pyo.Objective(expr=1 / m.H)
    return m


def test_the_design_example_takes_sr1_fewer_iterations_than_bfgs():
    """Table 5.1 has 12 and 41, for full steps."""
    counts = {}
    for hessian in "sr1", "bfgs":
        m = design_example()
        counts[hessian] = solve(m, hessian=hessian, tol=1e-9, **TEXTBOOK)
        assert pyo.value(m.variance) == approx(1 / 15.4, rel=1e-8)
        assert [q.value for q in m.q.values()] == [2] * 10
    assert counts["sr1"] <= 14
    assert counts["bfgs"] > 2 * counts["sr1"]


def test_second_order_corrections_overcome_the_maratos_effect(capsys):
    def maratos():
        start = [math.cos(0.003), math.sin(0.003)]
        return program(
            start, lambda a, b: 2 * (a**2 + b**2 - 1) - a, lambda a, b: [a**2 + b**2 == 1]
        )

    solve(m := maratos())
    assert point(m) == approx([1, 0], abs=1e-8)
    table = capsys.readouterr().out
    assert re.search(r"1.00e\+00F +2", table)
    assert "5.00e-01" not in table
    solve(maratos(), max_soc=0)
    assert re.search(r"^ +1 .*e-01f +[2-9]$", capsys.readouterr().out, re.MULTILINE)


@pytest.mark.parametrize("hessian", ["exact", "sr1", "bfgs"])
@pytest.mark.parametrize("number", OPTIMA)
def test_hock_schittkowski(number, hessian):
    solve(m := hs(number), hessian=hessian)
    assert pyo.value(m.objective) == approx(OPTIMA[number], rel=1e-6, abs=1e-6)
    assert_kkt(m)


@pytest.mark.parametrize("hessian", ["sr1", "bfgs"])
@pytest.mark.parametrize("memory", ["limited", "full"])
@pytest.mark.parametrize("sizing", SIZINGS)
def test_every_memory_and_sizing_solves(hessian, memory, sizing):
    solve(m := hs(71), hessian=hessian, hessian_memory=memory, hessian_sizing=sizing)
    assert pyo.value(m.objective) == approx(OPTIMA[71], rel=1e-7)


@pytest.mark.parametrize("hessian", ["exact", "sr1"])
@seeded(25)
@given(st.sampled_from(range(200)))
def test_nonconvex_programs_in_a_ball_end_at_a_kkt_point(hessian, seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 7)
    H, g, a = rng.normal(size=(n, n)), rng.normal(size=n), rng.normal(size=n)
    m = program(
        rng.normal(size=n),
        lambda *x: np.array(x) @ H @ x + g @ x + pyo.sin(3 * x[0]),
        lambda *x: [sum(v**2 for v in x) <= 4, a @ x == 0],
        [(-1, 3)] * n,
    )
    solve(m, hessian=hessian)
    assert_kkt(m)


def test_a_convex_quadratic_program_takes_one_step_and_lands_on_its_bounds_exactly():
    m = program(
        [0.5] * 3,
        lambda a, b, c: (a - 2) ** 2 + (b + 1) ** 2 + c**2,
        lambda a, b, c: [a + b + c >= 1.25],
        [(0.1, 0.9)] * 3,
    )
    assert solve(m) == 1
    assert point(m) == [0.9, 0.1, approx(0.25)]
    assert m.ipopt_zL_out.get(m.x[2], 0) == 0


def test_an_exact_hessian_is_convexified_and_leads_away_from_a_maximum(capsys):
    m = program([0.1], lambda x: pyo.cos(x))
    solve(m, hessian="exact")
    assert pyo.value(m.objective) == approx(-1)
    first = next(row for row in capsys.readouterr().out.splitlines() if row.startswith("   1 "))
    assert 10 ** float(first.split()[6]) >= math.cos(0.1)


def test_a_start_at_a_saddle_point_is_left():
    m = program([0, 0], lambda a, b: a**2 + (b**2 - 1) ** 2)
    solve(m)
    assert pyo.value(m.objective) == approx(0, abs=1e-12)


@pytest.mark.parametrize("model", [lambda: hs(71), lambda: inconsistent_at_the_start()])
def test_no_step_is_longer_than_max_step(model):
    m, seen = model(), []
    solve(m, callback=lambda now: seen.append([now.value(v) for v in m.x.values()]), max_step=0.05)
    path = np.array(seen)
    assert (np.abs(np.diff(path, axis=0)) / (1 + np.abs(path[:-1]))).max() == approx(0.05)


def inconsistent_at_the_start():
    """The tangent of the parabola meets 4 at x = 20."""
    return program([0.1, 0], lambda x, y: x + (y - 1) ** 2, lambda x, y: [x**2 == 4], [(0, 3)] * 2)


@pytest.mark.parametrize("hessian", ["exact", "sr1"])
def test_an_infeasible_qp_leads_to_restoration(capsys, hessian):
    solve(m := inconsistent_at_the_start(), hessian=hessian)
    assert point(m) == approx([2, 1])
    assert step_kinds(capsys).startswith("r")


def test_a_problems_own_repairs_come_before_the_minimum_norm_problem(monkeypatch):
    offered, seen = [[0.1, 0.5], [1.9, 0.25], [2.0, 0.75]], []
    monkeypatch.setattr(ModelProblem, "repairs", lambda self, x: map(np.array, offered))
    m = inconsistent_at_the_start()
    solve(m, callback=lambda now: seen.append([now.value(v) for v in m.x.values()]))
    assert seen[1] == offered[1]


def test_the_counterexample_of_waechter_and_biegler():
    rows = lambda x, s, t: [x**2 - s == 1, x - t == 0.5]  # noqa: E731
    m = program([-2, 3, 1], lambda x, s, t: x, rows, [(None, None), (0, None), (0, None)])
    solve(m)
    assert point(m) == approx([1, 0, 0.5])


def test_an_infeasible_problem_ends_at_its_least_sum_of_squares():
    m = program([0, 0], lambda a, b: a + b**2, lambda a, b: [a == 1, 2 * a == 7, b >= a])
    assert run(m).solver.termination_condition == Stop.infeasible
    assert m.x[0].value == approx(3)


def test_a_step_to_where_all_slopes_vanish_is_not_taken_for_infeasibility():
    m = program(
        [0.5, 0.5],
        lambda a, b: a**2 + b**2,
        lambda a, b: [pyo.tanh(a**2 + b**2 - 0.5) ** 3 + a**2 * b**2 >= 0.5],
    )
    solve(m, hessian="sr1")
    assert_kkt(m)


def minimum_time(stages=40):
    """A cart with drag. The final time multiplies every stage."""
    m = pyo.ConcreteModel()
    m.k = pyo.RangeSet(0, stages - 1)
    m.tf = pyo.Var(bounds=(0.1, 10), initialize=3)
    m.s, m.v = (pyo.Var(range(stages + 1), initialize=0) for _ in "sv")
    m.u = pyo.Var(m.k, bounds=(-1, 1), initialize=0.1)
    for variable, value in (m.s[0], 0), (m.v[0], 0), (m.s[stages], 1), (m.v[stages], 0):
        variable.fix(value)
    h = m.tf / stages
    m.move = pyo.Constraint(m.k, rule=lambda m, k: m.s[k + 1] == m.s[k] + h * m.v[k])
    m.push = pyo.Constraint(
        m.k, rule=lambda m, k: m.v[k + 1] == m.v[k] + h * (m.u[k] - m.v[k] ** 2)
    )
    m.cost = pyo.Objective(expr=m.tf + sum(u**2 for u in m.u.values()) / stages)
    return m


def test_sr1_with_a_free_final_time_agrees_with_the_interior_point_method():
    reference, m = minimum_time(), minimum_time()
    pyo.assert_optimal_termination(pyo.SolverFactory("procopt_ip").solve(reference))
    assert solve(m, hessian="sr1") < 40
    assert pyo.value(m.cost) == approx(pyo.value(reference.cost), rel=1e-6)


class Stage(ExternalGreyBoxModel):
    """The output p sin(x) + u x, with first derivatives only."""

    def input_names(self):
        return ["x", "u", "p"]

    def output_names(self):
        return ["next"]

    def set_input_values(self, values):
        self.at = tuple(values)

    def evaluate_outputs(self):
        x, u, p = self.at
        return np.array([p * math.sin(x) + u * x])

    def evaluate_jacobian_outputs(self):
        x, u, p = self.at
        return coo_matrix(([p * math.cos(x) + u, x, math.sin(x)], ([0] * 3, [0, 1, 2])))


def staged(opaque):
    m = pyo.ConcreteModel()
    m.x, m.u = pyo.Var(range(13), initialize=1), pyo.Var(range(12), bounds=(-2, 2), initialize=0.3)
    m.p = pyo.Var(initialize=0.8)
    m.x[0].fix(1)
    m.box, m.rows = ExternalGreyBoxBlock(range(12 * opaque)), pyo.ConstraintList()
    for k in range(12):
        if opaque:
            m.box[k].set_external_model(Stage(), [m.x[k], m.u[k], m.p], [m.x[k + 1]])
        else:
            m.rows.add(m.x[k + 1] == m.p * pyo.sin(m.x[k]) + m.u[k] * m.x[k])
    misses = sum(100 * (m.x[k + 1] - 1.5) ** 2 + m.u[k] ** 2 for k in range(12))
    m.cost = pyo.Objective(expr=misses + (m.p - 1) ** 2)
    return m


@pytest.mark.parametrize("hessian", ["auto", "exact", "sr1", "bfgs"])
def test_grey_boxes_get_approximated_blocks_beside_the_exact_rest(hessian):
    solve(reference := staged(opaque=False))
    results = run(m := staged(opaque=True), hessian=hessian)
    assert pyo.check_optimal_termination(results)
    assert pyo.value(m.cost) == approx(pyo.value(reference.cost), rel=1e-7)
    assert results.solver.iterations < 25
    assert ("SR1 was used" in results.solver.message) == (hessian == "exact")


def test_a_warm_start_at_the_solution_takes_no_step():
    solve(m := hs(71))
    assert solve(m, warmstart=True) == 0


def test_a_warm_start_keeps_the_quasi_newton_blocks():
    """SR1 learns a quadratic exactly, so only a solve that remembers it is done in one step."""
    counts = {}
    for warmstart in True, False:
        m = pyo.ConcreteModel()
        m.x, m.aim = pyo.Var(range(4), initialize=0), pyo.Param(initialize=0.3, mutable=True)
        valley = sum((k + 2) * (m.x[k + 1] - 0.5 * m.x[k] - 0.1) ** 2 for k in range(3))
        m.cost = pyo.Objective(expr=(m.x[0] - m.aim) ** 2 + valley)
        solve(m, hessian="sr1", hessian_memory="full")
        m.aim = 0.5
        counts[warmstart] = solve(m, warmstart=warmstart, hessian="sr1", hessian_memory="full")
    assert counts[True] == 1
    assert counts[False] > 3


def test_a_warm_start_follows_a_constraint_that_stops_being_active():
    solve(m := disc())
    m.radius = 12
    solve(m, warmstart=True)
    assert point(m) == approx([6, 8])
    assert m.dual[m.rim] == approx(0, abs=1e-10)


@pytest.mark.parametrize("hessian", ["exact", "sr1"])
def test_a_cold_solve_owes_nothing_to_the_last_one(hessian):
    m, paths = minimum_time(), []
    start = {id(v): v.value for v in m.component_data_objects(pyo.Var)}
    for _ in range(2):
        for variable in m.component_data_objects(pyo.Var):
            variable.value = start[id(variable)]
        paths.append(seen := [])
        solve(m, callback=lambda now, seen=seen: seen.append(now.objective), hessian=hessian)
    assert paths[0] == paths[1]
