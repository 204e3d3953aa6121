"""The dual active-set solver against HiGHS and the KKT conditions; its BFGS factor."""

import highspy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from pyomo_procopt.qp.dual import Rows, Status, solve, solve_relaxed
from pyomo_procopt.qp.dual_factor import inverse_factor, transformed, update_bfgs

approx = pytest.approx
seeds = given(st.integers(0, 10**6))
quick = settings(max_examples=100, deadline=None, derandomize=True, database=None)


def definite(rng, n):
    root = rng.normal(size=(n, n))
    return root @ root.T + 0.1 * np.eye(n)


def random_qp(seed, degenerate=False):
    """Feasible, with one-sided, two-sided, free and equality rows."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 15), rng.integers(1, 30)
    matrix = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.6)
    if degenerate:
        matrix = np.vstack((matrix, rng.integers(-1, 2, (m, m)) @ matrix))
    level, m = matrix @ rng.normal(size=n), len(matrix)
    widths = rng.choice([0.0 if degenerate else 0.1, 0.5, 2.0, np.inf], (2, m))
    widths[:, : rng.integers(n)] = 0.0
    rows = Rows(matrix, level - widths[0], level + widths[1], np.full(m, 1e-10))
    return definite(rng, n), 10 * rng.normal(size=n), rows


def by_highs(hessian, gradient, rows):
    (m, n), highs = rows.matrix.shape, highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.addVars(n, np.full(n, -1e3), np.full(n, 1e3))
    highs.changeColsCost(n, np.arange(n), gradient)
    columns = np.tile(np.arange(n), m)
    highs.addRows(m, rows.lower, rows.upper, m * n, n * np.arange(m), columns, rows.matrix.ravel())
    i, j = np.triu_indices(n)
    highs.passHessian(n, len(i), 1, i.searchsorted(np.arange(n)), j, hessian[i, j])
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getSolution().col_value


def assert_optimal(hessian, gradient, rows, found):
    level = rows.matrix @ found.p
    assert found.status is Status.SOLVED
    assert (np.clip(level, rows.lower, rows.upper)) == approx(level, abs=1e-8)
    assert gradient + hessian @ found.p == approx(found.multipliers @ rows.matrix, abs=1e-6)
    for held, bounds in ((found.multipliers > 0, rows.lower), (found.multipliers < 0, rows.upper)):
        assert level[held] == approx(bounds[held], abs=1e-8)


@pytest.mark.parametrize("seed", range(40))
def test_agreement_with_highs(seed):
    hessian, gradient, rows = random_qp(seed)
    found = solve(inverse_factor(hessian), gradient, rows)
    assert found.p == approx(by_highs(hessian, gradient, rows), abs=1e-4)


@quick
@seeds
def test_degenerate_problems_cold_and_from_any_guess(seed):
    hessian, gradient, rows = random_qp(seed, degenerate=True)
    guess = np.random.default_rng(seed).normal(size=len(rows.lower))
    for warm in (guess[:0], guess * (guess > 1), guess):
        assert_optimal(
            hessian, gradient, rows, solve(inverse_factor(hessian), gradient, rows, warm)
        )


def test_a_warm_start_saves_changes_of_the_active_set():
    cold = warm = 0
    for seed in range(40):
        hessian, gradient, rows = random_qp(seed)
        first = solve(inverse_factor(hessian), gradient, rows)
        cold += first.changes
        warm += solve(inverse_factor(hessian), gradient, rows, first.multipliers).changes
    assert warm < cold


@quick
@seeds
def test_the_relaxation_is_the_least_that_makes_the_rows_consistent(seed):
    rng = np.random.default_rng(seed)
    matrix, shift, ones = rng.normal(size=(12, 3)), rng.normal(size=12), np.ones(12)
    rows, factor = Rows(matrix, -ones - shift, ones - shift, 1e-10 * ones), np.eye(3)
    both = np.column_stack((matrix, -shift))
    limits = np.append(rows.upper, -rows.lower)
    least = linprog(
        [0, 0, 0, 1], np.vstack((both, -both)), limits, bounds=[(None, None)] * 3 + [(0, 1)]
    )
    assert (solve(factor, ones[:3], rows).status is Status.INFEASIBLE) == (least.fun > 0)
    assert solve_relaxed(factor, ones[:3], rows, shift, 1e6).relaxation == approx(
        least.fun, abs=1e-6
    )


def test_a_nearly_linear_objective_ends_on_its_vertex():
    rows = Rows(
        np.array([[1.0, 1], [1, -1]]), np.full(2, -np.inf), np.array([0.3, 0.1]), np.zeros(2)
    )
    assert solve(1e7 * np.eye(2), np.array([-1, -0.3]), rows).p == approx([0.2, 0.1], abs=1e-12)


@quick
@seeds
def test_the_factor_follows_the_damped_bfgs_formula(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 9)
    hessian, step, change = definite(rng, n), rng.normal(size=n), 5 * rng.normal(size=n)
    factor, image = inverse_factor(hessian), hessian @ step
    update_bfgs(factor, step, change)
    if step @ change < 0.2 * step @ image:
        share = 0.8 * step @ image / (step @ (image - change))
        change = share * change + (1 - share) * image
    hessian += np.outer(change, change) / (step @ change) - np.outer(image, image) / (step @ image)
    assert not np.triu(factor, 1).any()
    assert factor.T @ factor @ hessian == approx(np.eye(n), abs=1e-6)


def test_a_change_of_variables_keeps_the_quadratic_form():
    rng = np.random.default_rng(0)
    hessian, change = definite(rng, 5), rng.normal(size=(5, 5))
    factor = transformed(inverse_factor(hessian), change)
    assert not np.triu(factor, 1).any()
    assert change.T @ np.linalg.inv(factor.T @ factor) @ change == approx(hessian)
