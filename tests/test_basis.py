"""Block forms, their LU and the choice of a basis, against dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_procopt.linalg.block_form import block_form
from pyomo_procopt.linalg.block_lu import BlockLU, GeneralLU
from pyomo_procopt.linalg.matching import match_rows
from pyomo_procopt.linalg.sparse import Pattern, run_starts
from pyomo_procopt.methods.basis.partition import Basis, Shape
from pyomo_procopt.methods.basis.selection import choose_basis, exchanged

approx = pytest.approx
seeds = given(st.integers(0, 10**6))
quick = settings(max_examples=60, deadline=None, derandomize=True, database=None)


def sparse(matrix):
    rows, cols = map(np.ascontiguousarray, matrix.nonzero())
    return Shape(*matrix.shape, Pattern(rows, cols)), matrix[rows, cols]


def shuffled(rng, matrix):
    return matrix[rng.permutation(len(matrix))][:, rng.permutation(matrix.shape[1])]


def square_basis(matrix):
    everything = np.arange(len(matrix))
    return Basis(sparse(matrix)[0], everything, everything)


@quick
@seeds
def test_the_block_lu_solves_any_regular_matrix(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 40)
    matrix = rng.normal(size=(n, n)) * (rng.random((n, n)) < rng.choice([0.03, 0.08, 0.5]))
    matrix = shuffled(rng, matrix + np.diag(rng.uniform(1, 2, n)))
    shape, values = sparse(matrix)
    lu, rhs = BlockLU(block_form(n, shape.pattern), shape.pattern), rng.normal(size=(3, n))
    assert lu.factor(values)
    assert lu.solve(rhs) @ matrix.T == approx(rhs, abs=1e-8)
    assert lu.solve_transposed(rhs[0]) @ matrix == approx(rhs[0], abs=1e-8)


@quick
@seeds
def test_rows_are_matched_whenever_they_can_be(seed):
    rng = np.random.default_rng(seed)
    m = rng.integers(1, 20)
    present = rng.random((m, m + rng.integers(3))) < 3 / m
    rows, cols = sparse(present)[0].pattern
    row_of = match_rows(run_starts(rows, m), cols, present.shape[1])
    assert (row_of is None) == (np.linalg.matrix_rank(present * rng.random(present.shape)) < m)
    if row_of is not None:
        assert sorted(row_of[row_of >= 0]) == list(range(m))
        assert present[row_of[row_of >= 0], row_of >= 0].all()


def test_hidden_block_triangular_structure_is_found():
    rng = np.random.default_rng(0)
    matrix = np.kron(np.tril(np.ones((7, 7))), np.ones((3, 3)))
    form = block_form(21, sparse(shuffled(rng, matrix))[0].pattern)
    assert np.diff(form.starts).tolist() == [3] * 7


def test_hidden_block_tridiagonal_structure_costs_linear_work():
    rng, works = np.random.default_rng(0), []
    for stages in (20, 200):
        chain = sum(np.eye(stages, k=k) for k in (-1, 0, 1))
        works.append(square_basis(shuffled(rng, np.kron(chain, np.ones((4, 4))))).lu.work)
    assert works[1] < 12 * works[0] < 12 * 80 * 8 * 16


def test_an_arrow_goes_to_the_general_lu():
    matrix = np.eye(300)
    matrix[0], matrix[:, 0] = 1, 1
    assert isinstance(square_basis(matrix).lu, GeneralLU)


@pytest.mark.parametrize("matrix", [[[1, 1], [2, 2]], [[1, 0], [2, 0]], [[1, 1], [0, 0]]])
def test_a_singular_basis_says_so(matrix):
    matrix = np.array(matrix, float)
    assert not square_basis(matrix).factor(sparse(matrix)[1])


@quick
@seeds
def test_a_chosen_basis_has_the_rank_and_the_null_space(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 12, 2)
    matrix = rng.integers(-3, 4, (m, n)) * (rng.random((m, n)) < 0.5) * rng.uniform(1, 2, n)
    mixed = rng.normal(size=(rng.integers(3), m)) @ matrix
    matrix = shuffled(rng, np.vstack((matrix, mixed)))
    basis = choose_basis(*sparse(matrix), np.ones(n))
    assert len(basis.rows) == np.linalg.matrix_rank(matrix)
    assert matrix @ basis.null_space() == approx(0, abs=1e-9)
    c, gradient = matrix @ rng.normal(size=n), rng.normal(size=n)
    assert matrix @ basis.newton_step(c) == approx(-c, abs=1e-9)
    assert (gradient + basis.multipliers(gradient) @ matrix)[basis.dependents] == approx(
        0, abs=1e-9
    )


@pytest.mark.parametrize("stencil", [(1, 2, 3), (3, 2, 1), (1, 1.9, 1.2), (1, -1.1, -1.2)])
def test_an_unstable_recurrence_is_not_chosen(stencil):
    n = 900
    matrix = sum(entry * np.eye(n - 2, n, k) for k, entry in enumerate(stencil))
    assert np.abs(choose_basis(*sparse(matrix), np.ones(n)).null_space()).max() < 1e3


def test_held_columns_stay_decisions():
    matrix = np.array([[9.0, 1, 0, 1], [9, 0, 1, 1]])
    assert 0 in choose_basis(*sparse(matrix), np.ones(4), np.array([0])).decisions


def test_an_exchange_bounds_the_null_space():
    matrix = np.array([[1e-6, 1, 0, 2], [0, 1, 1e-5, 1]])
    shape, values = sparse(matrix)
    basis = Basis(shape, np.arange(2), np.array([0, 2]))
    assert basis.factor(values)
    basis = basis.with_decisions(exchanged(basis.null_space(), basis.decisions, np.ones(4), 10))
    assert basis.factor(values)
    assert exchanged(basis.null_space(), basis.decisions, np.ones(4), 10) is None
