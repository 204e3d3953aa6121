"""Steep starts, huge and tiny numbers and flat spots must not pass for an answer."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from support.models import point, program

approx, kind = pytest.approx, pytest.mark.kind


@pytest.mark.parametrize(
    ("start", "objective", "solution"),
    [
        ([40], lambda x: pyo.cosh(x - 1), [1]),
        ([100, 0], lambda x, y: pyo.exp(x) - x + (y - 3) ** 2, [0, 3]),
        ([1e4], lambda x: (x - 2) ** 4 + (x - 2) ** 2, [2]),
    ],
    ids=["cosh", "exp", "quartic"],
)
def test_a_steep_start_does_not_loosen_the_tolerance(optimise, start, objective, solution):
    m = program(start, objective)
    optimise(m)
    assert point(m) == approx(solution, abs=1e-4)


@kind("nonconvex")
@pytest.mark.parametrize(
    ("start", "row", "root"),
    [(40, lambda x: pyo.exp(x) == 2, math.log(2)), (1, lambda x: x**2 == 2.0**68, 2.0**34)],
    ids=["steep", "far"],
)
def test_a_root_far_from_the_start(optimise, start, row, root):
    m = program([start], None, lambda x: [row(x)])
    optimise(m)
    assert point(m) == approx([root], rel=1e-4)


@kind("degenerate", "unbounded")
def test_dependent_rows_do_not_hide_an_unbounded_objective(solver):
    m = program([0, 0], lambda x, y: x + y, lambda x, y: [x == y, 2 * x == 2 * y])
    assert solver.solve(m).solver.termination_condition == pyo.TerminationCondition.unbounded


@pytest.mark.parametrize("limit", [1e-12, 1e15])
def test_a_bound_of_extreme_size(optimise, limit):
    m = program([0], lambda x: -x / min(limit, 1), bounds=[(0, limit)])
    optimise(m)
    assert point(m) == approx([limit], rel=1e-6, abs=0)


def test_a_constraint_far_away(optimise):
    m = program([0, 0], lambda x, y: -x - y, lambda x, y: [x - 4 * y == 2, x <= 1e12])
    optimise(m)
    assert point(m) == approx([1e12, 2.5e11])


def test_a_conflict_below_constr_viol_tol_is_still_one(solver):
    m = program([0], lambda x: x, lambda x: [x >= 1 + 5e-5, x <= 1])
    assert solver.solve(m).solver.termination_condition == pyo.TerminationCondition.infeasible


@kind("black_box")
@pytest.mark.parametrize("trace", [1e-5, 2e-7])
def test_differences_at_a_tiny_argument(optimise, trace):
    m = program([trace / 2], None, bounds=[(0, 4)])
    m.log = pyo.ExternalFunction(math.log)
    m.energy = pyo.Objective(expr=m.x[0] / trace - m.log(m.x[0]))
    optimise(m)
    assert point(m) == approx([trace], rel=1e-3)


@kind("nonconvex")
@pytest.mark.parametrize(
    "row", [lambda a, b: a**2 + b**2 == 2, lambda a, b: a * b == 1], ids=["circle", "hyperbola"]
)
def test_a_start_where_the_violation_is_flat_proves_no_infeasibility(optimise, row):
    m = program([None, None], lambda a, b: a**2 + b**2, lambda a, b: [row(a, b)])
    optimise(m)
    assert pyo.value(m.objective) == approx(2, abs=1e-5)


@pytest.mark.parametrize("share", [0, 1])
def test_a_falling_objective_does_not_hide_a_conflict(solver, share):
    m = program([1, 1], lambda x, y: -x, lambda x, y: [y - share * x >= 1, y - share * x <= 0])
    assert solver.solve(m).solver.termination_condition == pyo.TerminationCondition.infeasible


@pytest.mark.parametrize(
    ("objective", "least"),
    [(lambda x: -x + x**4 / 4e39, 1e13), (lambda x: x / 1e12 - pyo.log(x), 1e12)],
    ids=["quartic", "log"],
)
def test_a_distant_minimum_is_not_taken_for_unboundedness(optimise, objective, least):
    m = program([1], objective)
    optimise(m)
    assert point(m) == approx([least], rel=1e-3)


@pytest.mark.kind("degenerate", "unbounded", "nonconvex")
def test_a_degenerate_row_does_not_excuse_an_unbounded_variable_elsewhere(solver):
    m = program([1, 1], lambda x, y: x - 2 * pyo.log(100 * y + 4), lambda x, y: [x**3 == 0])
    assert not pyo.check_optimal_termination(solver.solve(m, options={"max_iter": 300}))


def diffusivity_fit(start):
    def misfit(d):
        return sum((pyo.exp(-d * t) - math.exp(-3e-10 * t)) ** 2 for t in (5e8, 1e9, 3e9))

    return program([start], misfit, bounds=[(0, None)])


@kind("nonconvex")
def test_a_tiny_start_next_to_its_bound_is_not_lost_on_a_plateau(optimise):
    m = diffusivity_fit(3e-10)
    optimise(m)
    assert point(m) == approx([3e-10], rel=1e-4, abs=0)


@pytest.mark.parametrize("name", ["procopt_ip", "procopt_sqp"])
def test_a_fit_improves_on_its_tiny_start(name):
    m = diffusivity_fit(1e-9)
    assert pyo.check_optimal_termination(pyo.SolverFactory(name).solve(m))
    assert point(m) == approx([3e-10], rel=1e-4, abs=0)


def test_a_solution_worse_than_the_start_is_owned_up_to(caplog):
    solver = pyo.SolverFactory("procopt_ip")
    first = solver.solve(diffusivity_fit(1e-9), options={"second_try": "no"}).solver
    assert "start" not in first.message
    results = solver.solve(diffusivity_fit(1e-9), options={"max_iter": first.iterations})
    assert "start is feasible, and has a better objective" in results.solver.message
    assert "better objective" in caplog.text


@pytest.mark.parametrize("upper", [1e9, None], ids=["bounded", "held by a row"])
def test_a_slight_slope_is_followed_over_a_long_range(optimise, upper):
    m = program(
        [0, 0], lambda x, y: -2e-9 * x - 5e-9 * y, lambda x, y: [x + y <= 1e9], [(0, upper)] * 2
    )
    optimise(m)
    assert point(m) == approx([0, 1e9], abs=1e4)


@pytest.mark.parametrize("name", ["procopt_ip", "procopt_sqp"])
@pytest.mark.parametrize("exponent", [0.6, 0.7, 0.8])
@pytest.mark.parametrize("price", [1, 1000])
def test_units_with_a_concave_cost_end_at_size_zero(name, exponent, price):
    """The cheapest unit also starts largest, so it takes the whole demand."""
    m = program(
        [6, 2, 1, 1],
        lambda *sizes: sum(price * k * size**exponent for k, size in enumerate(sizes, 1)),
        lambda *sizes: [sum(sizes) >= 10],
        [(0, 20)] * 4,
    )
    assert pyo.check_optimal_termination(pyo.SolverFactory(name).solve(m))
    assert point(m) == approx([10, 0, 0, 0], abs=1e-6)


@pytest.mark.parametrize("name", ["procopt_ip", "procopt_sqp"])
def test_a_distance_that_starts_too_short_is_not_called_infeasible(name):
    """The point nearest to the corners of a regular hexagon is its centre."""
    corners = [
        (6 + 4 * math.cos(k * math.pi / 3), 5 + 4 * math.sin(k * math.pi / 3)) for k in range(6)
    ]
    m = program(
        [1] * 8,
        lambda x, y, *distances: sum(distances),
        lambda x, y, *distances: [
            (x - a) ** 2 + (y - b) ** 2 <= d**2
            for (a, b), d in zip(corners, distances, strict=True)
        ],
        [(None, None)] * 2 + [(0, None)] * 6,
    )
    assert pyo.check_optimal_termination(pyo.SolverFactory(name).solve(m))
    assert point(m) == approx([6, 5] + [4] * 6, abs=1e-5)


@pytest.mark.parametrize("name", ["procopt_ip", "procopt_sqp"])
def test_a_huge_factor_does_not_rest_at_zero_for_its_slight_slope(name):
    m = program([3e10], lambda a: (a / 1e10 - 1) ** 2, bounds=[(0, None)])
    assert pyo.check_optimal_termination(pyo.SolverFactory(name).solve(m))
    assert point(m) == approx([1e10], rel=1e-4)


def test_a_violation_that_is_only_rounding_is_called_so():
    """The squares of neighbouring doubles near 5e7 are 0.5 apart, and none is the right one."""
    m = program([6e7, 1], lambda p, q: (q - 1) ** 2, lambda p, q: [p**2 - 5e7**2 == 1e6 + 0.1])
    report = pyo.SolverFactory("procopt_ip").solve(m).solver
    assert report.termination_condition == pyo.TerminationCondition.minStepLength
    assert "rounding error" in report.message


def splitter(seed):
    """Its data are consistent, so reconciling them must return these flows."""
    random = np.random.default_rng(seed)
    flows, shares = 1e5 * random.dirichlet([1] * 4), random.dirichlet([1] * 3, 4)
    flows, shares = [1e5, *flows], np.array([flows @ shares / 1e5, *shares])
    m, streams, parts = pyo.ConcreteModel(), range(5), range(3)
    m.flow = pyo.Var(streams, bounds=(0, None), initialize=1)
    m.share = pyo.Var(streams, parts, bounds=(0, 1), initialize=0.3)
    signs = list(enumerate([-1, 1, 1, 1, 1]))
    m.total = pyo.Constraint(expr=sum(sign * m.flow[i] for i, sign in signs) == 0)
    m.part = pyo.Constraint(
        parts, rule=lambda m, j: sum(sign * m.flow[i] * m.share[i, j] for i, sign in signs) == 0
    )
    m.whole = pyo.Constraint(streams, rule=lambda m, i: sum(m.share[i, :]) == 1)
    m.misfit = pyo.Objective(
        expr=sum(pyo.sqrt(1 + 1e3 * (m.flow[i] / flows[i] - 1) ** 2) for i in streams)
        + sum(1e4 * (m.share[i, j] - shares[i, j]) ** 2 for i, j in m.share)
    )
    return m, flows


@pytest.mark.parametrize(("name", "least"), [("procopt_ip", 6), ("procopt_sqp", 2)])
def test_a_redundant_balance_does_not_excuse_a_slope(name, least):
    """From a start that is five decades off, SQP sometimes creeps until its limit."""
    solver, solved = pyo.SolverFactory(name, options={"max_iter": 1000}), 0
    for m, flows in map(splitter, range(6)):
        if pyo.check_optimal_termination(solver.solve(m)):
            assert [flow.value for flow in m.flow.values()] == approx(flows, rel=1e-3)
            solved += 1
    assert solved >= least
