"""The HiGHS wrapper, on programs that can be solved by hand."""

import numpy as np
import pytest

from pyomo_procopt.qp.linear import LinearProgram, Status

approx, INF = pytest.approx, np.inf


def production():
    """Most 3 a + 2 b with a + b <= 4.5 and 2 a + b <= 6: at (1.5, 3), with prices 1 and 1."""
    lp, rows = LinearProgram(), np.array([[1.0, 1], [2, 1]])
    lp.load(-np.array([3.0, 2]), np.zeros(2), np.full(2, INF), rows, np.full(2, -INF), [4.5, 6])
    return lp


def test_point_and_multipliers():
    found = production().solve()
    assert found.status is Status.SOLVED
    assert [*found.x, *found.y, found.objective] == approx([1.5, 3, 1, 1, -10.5])


def test_rows_come_and_go():
    lp = production()
    lp.add_rows([[0.0, 1]], np.array([5.0]), np.array([INF]))
    assert lp.solve().status is Status.INFEASIBLE
    lp.delete_rows(np.array([2]))
    lp.set_row_bounds(np.full(2, -INF), np.array([4.0, 6]))
    assert lp.solve().x == approx([2, 2])
    lp.delete_rows(np.array([0, 1]))
    assert lp.solve().status is Status.UNBOUNDED


def test_integers():
    lp = production()
    lp.set_integers(np.arange(2))
    found = lp.solve()
    assert [*found.x, found.bound] == approx([2, 2, -10])


def test_a_refused_row_is_not_left_out_in_silence():
    lp = production()
    lp.add_rows([[INF, 1]], np.array([0.0]), np.array([1.0]))
    assert lp.solve().status is Status.FAILED
