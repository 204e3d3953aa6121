"""Homotopy, and the way round by A*, on models whose solutions are known."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.common.collections import ComponentMap
from scipy.ndimage import label
from support.optimality import assert_kkt, state, with_multipliers

from pyomo_procopt import homotopy, sweep
from pyomo_procopt.search.grid_search import find_way

approx = pytest.approx


def pond(a=-2.0, b=-2.0, radius=1.6):
    """Has a solution only where (a, b) is outside a circle about the origin."""
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Param(initialize=a, mutable=True), pyo.Var(initialize=b, bounds=(-9, 9))
    m.b.fix()
    m.x = pyo.Var(initialize=1)
    m.shore = pyo.Constraint(expr=m.x**2 == m.a**2 + m.b**2 - radius**2)
    return m


def wave():
    """x = p is one of many solutions, which lie 2 pi apart."""
    m = pyo.ConcreteModel()
    m.p, m.x = pyo.Param(initialize=0, mutable=True), pyo.Var(initialize=0)
    m.phase = pyo.Constraint(expr=pyo.sin((m.x - m.p) / 2) == 0)
    return m


def test_it_arrives_where_a_single_solve_cannot_start():
    m = wave()
    m.phase.set_value(pyo.log(1 + m.x - m.p) == 0)
    m.p = 6
    assert not pyo.check_optimal_termination(pyo.SolverFactory("procopt_ip").solve(m))
    m.p = 0
    ended = homotopy(m, [(m.p, 6)])
    assert (ended.converged, ended.progress, m.p.value) == (True, 1, 6)
    assert m.x.value == approx(6)


def test_the_predictor_keeps_the_branch_as_the_steps_grow():
    m = wave()
    ended = homotopy(m, {"p": 20})
    assert m.x.value == approx(20)
    steps = np.diff([point["p"] for point in ended.path])
    assert steps.min() > 0
    assert steps.max() > max(math.pi, 2 * steps[0])  # without a predictor, that changes branches


def test_a_star_gets_round_a_region_without_solutions():
    m = pond()
    m.along = pyo.Param(initialize=-2, mutable=True)
    m.shore.set_value(m.x**2 == 2 * m.along**2 - 1.6**2)
    straight = homotopy(m, [(m.along, 2)])
    assert not straight.converged

    m = pond()
    ended = homotopy(m, ComponentMap([(m.a, 2), (m.b, 2)]))
    assert ended.converged
    assert m.x.value == approx(math.sqrt(8 - 1.6**2))
    assert all(math.hypot(*point.values()) >= 1.6 for point in ended.path)
    assert (ended.path[0], ended.path[-1]) == ({"a": -2, "b": -2}, {"a": 2, "b": 2})


def test_the_grid_is_refined_where_the_corners_are_blocked():
    m = pond(0, 0)
    bend = m.b - m.a**3 / 16  # solutions exist only in a band about this curve
    m.shore.set_value(m.x**2 == 0.6**2 - bend**2)
    ended = homotopy(m, {"a": 4, "b": 4})
    assert ended.converged
    assert all(abs(p["b"] - p["a"] ** 3 / 16) <= 0.6 + 1e-6 for p in ended.path)


def test_ranges_leave_room_beside_the_straight_way():
    m = pond(-2, 0)
    assert not homotopy(m, {"a": 2}).converged
    m = pond(-2, 0)
    ended = homotopy(m, {"a": 2}, ranges={"b": (0, 3)})
    assert ended.converged
    assert max(point["b"] for point in ended.path) >= 1.6
    assert (m.a.value, m.b.value, m.x.value) == approx((2, 0, 1.2))


def test_one_that_cannot_finish_leaves_the_last_converged_state(caplog):
    m = pond(-4, 0, radius=2)
    ended = homotopy(m, {"a": 0})
    assert not ended.converged
    assert ended.progress == approx(0.5, abs=0.005)
    assert ended.path[-1] == {"a": m.a.value}
    assert m.x.value**2 == approx(m.a.value**2 - 4, abs=1e-6)
    for words in (f"{ended.progress:.1%}", "a = -2", "shore"):
        assert words in ended.message
    assert ended.message in caplog.text


def test_the_solves_are_limited():
    m = pond()
    ended = homotopy(m, {"a": 0, "b": 0}, max_solves=25)
    assert (ended.converged, ended.solves <= 25) == (False, True)
    assert m.x.value**2 == approx(m.a.value**2 + m.b.value**2 - 1.6**2, abs=1e-6)
    assert "max_solves=2" in homotopy(wave(), {"p": 5}, max_solves=2).message


def test_a_start_that_does_not_converge_changes_nothing():
    m = pond(0, 0)
    before = state(m)
    ended = homotopy(m, {"a": 5})
    assert (ended.converged, ended.progress, ended.path) == (False, 0, [])
    assert "solve it first" in ended.message
    assert (state(m), m.a.value) == (before, 0)


@pytest.mark.parametrize("fault", [KeyboardInterrupt, KeyError])
def test_an_interrupt_keeps_the_progress_and_a_fault_undoes_it(fault):
    def same(p):
        if p > 3:
            raise fault
        return p

    m = wave()
    m.same = pyo.ExternalFunction(same)
    m.phase.set_value(m.x == m.same(m.p))
    if fault is KeyError:
        with pytest.raises(KeyError):
            homotopy(m, {"p": 4})
        assert (m.p.value, m.x.value) == (0, 0)
    else:
        assert "interrupted" in homotopy(m, {"p": 4}).message
        assert 1 < m.p.value <= 3
        assert m.x.value == approx(m.p.value)


@pytest.mark.parametrize("solver", ["procopt_ip", "procopt_sqp"])
def test_an_optimum_is_followed_through_a_change_of_its_active_set(solver, capsys):
    m = pyo.ConcreteModel()
    m.goal, m.x = pyo.Param([0, 1], initialize=0.1, mutable=True), pyo.Var([0, 1], initialize=0)
    m.rim = pyo.Constraint(expr=m.x[0] ** 2 + m.x[1] ** 2 <= 25)
    m.miss = pyo.Objective(expr=sum((m.x[k] - m.goal[k]) ** 2 for k in m.x))
    assert homotopy(with_multipliers(m), [(m.goal, {0: 6, 1: 8})], solver, tee=True).converged
    assert [m.x[0].value, m.x[1].value] == approx([3, 4], abs=1e-5)
    assert_kkt(m)
    assert "goal[1] = 8" in capsys.readouterr().out


def test_a_target_in_other_units():
    m, units = wave(), pyo.units
    m.length = pyo.Param(initialize=1, mutable=True, units=units.m)
    m.phase.set_value(m.x == m.length / units.m)
    homotopy(m, [(m.length, 250 * units.cm)])
    assert m.x.value == approx(2.5)


@pytest.mark.parametrize(
    ("targets", "keywords", "words"),
    [
        ({"x": 1}, {}, "x is neither"),
        ({"nothing": 1}, {}, "no component 'nothing'"),
        ({"constant": 1}, {}, "constant cannot change.*mutable"),
        ({"count": 3}, {}, "count is discrete"),
        ({"a": math.nan}, {}, "a cannot be nan"),
        ({"a": "hot"}, {}, "a cannot be 'hot'"),
        ({"a": {1: 2}}, {}, "a has no index 1"),
        ({"b": 10}, {}, "b cannot be 10, outside its bounds"),
        ([("a", 1), ("a", 2)], {}, "a is in targets twice"),
        ([(wave().p, 1)], {}, "another model"),
        ({}, {}, "must hold pairs"),
        (3, {}, "must hold pairs"),
        ({"a": 2}, {"ranges": {"a": (0, 1)}}, "range of a"),
        ({"a": 2}, {"ranges": {"b": 1}}, "range of b"),
        ({"a": 2}, {"solver": "ipop"}, "ipop.*procopt_ip"),
        ({"a": 2}, {"options": {"tol": -1}}, "tol=-1"),
        ({"a": 2}, {"max_solves": 0}, "max_solves=0"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(targets, keywords, words):
    m = pond()
    m.constant = pyo.Param(initialize=1)
    m.count = pyo.Param(initialize=1, mutable=True, within=pyo.PositiveIntegers)
    before = state(m)
    with pytest.raises(ValueError, match=words):
        homotopy(m, targets, **keywords)
    assert (state(m), m.a.value) == (before, -2)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.integers(1, 5), min_size=1, max_size=3), st.integers(0, 999), st.floats(0, 0.6))
def test_a_way_is_found_exactly_if_one_exists(shape, seed, share):
    free = np.random.default_rng(seed).uniform(size=shape) >= share
    start, goal = (0,) * len(shape), tuple(size - 1 for size in shape)
    free[start] = True
    way = find_way(shape, start, goal, [start], lambda way, to: [*way, to] if free[to] else None)
    regions = label(free)[0]
    assert (way is not None) == (regions[start] == regions[goal])
    for one, other in itertools.pairwise(way or []):
        assert np.abs(np.subtract(one, other)).sum() == 1
    if free.all():
        assert len(way) == 1 + sum(goal)


def exothermic_tank():
    """It ignites at a Damkoehler number of 0.0729, and goes out at 0.029."""
    m = pyo.ConcreteModel()
    m.da = pyo.Param(initialize=0.01, mutable=True)
    m.x, m.rise = pyo.Var(bounds=(0, 1), initialize=0.01), pyo.Var(bounds=(-5, 20), initialize=0.1)
    m.mass = pyo.Constraint(expr=m.x == m.da * (1 - m.x) * pyo.exp(m.rise))
    m.heat = pyo.Constraint(expr=1.3 * m.rise == 8 * m.x)
    return m


@pytest.mark.parametrize("solver", ["procopt_ip", "procopt_grg"])
def test_a_reactor_ignites_and_goes_out(solver):
    m = exothermic_tank()
    for da, conversion in (0.1, 0.97594958), (0.05, 0.94310665), (0.01, 0.01055866):
        assert homotopy(m, {"da": da}, solver).converged
        assert m.x.value == approx(conversion, abs=1e-7)


def test_a_sweep_crosses_the_point_of_ignition():
    table = sweep(exothermic_tank(), {"da": [0.05, 0.07, 0.08, 0.1]})
    assert table["x"] == approx([0.07242296, 0.14907444, 0.96881772, 0.97594958], abs=1e-7)
