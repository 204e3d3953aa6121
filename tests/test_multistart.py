"""procopt_multistart finds known global optima, and goes on past starts that fail."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.contrib.solver.common.factory import SolverFactory
from support.models import point, program
from support.optimality import assert_kkt, state, with_multipliers
from support.search_models import HAVERLY, camel, haverly, ridge

from pyomo_procopt.methods.result import Status
from pyomo_procopt.search.ledger import Ledger
from pyomo_procopt.search.options import MultistartOptions
from pyomo_procopt.search.sampling import unit_points
from pyomo_procopt.search.starts import Record, Vectors

approx, Stop = pytest.approx, pyo.TerminationCondition


def search(m, tee=False, callback=None, **options):
    solver = pyo.SolverFactory("procopt_multistart")
    return solver.solve(m, options=options, tee=tee, callback=callback).solver


@pytest.mark.parametrize("sampling", ["sobol", "grid"])
def test_the_six_minima_of_the_camel_are_ranked(sampling):
    m = with_multipliers(camel())
    found = search(m, starts=64, sampling=sampling)
    heights = [optimum["objective"] for optimum in found.optima]
    assert heights == approx(np.repeat([-1.0316285, -0.2154638, 2.1042503], 2), abs=1e-6)
    assert sorted(k for optimum in found.optima for k in optimum["starts"]) == list(range(65))
    assert found.optima[0]["values"] == {"x": m.x.value, "y": m.y.value}
    assert np.abs(point(m)) == approx([0.089842, 0.712656], abs=1e-5)
    assert "6 distinct" in found.message
    assert_kkt(m)


@pytest.mark.parametrize("solver", ["procopt_ip", "procopt_sqp"])
@pytest.mark.parametrize("case", HAVERLY)
def test_haverlys_pooling_problems(case, solver):
    m = with_multipliers(haverly(case))
    assert search(m, solver=solver).termination_condition == Stop.optimal
    assert pyo.value(m.profit) == approx(HAVERLY[case][2], abs=1e-3)
    assert_kkt(m, 1e-4)


def test_the_seed_decides_the_starts():
    first, again, other = (search(camel(), starts=6, seed=seed).starts for seed in (1, 1, 2))
    assert first == again != other


def test_a_start_that_fails_cold_is_reached_by_homotopy():
    m = ridge()
    cold = search(m, variables=[m.design], starts=16, homotopy_solves=0)
    failed = {one["start"] for one in cold.starts if one["status"] != "optimal"}
    assert len(failed) >= 12
    assert all("balance" in cold.starts[k]["message"] for k in failed)
    assert m.design.value < 3

    m = ridge()
    found = search(m, variables="design", starts=16)
    rescued = [one for one in found.starts if one["by_homotopy"]]
    assert {one["start"] for one in rescued if one["status"] == "optimal"} == failed
    assert m.design.value == approx(8, abs=0.01)
    assert (m.design.fixed, m.limit.active, m.cost.active) == (False, True, True)
    places = unit_points(1, MultistartOptions(starts=16))[[one["start"] - 1 for one in rescued], 0]
    assert list(places) == sorted(places)  # nearest first


def test_a_function_initialises_each_sampled_start():
    m = ridge()
    found = search(m, variables="design", initialize=lambda m: m.state.set_value(m.design.value))
    assert [one["status"] for one in found.starts] == ["optimal"] * 21
    assert m.design.value == approx(8, abs=0.01)


def test_a_start_that_raises_is_recorded():
    def fragile(x):
        if x > 2:
            raise RuntimeError("the simulator gave up")
        return (x - 1) ** 2

    m = program([0], None, bounds=[(0, 4)])
    m.fragile = pyo.ExternalFunction(fragile)
    m.cost = pyo.Objective(expr=m.fragile(m.x[0]))
    found = search(m, starts=4, sampling="grid")
    assert ["gave up" in one["message"] for one in found.starts] == [False] * 3 + [True] * 2
    assert point(m) == approx([1], abs=1e-5)


def test_an_unbounded_start_outranks_a_local_optimum():
    m = program(
        [1, 3], lambda a, b: a * b**2 + (a - 1) ** 2 - b / 1e3, bounds=[(-3, 3), (None, None)]
    )
    assert search(m, variables="bounded", starts=8).termination_condition == Stop.unbounded


def test_integer_variables_go_to_outer_approximation():
    m = camel()
    m.x.domain, m.x.value = pyo.Integers, 2
    search(m, solver="procopt_oa", starts=8)
    assert np.abs(point(m)) == approx([0, math.sqrt(0.5)], abs=1e-5)
    assert m.x.domain is pyo.Integers


def test_other_options_go_to_the_local_solver():
    found = search(camel(), starts=3, solver="procopt_sqp", hessian="bfgs", max_iter=1)
    assert [one["status"] for one in found.starts] == ["iteration limit"] * 4
    assert found.termination_condition == Stop.maxIterations


def test_progress_and_the_callback(capsys):
    m, best = camel(), []

    def callback(progress):
        best.append(progress.objective)
        return progress.iteration == 5

    found = search(m, tee=True, callback=callback)
    assert found.termination_condition == Stop.userInterrupt
    assert len(best) == len(found.starts) == 6
    assert best == sorted(best, reverse=True)
    assert pyo.value(m.height) == approx(best[-1])
    assert "6/21" in capsys.readouterr().out


def test_ctrl_c_keeps_the_best_optimum():
    def interrupt(progress):
        if progress.iteration == 8:
            raise KeyboardInterrupt

    m = camel()
    found = search(m, callback=interrupt)
    assert found.termination_condition == Stop.userInterrupt
    assert pyo.value(m.height) == approx(min(one["objective"] for one in found.starts))


def test_the_new_interface():
    m = camel()
    results = SolverFactory("procopt_multistart").solve(m, solver_options={"variables": [m.x, m.y]})
    assert results.extra_info.optima[0]["objective"] == results.incumbent_objective
    assert results.incumbent_objective == approx(-1.0316285)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "sampled for state.*variables="),
        ({"variables": ["design", "state"]}, "sampled for state"),
        ({"variables": "desing"}, "no component 'desing'"),
        ({"variables": "spare"}, "spare is fixed, or unused"),
        ({"variables": "limit"}, "limit is not a variable"),
        ({"variables": []}, "variables is empty"),
        ({"variables": [camel().x]}, "another model"),
        ({"variables": 3}, "option variables=3"),
        ({"variables": "bounded", "starts": 10**9}, "starts=1000000000 is too many"),
        ({"start": 3}, "did you mean starts"),
        ({"mu_ini": 3}, "did you mean mu_init"),
        ({"solver": "procopt_multistart"}, "cannot be used here"),
        ({"executor": 4}, "option executor=4"),
    ],
)
def test_bad_input_is_refused_by_name(options, words):
    m = ridge()
    m.spare = pyo.Var(bounds=(0, 1))
    before = state(m)
    with pytest.raises(ValueError, match=words):
        search(m, **options)
    assert state(m) == before


def test_grids():
    assert unit_points(3, MultistartOptions(starts=125, sampling="grid")).shape == (125, 3)
    cells = unit_points(2, MultistartOptions(starts=5, sampling="grid"))
    assert cells.tolist() == [[0.25, 0.25], [0.25, 0.75], [0.75, 0.25], [0.75, 0.75]]
    with pytest.raises(ValueError, match=r"needs 2\*\*7 starts"):
        search(haverly(1), sampling="grid")


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 9), min_size=8, max_size=8), st.permutations(range(8)))
def test_the_optima_do_not_depend_on_the_order_of_arrival(places, order):
    def optima(keys):
        ledger = Ledger(1.0, np.ones(1), 1e-3)
        for key in keys:
            x = np.array([6e-4 * places[key]])  # neighbours agree, but not their neighbours
            vectors = Vectors(x, x, x, x)
            ledger.add(key, Record(key, Status.OPTIMAL, "", 1, 0.0, 0.0, True, vectors=vectors))
        return ledger.optima

    found = optima(order)
    assert found == optima(range(8))
    assert all(abs(places[k] - places[first]) <= 1 for first in found for k in found[first])
    assert all(abs(places[a] - places[b]) > 1 for a in found for b in found if a < b)


def test_an_exception_in_the_initialisation_is_told():
    message = search(camel(), starts=3, initialize=lambda m: m.misspelt).message
    assert "3 of the attempts raised an exception, the first AttributeError" in message


def test_what_the_initialisation_fixes_is_freed_again():
    m = camel()
    found = search(m, starts=8, variables="x, y", initialize=lambda m: m.y.fix(0.7))
    assert found.optima[0]["objective"] == approx(-1.0316285)
    assert not m.y.fixed
