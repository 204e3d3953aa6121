"""procopt_oa agrees with enumeration, and says what its bound is worth."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.models import point, program
from support.optimality import state

from pyomo_procopt.model.problem import ModelProblem
from pyomo_procopt.search.outer.cuts import Linearisation

approx, Stop = pytest.approx, pyo.TerminationCondition


def solve(m, tee=False, callback=None, **options):
    solver = pyo.SolverFactory("procopt_oa")
    return solver.solve(m, options=options, tee=tee, callback=callback).solver


def enumerated(m):
    """The best objective over all assignments, or None."""
    m, values = m.clone(), []
    integers = [v for v in m.component_data_objects(pyo.Var) if v.is_integer()]
    (objective,) = m.component_data_objects(pyo.Objective)
    for assignment in itertools.product(*(range(v.lb, v.ub + 1) for v in integers)):
        for variable, number in zip(integers, assignment, strict=True):
            variable.fix(number)
        results = pyo.SolverFactory("procopt_ip").solve(m, load_solutions=False)
        if pyo.check_optimal_termination(results):
            m.solutions.load_from(results)
            values.append(pyo.value(objective))
    return (min if objective.is_minimizing() else max)(values, default=None)


def synthesis(sense=pyo.minimize):
    """Three processes make C from A or from bought B (Kocis and Grossmann): -1.9231."""
    m = pyo.ConcreteModel()
    m.built = pyo.Var([1, 2, 3], domain=pyo.Binary)
    m.f = pyo.Var(["a2", "a3", "b1", "b2", "b3", "bought", "c"], bounds=(0, None))
    (y1, y2, y3), (a2, a3, b1, b2, b3, bought, c) = m.built.values(), m.f.values()
    m.rows = pyo.ConstraintList()
    for row in (
        *(c == 0.9 * b1, b2 == pyo.log(1 + a2), b3 == 1.2 * pyo.log(1 + a3)),
        *(b1 == b2 + b3 + bought, b1 <= 5 * y1, a2 <= 5 * y2, a3 <= 5 * y3, c <= 1, b2 <= 5),
    ):
        m.rows.add(row)
    cost = 3.5 * y1 + y2 + 1.5 * y3 + 7 * bought + b2 + 1.2 * b3 + 1.8 * (a2 + a3) - 11 * c
    m.cost = pyo.Objective(expr=int(sense) * cost, sense=sense)
    return m


def mixed(count, start, objective, rows=lambda *x: (), bounds=None):
    """A program whose first `count` variables are integer."""
    m = program(start, objective, rows, bounds)
    for k in range(count):
        m.x[k].domain = pyo.Integers
    return m


@pytest.mark.parametrize("solver", ["procopt_ip", "procopt_sqp"])
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_process_synthesis_agrees_with_enumeration(sense, solver, capsys):
    m = synthesis(sense)
    best = enumerated(m)
    found = solve(m, tee=True, solver=solver)
    assert found.termination_condition == Stop.optimal
    assert pyo.value(m.cost) == approx(best, abs=1e-5)
    assert best == approx(int(sense) * -1.9231, abs=1e-4)
    assert [y.value for y in m.built.values()] == [1, 0, 1]
    assert all(y.is_binary() and not y.fixed for y in m.built.values())
    assert (found.bound, found.gap) == approx((best, 0), abs=1e-5)
    assert "convex models only" in found.message
    assert "bound" in capsys.readouterr().out
    assert found.rounds < 8


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(0, 10_000))
def test_random_convex_models_agree_with_enumeration(seed):
    random = np.random.default_rng(seed)
    factor, centre, row = (
        random.normal(size=(4, 4)),
        random.uniform(-2, 2, 4),
        random.normal(size=4),
    )
    radius = random.uniform(0.3, 2.5)
    m = mixed(
        2,
        [None] * 4,
        lambda *x: sum((line @ x - 1) ** 2 for line in factor) + pyo.exp(x[2]),
        lambda *x: [
            sum((v - c) ** 2 for v, c in zip(x, centre, strict=True)) <= radius**2,
            row @ x <= 1,
        ],
        [(-2, 2), (-1, 1), (None, None), (-3, 3)],
    )
    best, found = enumerated(m), solve(m)
    assert found.termination_condition == (Stop.infeasible if best is None else Stop.optimal)
    if best is not None:
        assert (pyo.value(m.objective), found.bound) == approx((best, best), rel=1e-5, abs=1e-5)


def test_feasibility_cuts_remove_many_assignments_at_once():
    m = mixed(
        2,
        [-40, 40, 0],
        lambda a, b, x: -a - 1.1 * b - x / 100,
        lambda a, b, x: [a**2 + b**2 + x**2 <= 30**2 + 0.5],
        [(-50, 50), (-50, 50), (0, 1)],
    )
    found = solve(m)
    inside = (p for p in itertools.product(range(31), repeat=2) if math.hypot(*p) <= 30)
    assert point(m)[:2] == list(max(inside, key=lambda p: p[0] + 1.1 * p[1]))
    assert found.rounds < 15


def test_integers_without_bounds_and_no_other_variables():
    m = mixed(2, [0, 0], lambda a, b: (a - 1000.4) ** 2 + (b + 2.7) ** 2)
    assert solve(m).termination_condition == Stop.optimal
    assert point(m) == [1000, -3]


def test_a_linear_model():
    m = mixed(
        2,
        [0, 0],
        lambda a, b: -3 * a - 2 * b,
        lambda a, b: [a + b <= 4.5, 2 * a + b <= 6],
        [(0, 9)] * 2,
    )
    assert solve(m).bound == approx(-10)
    assert point(m) == [2, 2]


def test_long_sums_inside_functions_are_cut_exactly():
    weights = np.linspace(1, 2, 300)
    m = mixed(
        1,
        [None] * 301,
        lambda n, *x: (sum(x) - 10 * n) ** 2 + sum(weights * np.square(x)) + (n - 3.8) ** 2,
        bounds=[(0, 6)] + [(None, None)] * 300,
    )
    best = min(100 * n**2 / (1 + (1 / weights).sum()) + (n - 3.8) ** 2 for n in range(7))
    assert solve(m).bound == approx(best)
    assert pyo.value(m.objective) == approx(best)


def test_the_side_of_an_equation_does_not_follow_an_idle_multiplier():
    m = program([0, 0], lambda a, b: a - 2 * b, lambda a, b: [b == pyo.log(1 + a)], [(0, 5)] * 2)
    problem = ModelProblem(m)
    assert [v.name for v in problem.variables] == ["x[1]", "x[0]"]
    for multiplier in (1.0, -1.0, 0.0):
        cuts = Linearisation(problem).cuts(np.zeros(2), np.array([multiplier]))
        assert cuts.matrix.toarray().tolist() == [[1, -1, 0]]  # b - a <= 0
        assert (*cuts.lower, *cuts.upper) == (-math.inf, 0)


def test_a_concave_objective_is_noticed_before_it_hides_the_optimum():
    m = mixed(1, [0, 0], lambda n, x: x**2 - (n - 1) ** 2, bounds=[(0, 5), (-1, 1)])
    assert solve(m).bound is None
    assert m.x[0].value == 5


def test_a_model_that_shows_it_is_not_convex_gets_no_bound():
    m = mixed(1, [3, 0], lambda n, x: x**2 + pyo.cos(2.5 * n) + n / 10, bounds=[(0, 6), (-1, 1)])
    found = solve(m)
    assert (found.bound, found.gap) == (None, None)
    assert "not convex" in found.message
    assert m.x[0].value == min(range(7), key=lambda n: math.cos(2.5 * n) + n / 10)


@pytest.mark.parametrize(
    ("row", "words"),
    [
        (lambda n, x: (n - 0.5) ** 2 + x**2 <= 0.1, "No assignment"),
        (lambda n, x: n**2 + x**2 <= -1, "rows[1]"),
    ],
    ids=["between the integers", "relaxation"],
)
def test_an_infeasible_model_is_left_as_it_was(row, words):
    m = mixed(1, [3, 1], lambda n, x: n + x, lambda *x: [row(*x)], [(-5, 5), (None, None)])
    before, found = state(m), solve(m)
    assert found.termination_condition == Stop.infeasible
    assert words in found.message
    assert state(m) == before


@pytest.mark.parametrize("limits", [(0, 3), (None, None)])
def test_an_unbounded_model(limits):
    m = mixed(1, [0, 0], lambda n, x: n**2 - x, bounds=[limits, (0, None)])
    assert solve(m).termination_condition == Stop.unbounded


def test_an_assignment_that_cannot_be_solved_keeps_the_gap_open():
    m = mixed(1, [None, 0], None, bounds=[(0, 3), (-1, 1)])
    m.gappy = pyo.ExternalFunction(
        lambda n: math.nan if n == 2 else (n - 1.9) ** 2, lambda x, _: [2 * (x[0] - 1.9)]
    )
    m.cost = pyo.Objective(expr=m.gappy(m.x[0]) + m.x[1] ** 2)
    found = solve(m)
    assert found.gap > 0.5
    assert found.termination_condition != Stop.optimal
    assert "could not be solved" in found.message
    assert m.x[0].value == 1


@pytest.mark.parametrize("how", ["max_rounds", "callback", "ctrl-c"])
def test_a_stop_keeps_the_best_assignment_and_a_valid_bound(how):
    def callback(progress):
        if progress.iteration == 1 and how == "ctrl-c":
            raise KeyboardInterrupt
        return progress.iteration == 1 and how == "callback"

    m = synthesis()
    found = solve(m, callback=callback, max_rounds=1 if how == "max_rounds" else 9)
    assert found.termination_condition in (Stop.maxIterations, Stop.userInterrupt)
    assert found.bound < -1.9231 <= pyo.value(m.cost)
    assert found.gap > 0
    assert {y.value for y in m.built.values()} <= {0, 1}


def test_a_time_limit_that_has_passed():
    assert solve(synthesis(), max_wall_time=1e-9).termination_condition == Stop.maxTimeLimit


def test_bad_input():
    m = synthesis()
    with pytest.raises(ValueError, match="cannot be used here"):
        solve(m, solver="procopt_oa")
    m.f["c"].domain = pyo.Set(initialize=[0, 0.5, 3])
    with pytest.raises(ValueError, match=r"f\[c\] is discrete"):
        solve(m)
    assert m.built[1].is_binary()


def test_a_unit_with_a_six_tenths_cost_can_be_switched_off():
    m = pyo.ConcreteModel()
    m.built = pyo.Var([1, 2], domain=pyo.Binary)
    m.size = pyo.Var([1, 2], bounds=(0, 10), initialize=1)
    m.switch = pyo.Constraint([1, 2], rule=lambda m, k: m.size[k] <= 10 * m.built[k])
    m.demand = pyo.Constraint(expr=m.size[1] + m.size[2] >= 4)
    m.cost = pyo.Objective(expr=sum(k * (m.built[k] + m.size[k] ** 0.6) for k in m.built))
    assert solve(m, max_iter=100).termination_condition == Stop.optimal
    assert (m.cost(), m.size[2].value) == (approx(1 + 4**0.6), 0)
