"""Orderings and factorisations, against dense NumPy and SuperLU."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import splu
from support.generated import seeded

from pyomo_procopt.linalg.kkt import Inertia, KKTSystem
from pyomo_procopt.linalg.lu import SparseLU
from pyomo_procopt.linalg.ordering import minimum_degree
from pyomo_procopt.linalg.sparse import Pattern
from pyomo_procopt.linalg.symbolic import analyse

seeds = st.integers(0, 2**16)


def entries_of(matrix):
    found = sparse.coo_matrix(matrix)
    return Pattern(found.row.astype(np.int64), found.col.astype(np.int64)), found.data.astype(float)


def scattered(random, rows, cols, density):
    return random.normal(size=(rows, cols)) * (random.random((rows, cols)) < density)


def factorised(hessian, jacobian, primal=0.0, dual=0.0):
    """The system, what `factor` said, and the same matrix in dense form."""
    (m, n), (h_pattern, h), (j_pattern, j) = (
        jacobian.shape,
        entries_of(np.tril(hessian)),
        entries_of(jacobian),
    )
    system = KKTSystem(n, m, h_pattern, j_pattern)
    matrix = np.block([[hessian + primal * np.eye(n), jacobian.T], [jacobian, -dual * np.eye(m)]])
    return system, system.factor(h, j, primal, dual), matrix


def mesh(*sides):
    matrix = sparse.csr_matrix((1, 1))
    for side in sides:
        matrix = sparse.kronsum(matrix, sparse.diags([-1.0, 2.1, -1.0], [-1, 0, 1], (side, side)))
    return matrix


def random_graph():
    links = sparse.csr_matrix(np.abs(scattered(np.random.default_rng(0), 500, 500, 0.004)))
    return links + links.T + 100 * sparse.identity(500)


@seeded(100)
@given(st.integers(1, 70), st.sampled_from([0.0, 0.02, 0.1, 0.5, 1.0]), seeds)
def test_the_ordering_is_a_permutation_and_its_fill_is_counted_right(size, density, seed):
    linked = (np.random.default_rng(seed).random((size, size)) < density) | np.eye(size, dtype=bool)
    symbolic = analyse(size, entries_of(linked)[0])
    assert sorted(symbolic.order) == list(range(size))
    filled = (linked | linked.T)[np.ix_(symbolic.order, symbolic.order)]
    for k in range(size):
        filled[k:, k:] |= np.outer(filled[k:, k], filled[k:, k])
    assert symbolic.factor_size == np.tril(filled).sum()


@pytest.mark.parametrize(
    "build", [lambda: mesh(40, 40), lambda: mesh(10, 10, 10), lambda: mesh(300, 4), random_graph]
)
def test_fill_is_near_that_of_superlus_minimum_degree(build):
    matrix = sparse.csc_matrix(build())
    reference = splu(matrix, "MMD_AT_PLUS_A", 0.0, relax=1, options={"SymmetricMode": True})
    assert analyse(matrix.shape[0], entries_of(matrix)[0]).factor_size < 1.2 * reference.L.nnz


def test_the_dense_row_of_an_arrow_is_ordered_at_the_end():
    spokes = np.arange(3000)
    assert 0 in minimum_degree(3000, Pattern(spokes, 0 * spokes))[-2:]


@seeded(150)
@given(st.integers(1, 30), st.floats(0, 1), st.sampled_from([-1.0, 0.3, 2.0, 8.0]), seeds)
def test_inertia_and_solutions_of_random_systems(n, share, shift, seed):
    random, m = np.random.default_rng(seed), int(share * n)
    half = scattered(random, n, n, 0.1)
    jacobian = scattered(random, m, n, 0.15) + np.eye(m, n)
    system, said, matrix = factorised(half + half.T, jacobian, shift, random.choice([0, 1e-3]))
    negative = np.count_nonzero(np.linalg.eigvalsh(matrix) < 0)
    truth = Inertia.CORRECT if negative == m else Inertia.INDEFINITE
    rhs = random.normal(size=n + m)
    if said is Inertia.CORRECT:
        assert truth is Inertia.CORRECT
        assert system.solve(rhs) == pytest.approx(np.linalg.solve(matrix, rhs), rel=1e-5, abs=1e-6)
    assert system.certify() is truth
    if truth is Inertia.CORRECT:
        assert system.solve(rhs) == pytest.approx(np.linalg.solve(matrix, rhs), rel=1e-6, abs=1e-8)
    else:
        assert system.solve(rhs) is None


@seeded(40)
@given(seeds)
def test_systems_from_the_end_of_a_barrier_method(seed):
    random = np.random.default_rng(seed)
    jacobian = scattered(random, 12, 25, 0.15) + np.eye(12, 25)
    system, _, matrix = factorised(np.diag(10 ** random.uniform(-9, 9, 25)), jacobian)
    rhs = matrix @ random.normal(size=37)
    x = system.solve(rhs)
    assert (np.abs(matrix @ x - rhs) <= 1e-6 * (np.abs(matrix) @ np.abs(x) + 1)).all()


def test_wide_supernodes_stay_in_the_fast_tier():
    random = np.random.default_rng(0)
    root = random.normal(size=(130, 130))
    system, said, matrix = factorised(root @ root.T, random.normal(size=(40, 130)), 1.0)
    rhs = random.normal(size=170)
    assert said is Inertia.CORRECT
    assert system.solve(rhs) == pytest.approx(np.linalg.solve(matrix, rhs), abs=1e-7)
    assert system.safe_factorisations == 0


def test_repeated_entries_add_up_and_new_values_replace_the_old():
    hessian = Pattern(np.array([0, 1, 0, 1, 1]), np.array([0, 1, 0, 0, 0]))
    system = KKTSystem(2, 0, hessian, Pattern.empty())
    for scale in (1.0, 5.0):
        system.factor(scale * np.array([1, 3, 1, 0.25, 0.75]), np.empty(0), 0.0, 0.0)
        assert system.solve(np.array([4.0, 7.0])) == pytest.approx([1 / scale, 2 / scale])
    assert not system.solve(np.zeros(2)).any()


@pytest.mark.parametrize(
    ("hessian", "jacobian"),
    [
        (np.eye(3), np.array([[1.0, 2, 0], [2, 4, 0]])),
        (np.eye(3), np.array([[1.0, 2, 0], [0, 0, 0]])),
        (np.diag([1.0, 1, 0]), np.array([[1.0, 1, 0]])),
    ],
    ids=["dependent rows", "empty row", "no curvature"],
)
def test_a_singular_matrix_is_recognised_and_cured_by_shifts(hessian, jacobian):
    system, _, matrix = factorised(hessian, jacobian)
    rhs = np.ones(len(matrix))
    assert system.solve(rhs) is None
    assert system.certify() is Inertia.SINGULAR
    system, _, matrix = factorised(hessian, jacobian, 1e-4, 1e-4)
    assert system.solve(rhs) == pytest.approx(np.linalg.solve(matrix, rhs))


@pytest.mark.parametrize("entry", [np.nan, np.inf])
def test_entries_that_are_not_finite_count_as_singular(entry):
    system, said, _ = factorised(np.diag([1.0, entry]), np.ones((1, 2)))
    assert said is Inertia.SINGULAR
    assert system.solve(np.ones(3)) is None


def test_the_safe_tier_takes_over_where_the_shift_swamps_the_matrix():
    """A A' has dozens of eigenvalues below the shift, more than the Krylov method can remove."""
    gaps = np.geomspace(1e-4, 3e-6, 60)
    jacobian = sparse.block_diag([[[1, 1], [1, 1 + gap]] for gap in gaps]).toarray()
    system, _, matrix = factorised(np.eye(120), jacobian)
    rhs = np.random.default_rng(0).normal(size=240)
    assert system.solve(rhs, escalate=False) is None
    assert system.safe_factorisations == 0
    x = system.solve(rhs)
    assert system.safe_factorisations == 1
    assert x[:120] == pytest.approx(np.linalg.solve(matrix[120:, :120], rhs[120:]), rel=1e-3)


