"""Steep starts, huge and tiny numbers and flat spots must not pass for an answer."""

import pyomo.environ as pyo
import pytest
from support.models import point, program

approx, kind = pytest.approx, pytest.mark.kind


@kind("degenerate", "unbounded")
def test_dependent_rows_do_not_hide_an_unbounded_objective(solver):
    m = program([0, 0], lambda x, y: x + y, lambda x, y: [x == y, 2 * x == 2 * y])
    assert solver.solve(m).solver.termination_condition == pyo.TerminationCondition.unbounded


def test_a_conflict_below_constr_viol_tol_is_still_one(solver):
    m = program([0], lambda x: x, lambda x: [x >= 1 + 5e-5, x <= 1])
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
