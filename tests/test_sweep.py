"""Parameter sweeps, against closed forms."""

import csv
import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from support.models import disc
from support.optimality import state

from pyomo_procopt import sweep

approx = pytest.approx


def roots():
    """x = -sqrt(a + b), on the branch of the start."""
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Param(initialize=1, mutable=True), pyo.Var(initialize=0)
    m.b.fix()
    m.x = pyo.Var(initialize=-1)
    m.root = pyo.Constraint(expr=m.x**2 == m.a + m.b)
    return m


STRANGER = roots()


def test_a_grid_in_the_order_given_and_the_model_as_it_was():
    m = roots()
    before = state(m)
    table = sweep(m, [(m.a, [1, 9, 4]), (m.b, np.arange(4))])
    pairs = list(itertools.product([1, 9, 4], range(4)))
    assert table.columns == ["a", "b", "status", "objective", "x", "iterations", "message"]
    assert list(zip(table["a"], table[m.b], strict=True)) == pairs
    assert table["x"] == approx([-math.sqrt(a + b) for a, b in pairs])
    assert table.converged
    assert (state(m), m.a.value) == (before, 1)
    assert len(str(table).splitlines()) == 1 + len(table) == 13


def test_lists_side_by_side_and_named_outputs():
    m = roots()
    table = sweep(m, {"a": [1, 2], "b": [3, 7]}, {"twice": 2 * m.x, "status": m.x}, combine="zip")
    assert table["twice"] == approx([-4, -6])
    assert (table["model.status"], table["status"]) == (approx([-2, -3]), ["optimal"] * 2)


def test_optima_are_warm_started():
    m, radii = disc(), np.linspace(4, 6, 20)
    table = sweep(m, [(m.radius, radii)], [m.x])
    assert table["objective"] == approx((10 - radii) ** 2, abs=1e-5)
    cold = pyo.SolverFactory("procopt_ip").solve(m).solver.iterations
    assert np.mean(table["iterations"]) < cold / 2


def test_a_point_without_a_solution_is_recorded(caplog):
    table = sweep(roots(), {"a": [4, -1, 9]}, chain=3)
    assert table["status"] == ["optimal", "infeasible", "optimal"]
    assert table["x"] == approx([-2, math.nan, -3], nan_ok=True)
    assert "root" in table["message"][1]
    assert not table.converged
    assert "2 of 3" in caplog.text


def test_homotopy_bridges_a_long_step():
    m = roots()
    m.root.set_value(pyo.log(3 + m.x - m.a) == 0)
    assert sweep(m, {"a": [1, 6]}, chain=2, homotopy_solves=0)["status"][1] != "optimal"
    assert sweep(m, {"a": [1, 6]}, chain=2)["x"] == approx([-1, 4])


def test_a_discrete_parameter_takes_only_its_own_values():
    m, seen = roots(), set()
    m.b.domain = pyo.Integers
    m.spy = pyo.ExternalFunction(lambda b: seen.add(b) or b)
    m.root.set_value(m.x**2 == m.spy(m.b) + 1)
    assert sweep(m, {"b": [99, -5]})["status"] == ["optimal", "infeasible"]
    assert seen == {0, 99, -5}


@pytest.mark.parametrize(
    ("fault", "statuses"),
    [(KeyboardInterrupt, ["not run", "not run"]), (RuntimeError, ["failed", "optimal"])],
)
def test_an_interrupt_keeps_the_rows_and_a_fault_costs_one(fault, statuses):
    def same(a):
        if a == 3:
            raise fault
        return a

    m = roots()
    m.same = pyo.ExternalFunction(same)
    m.root.set_value(m.x == m.same(m.a))
    assert sweep(m, {"a": [1, 2, 3, 4]}, chain=4)["status"] == ["optimal"] * 2 + statuses
    assert (m.a.value, m.x.value) == (1, -1)


def test_csv_keeps_numbers_exact_and_text_inert(tmp_path):
    m = roots()
    table = sweep(m, {"a": [2]}, {"=1+1": m.x, "größe, x": m.x})
    table.to_csv(tmp_path / "table.csv")
    with open(tmp_path / "table.csv", encoding="utf-8") as file:
        (row,) = csv.DictReader(file)
    assert float(row["'=1+1"]) == float(row["größe, x"]) == table["=1+1"][0]


@pytest.mark.parametrize(
    ("parameters", "keywords", "words"),
    [
        ({"x": [1]}, {}, "x is neither"),
        ({"a": 1}, {}, "values of a are 1"),
        ({"a": []}, {}, "a has no values"),
        ({"a": [1, math.inf]}, {}, "a cannot be inf"),
        ({"a": range(2000), "b": range(2000)}, {}, "4000000 points is too large"),
        ({"a": [1], "b": [1, 2]}, {"combine": "zip"}, "b has 2 values"),
        ({"a": [1]}, {"combine": "cross"}, "combine='cross'"),
        ({"a": [1]}, {"outputs": ["root"]}, "output root is not a number"),
        ({"a": [1]}, {"outputs": ["y"]}, "no component 'y'"),
        ({"a": [1]}, {"outputs": ["x[1"]}, "no component 'x"),
        ({"a": [1]}, {"outputs": [2 * STRANGER.x]}, "has no name; give outputs as"),
        ({"a": [1]}, {"outputs": {"twice": 2 * STRANGER.x}}, "x belongs to another model"),
        ({"a": [1]}, {"executor": 2}, "executor=2"),
        ({"a": [1]}, {"chain": 0}, "chain=0"),
    ],
)
def test_bad_input_is_refused(parameters, keywords, words):
    with pytest.raises(ValueError, match=words):
        sweep(roots(), parameters, **keywords)
