"""What a solve keeps must never hide an edit, travel with a copy, or keep a model alive."""

import copy
import gc
import pickle
import weakref

import pyomo.environ as pyo
import pytest
from support.models import disc, point
from support.optimality import assert_kkt, with_multipliers

approx = pytest.approx


def tank():
    """The level wants to be 2 * gain + inflow + bias, which is 7."""
    m = pyo.ConcreteModel()
    m.level, m.inflow = pyo.Var(initialize=0), pyo.Var(initialize=1)
    for name, number in {"gain": 3, "brim": 50, "limit": 40, "weight": 0}.items():
        m.add_component(name, pyo.Param(initialize=number, mutable=True))
    m.level.setub(m.brim)
    m.inflow.fix()
    m.inner = pyo.Expression(expr=0)
    m.bias = pyo.Expression(expr=m.inner)
    m.overflow = pyo.Constraint(expr=m.level <= m.limit)
    m.extra = pyo.Block()
    m.extra.low = pyo.Constraint(expr=m.level <= 2)
    m.extra.deactivate()
    miss = m.level - 2 * m.gain - m.inflow - m.bias
    m.miss = pyo.Objective(expr=miss**2 + (m.inflow - 4) ** 2 + m.weight * m.level**2)
    return with_multipliers(m)


def other_objective(m):
    m.miss.deactivate()
    m.other = pyo.Objective(expr=(m.level + 5) ** 2)


def replaced_constraint(m):
    m.del_component(m.overflow)
    m.overflow = pyo.Constraint(expr=m.level <= 3)


def new_variable(m):
    m.leak = pyo.Var(bounds=(1, 2))
    m.drain = pyo.Constraint(expr=m.level + m.leak <= 5)


def added_in_place(m):
    m.miss.expr += 4 * m.level


EDITS = {
    "parameter": (lambda m: m.gain.set_value(5), 11),
    "parameter that was zero": (lambda m: m.weight.set_value(1), 3.5),
    "parameter in a variable's bound": (lambda m: m.brim.set_value(6), 6),
    "parameter in a constraint's bound": (lambda m: m.limit.set_value(5), 5),
    "bound made infinite": (lambda m: m.limit.set_value(float("inf")), 7),
    "fixed value": (lambda m: m.inflow.fix(2), 8),
    "unfix": (lambda m: m.inflow.unfix(), 10),
    "fix": (lambda m: (m.level.fix(1), m.inflow.unfix()), 1),
    "new bound": (lambda m: m.level.setlb(9), 9),
    "equal bounds": (lambda m: setattr(m.level, "bounds", (20, 20)), 20),
    "domain": (lambda m: setattr(m.level, "domain", pyo.UnitInterval), 1),
    "named expression": (lambda m: m.bias.set_value(m.level / 2), 14),
    "nested named expression": (lambda m: m.inner.set_value(-3), 4),
    "constraint": (lambda m: m.overflow.set_value(m.level**2 <= 16), 4),
    "inequality to equality": (lambda m: m.overflow.set_value(m.level == m.limit), 40),
    "block activated": (lambda m: m.extra.activate(), 2),
    "objective": (lambda m: m.miss.set_value((m.level - 12) ** 2), 12),
    "objective added to": (added_in_place, 5),
    "other objective": (other_objective, -5),
    "constraint replaced": (replaced_constraint, 3),
    "new variable": (new_variable, 4),
}


@pytest.mark.parametrize("warmstart", [False, True])
@pytest.mark.parametrize("name", EDITS)
def test_an_edit_is_seen(optimise, name, warmstart):
    m, (edit, level) = tank(), EDITS[name]
    optimise(m)
    assert m.level.value == approx(7, abs=1e-4)
    edit(m)
    optimise(m, warmstart=warmstart)
    assert m.level.value == approx(level, abs=1e-4)
    assert_kkt(m, 1e-4)


def test_a_constraint_that_goes_and_returns(optimise):
    m = disc()
    for edit, expected in [
        (m.rim.deactivate, [6, 8]),
        (m.rim.activate, [3, 4]),
        (lambda: m.radius.set_value(float("inf")), [6, 8]),
        (lambda: m.radius.set_value(2.5), [1.5, 2]),
        (lambda: m.del_component(m.rim), [6, 8]),
    ]:
        edit()
        optimise(m)
        assert point(m) == approx(expected, abs=1e-4)


def test_the_sense_is_seen(optimise):
    m = disc()
    m.distance.set_value(3 * m.x + 4 * m.y)
    for sense in (pyo.minimize, pyo.maximize, pyo.minimize):
        m.distance.sense = sense
        optimise(m)
        assert pyo.value(m.distance) == approx(-25 * int(sense), abs=1e-4)


def test_a_coefficient_that_passes_through_special_values(m, optimise):
    m.p = pyo.Param(initialize=0, mutable=True)
    m.x, m.y = pyo.Var(bounds=(1, 2), initialize=1.5), pyo.Var(initialize=0)
    m.floor = pyo.Constraint(expr=m.y >= m.p * m.x + m.x**m.p)
    m.cost = pyo.Objective(expr=m.y - 100 * m.x)
    for p in (0, 1, 2, 3, 0):
        m.p = p
        optimise(m)
        assert point(m) == approx([2, 2 * p + 2**p], abs=1e-4)


@pytest.mark.parametrize(
    "duplicate",
    [lambda m: m.clone(), copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))],
    ids=["clone", "deepcopy", "pickle"],
)
def test_a_copy_of_a_solved_model_is_on_its_own(optimise, duplicate, caplog):
    m = disc()
    optimise(m)
    twin = duplicate(m)
    twin.radius = 2.5
    optimise(twin, warmstart=True)
    assert point(twin) == approx([1.5, 2], abs=1e-4)
    assert point(m) == approx([3, 4], abs=1e-4)
    assert not caplog.records


def test_a_solve_after_a_failure(solver, optimise):
    m = disc()
    m.x.setlb(6)
    assert not pyo.check_optimal_termination(solver.solve(m))
    m.x.setlb(0)
    optimise(m, warmstart=True)
    assert point(m) == approx([3, 4], abs=1e-4)


def test_a_discarded_model_is_freed_while_solver_and_results_live(optimise):
    m = disc()
    results = optimise(m, callback=lambda progress: None)
    watched = [weakref.ref(one) for one in (m, m.x, m.rim)]
    del m
    gc.collect()
    assert [reference() for reference in watched] == [None] * 3
    assert results.solver.iterations > 0
