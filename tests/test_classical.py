"""What sets each classical method apart. The contract suite has what they share with the others."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.hock_schittkowski import OPTIMA, hs
from support.models import disc, point, program
from support.optimality import assert_kkt

import pyomo_procopt  # noqa: F401

approx = pytest.approx
GRG, SLP, AUGLAG, KELLEY = (f"procopt_{n}" for n in ("grg", "slp", "auglag", "cutting_plane"))


def optimise(name, m, **options):
    """Solves, and returns what the callback saw."""
    seen = []
    results = pyo.SolverFactory(name).solve(m, options=options, callback=seen.append)
    assert pyo.check_optimal_termination(results), results.solver.message
    return seen


def path(m, seen):
    return np.array([[one.value(x) for x in m.x.values()] for one in seen])


def slides_example():
    return program(
        [2, 4, 5],
        lambda a, b, c: 4 * a - b**2 + c**2 - 12,
        lambda a, b, c: [a**2 + b**2 == 20, a + c == 7],
    )


@pytest.mark.parametrize("name", [GRG, SLP, AUGLAG])
def test_the_worked_example_of_the_slides(name):
    optimise(name, m := slides_example())
    assert point(m) == approx([2.5, math.sqrt(13.75), 4.5], abs=1e-6)


@pytest.mark.parametrize("name", [GRG, SLP, AUGLAG])
def test_the_point_of_an_ellipse_nearest_to_the_origin(name):
    m = program(
        [1, 0.2],
        lambda a, b: pyo.sqrt(a**2 + b**2),
        lambda a, b: [5 * a**2 + 6 * a * b + 5 * b**2 == 8],
        [(0, None)] * 2,
    )
    optimise(name, m)
    assert point(m) == approx([math.sqrt(0.5)] * 2, abs=1e-6)


@pytest.mark.parametrize("number", OPTIMA)
@pytest.mark.parametrize("approximation", ["exact", "limited-memory"])
def test_grg_goes_downhill_through_feasible_points(number, approximation):
    m = hs(number)
    seen = [
        one for one in optimise(GRG, m, hessian_approximation=approximation) if not one.restoring
    ]
    assert_kkt(m, 1e-4)
    heights = np.array([one.objective for one in seen])
    assert (np.diff(heights) <= 1e-7 * (1 + np.abs(heights[1:]))).all()
    for x in path(m, seen):
        m.x.set_values(dict(zip(m.x, x, strict=True)))
        assert all(v.lb is None or v.value >= v.lb for v in m.x.values())
        assert all(v.ub is None or v.value <= v.ub for v in m.x.values())
        assert all(row.slack() >= -1e-6 for row in m.rows.values())


def test_grg_can_be_stopped_early_at_a_feasible_point():
    m = slides_example()
    pyo.SolverFactory(GRG).solve(m, options={"max_iter": 1})
    assert pyo.value(m.objective) < 5
    assert [row.slack() for row in m.rows.values()] == approx([0, 0], abs=1e-8)


def test_grg_changes_its_basis_on_the_way_round_a_circle():
    """Neither variable is a function of the other all the way from the start to (-1, 0)."""
    m = program([0.96, 0.28], lambda a, b: a, lambda a, b: [a**2 + b**2 == 1])
    points = path(m, optimise(GRG, m))
    assert np.hypot(*points.T) == approx(1, abs=1e-8)
    assert points[-1] == approx([-1, 0], abs=1e-6)


@pytest.mark.parametrize("name", [GRG, SLP, AUGLAG, KELLEY])
def test_the_program_on_which_the_simplex_method_can_cycle(name):
    """Beale (1955)."""
    m = program(
        [0] * 4,
        lambda a, b, c, d: -0.75 * a + 150 * b - 0.02 * c + 6 * d,
        lambda a, b, c, d: [
            a / 4 - 60 * b - c / 25 + 9 * d <= 0,
            a / 2 - 90 * b - c / 50 + 3 * d <= 0,
            c <= 1,
        ],
        [(0, None)] * 4,
    )
    optimise(name, m)
    assert point(m) == approx([0.04, 0, 1, 0], abs=1e-8)


@pytest.mark.parametrize("name", [GRG, "procopt_auglag"])
def test_a_saddle_point_is_left(name):
    m = program([1, 0], lambda a, b: a**2 + (b**2 - 1) ** 2)
    optimise(name, m)
    assert pyo.value(m.objective) == approx(0, abs=1e-10)


@pytest.mark.parametrize("name", [GRG, AUGLAG])
def test_too_many_degrees_of_freedom_are_refused(name):
    m = program([1] * 2001, lambda *x: sum(v**2 for v in x))
    with pytest.raises(ValueError, match=r"2001 degrees of freedom.*procopt_ip"):
        pyo.SolverFactory(name).solve(m)


@pytest.mark.parametrize("name", [SLP, KELLEY])
def test_the_first_step_goes_to_a_corner_of_the_move_limits(name):
    m = program([10, 0], lambda a, b: (a - 3) ** 2 + (b - 4) ** 2)
    assert path(m, optimise(name, m, move_limit=0.1))[1] == approx([9, 0.1])


def test_slp_converges_like_newtons_method_at_a_vertex():
    m = program(
        [1, 1], lambda a, b: -a - b, lambda a, b: [a**2 + 2 * b**2 <= 6, 2 * a**2 + b**2 <= 6]
    )
    assert len(optimise(SLP, m)) <= 7
    assert point(m) == approx([math.sqrt(2)] * 2)


@pytest.mark.parametrize("name", [SLP, KELLEY])
def test_no_second_derivatives_are_asked_for(name):
    orders = []

    def fgh(x, order, fixed):
        orders.append(order)
        return math.cosh(x[0] - 1), [math.sinh(x[0] - 1)], [math.cosh(x[0] - 1)]

    m = program([3], None)
    m.cosh = pyo.ExternalFunction(fgh=fgh)
    m.height = pyo.Objective(expr=m.cosh(m.x[0]))
    optimise(name, m)
    assert orders.count(2) <= 1 < orders.count(1)


def test_a_major_iteration_keeps_to_the_linearised_rows_and_not_the_true_ones():
    m = slides_example()
    a, b, c = path(m, optimise(AUGLAG, m))[1]
    assert [4 * (a - 2) + 8 * (b - 4), a + c] == approx([0, 7], abs=1e-9)
    assert a**2 + b**2 > 20.001


def test_the_augmented_lagrangian_survives_an_inconsistent_linearisation():
    m = program([0.1], lambda x: x, lambda x: [x**2 >= 4], [(0, 3)])
    optimise(AUGLAG, m)
    assert point(m) == approx([2])


def test_cutting_planes_come_from_outside():
    m = disc()
    m.distance.set_value(-3 * m.x - 4 * m.y)
    seen = optimise(KELLEY, m, move_limit=100)
    heights = [one.objective for one in seen[1:]]
    assert heights[0] == approx(-140)
    assert max(heights) == approx(-25, abs=1e-7)


def test_cutting_planes_find_a_minimum_at_a_kink():
    m = program([5, 5], lambda a, b: abs(a - 1) + 2 * abs(a + b) + b**2 / 4)
    optimise(KELLEY, m)
    assert point(m) == approx([1, -1], abs=1e-6)


@pytest.mark.parametrize("start", np.linspace(-3, 3, 13).tolist())
def test_cutting_planes_call_no_slope_of_a_double_well_optimal(start):
    m, refusal = program([start], lambda x: (x**2 - 1) ** 2 + x / 3), "is not convex"
    try:
        optimise(KELLEY, m, move_limit=2)
    except ValueError as error:
        refusal = str(error)
    else:
        assert_kkt(m, 1e-4)
    assert "is not convex" in refusal


def test_cutting_planes_call_no_nonconvex_model_infeasible():
    m = program([0.1], lambda x: x, lambda x: [x**2 >= 4], [(0, 3)])
    with pytest.raises(ValueError, match=r"rows\[1\] is not convex"):
        pyo.SolverFactory(KELLEY).solve(m)


@pytest.mark.parametrize("name", [GRG, SLP, AUGLAG, KELLEY])
@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 10**6))
def test_a_convex_problem_built_round_its_solution(name, seed):
    """The linear term is chosen to make the optimality conditions hold at `best`."""
    random = np.random.default_rng(seed)
    best, centre, plane, start = random.uniform(-2, 2, (4, 4))
    ball, level, floor = random.uniform(0.1, 2, 3)
    tilt = -(2 * best + 2 * ball * (best - centre) + level * plane - floor * np.eye(4)[0])
    m = program(
        (3 * start).tolist(),
        lambda *x: np.dot(x, x) + np.dot(tilt, x),
        lambda *x: [
            np.dot(x - centre, x - centre) <= np.sum((best - centre) ** 2),
            np.dot(plane, x) == plane @ best,
        ],
        [(best[0], None)] + [(-9, 9)] * 3,
    )
    optimise(name, m)
    assert point(m) == approx(best, abs=1e-4)
