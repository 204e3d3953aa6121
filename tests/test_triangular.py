"""The block triangular form, and square systems that need it."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_procopt.linalg.sparse import Pattern
from pyomo_procopt.methods import triangular


def stages_of(matrix):
    return triangular.stages(len(matrix), Pattern(*matrix.nonzero()))


@settings(max_examples=100, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6), size=st.integers(1, 12), density=st.floats(0, 0.4))
def test_stages_agree_with_the_transitive_closure(seed, size, density):
    random = np.random.default_rng(seed)
    needs = np.eye(size, dtype=bool) | (random.random((size, size)) < density)
    reaches = np.linalg.matrix_power(needs, size)
    before, depth = reaches & ~reaches.T, np.zeros(size, int)
    for _ in range(size):
        depth = (before * (depth + 1)).max(axis=1)
    row_of, column_of = random.permutation(size), random.permutation(size)
    found = stages_of(needs[np.ix_(row_of, column_of)])
    expected = [set((depth == level).nonzero()[0]) for level in range(depth.max() + 1)]
    assert [set(row_of[rows]) for rows, _ in found] == expected
    assert [set(column_of[columns]) for _, columns in found] == expected


def test_a_singular_structure_has_no_stages():
    assert stages_of(np.array([[1, 0, 0], [1, 0, 0], [1, 1, 1]])) == []


def test_a_sweep_that_would_take_too_long_has_no_stages():
    size = np.arange(3000)
    assert triangular.stages(3000, Pattern.joined((size, size), (size[1:], size[:-1]))) == []


@pytest.fixture
def train(m):
    """With no flow at the start, the Jacobian is singular in all that is downstream."""
    m.flow, m.rise = pyo.Var(initialize=0), pyo.Var(range(4), initialize=0)
    m.feed = pyo.Constraint(expr=pyo.exp(m.flow) == 5)
    m.heater = pyo.Constraint(
        range(4), rule=lambda m, k: m.flow * m.rise[k] == (m.rise[k - 1] if k else 3)
    )
    return m


@pytest.mark.parametrize("name", ["procopt_ip", "procopt_sqp"])
def test_blocks_solve_what_newton_cannot(train, name):
    stop = pyo.SolverFactory(name).solve(train).solver
    assert "Newton's method failed, so the blocks were solved one by one" in stop.message
    rises = [rise.value for rise in train.rise.values()]
    assert rises == pytest.approx([3 / math.log(5) ** k for k in range(1, 5)])


def test_multipliers_after_a_sweep(train):
    train.cost = pyo.Objective(expr=train.rise[0])
    train.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert "one by one" in pyo.SolverFactory("procopt_ip").solve(train).solver.message
    assert train.dual[train.feed] == pytest.approx(-3 / (5 * math.log(5) ** 2))


def test_a_block_without_a_solution_is_named(train):
    train.rise[3].setub(0.1)
    stop = pyo.SolverFactory("procopt_ip").solve(train).solver
    assert stop.termination_condition == pyo.TerminationCondition.infeasible
    assert "heater[3]" in stop.message