@pytest.mark.parametrize("curvature", [-1e-7, -1e-9, -1e-11, -1e-12])
def test_negative_curvature_around_the_size_of_the_shift_is_not_missed(curvature):
    system, said, _ = factorised(np.array([[1, 1], [1, 1 + curvature]]), np.empty((0, 2)))
    assert said is Inertia.INDEFINITE or system.solve(np.array([1.0, -1.0])) is None


@seeded(40)
@given(st.integers(1, 40), seeds)
def test_lu_solves_with_rows_of_any_scale(size, seed):
    random = np.random.default_rng(seed)
    balanced = random.permutation(scattered(random, size, size, 0.15) + 4 * np.eye(size))
    scales, rhs = 10 ** random.uniform(-9, 9, size), random.normal(size=size)
    pattern, values = entries_of(scales[:, None] * balanced)
    shuffle = random.permutation(len(values))
    lu = SparseLU(size, Pattern(pattern.rows[shuffle], pattern.cols[shuffle]))
    assert lu.factor(values[shuffle])
    assert lu.solve(scales * rhs) == pytest.approx(np.linalg.solve(balanced, rhs))
    assert scales * lu.solve_transposed(rhs) == pytest.approx(np.linalg.solve(balanced.T, rhs))


@pytest.mark.parametrize("values", [[1, 2, 2, 4], [0, 0, 1, 1], [0, 1, 0, 1]])
def test_lu_reports_a_singular_matrix_and_recovers(values):
    lu = SparseLU(2, entries_of(np.ones((2, 2)))[0])
    assert not lu.factor(np.array(values, float))
    assert lu.factor(np.array([0.0, 1, 2, 0]))
    assert lu.solve(np.array([3.0, 4])) == pytest.approx([2, 3])


@seeded(30)
@given(st.integers(0, 60), seeds)
def test_patterns_with_repeats_act_like_their_dense_matrix(count, seed):
    random = np.random.default_rng(seed)
    pattern = Pattern(*random.integers(0, 6, (2, count))).lower()
    values, vector = random.normal(size=count), random.normal(size=6)
    matrix = sparse.coo_matrix((values, tuple(pattern)), (6, 6)).toarray()
    assert pattern.times(values, vector, 6) == pytest.approx(matrix @ vector)
    whole = matrix + np.tril(matrix, -1).T
    assert pattern.symmetric_times(values, vector) == pytest.approx(whole @ vector)
    merged, place = pattern.merged(6)
    assert list(zip(*merged, strict=True)) == sorted(set(zip(*pattern, strict=True)))
    assert np.array_equal(np.array(merged)[:, place], pattern)
