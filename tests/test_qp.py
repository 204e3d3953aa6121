"""The QP solver, judged by optimality conditions and by HiGHS."""

import highspy
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_procopt.linalg.sparse import Pattern
from pyomo_procopt.qp.program import LOWER, QuadraticProgram, Solution, Status, Structure
from pyomo_procopt.qp.schur import WorkingSystem
from pyomo_procopt.qp.solver import QPSolver

seeds = given(st.sampled_from(range(1000)))
quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)


def program(H, g, A, b, lower, upper, **extras):
    H, A = np.array(H, float), np.array(A, float).reshape(-1, len(g))
    hessian = Pattern(*map(np.ascontiguousarray, np.nonzero(np.tril(H) + 1e9 * np.eye(len(g)))))
    jacobian = Pattern(*map(np.ascontiguousarray, np.nonzero(A)))
    g, b, lower, upper = (np.array(v, float) for v in (g, b, lower, upper))
    structure = Structure(len(g), len(b), hessian, jacobian)
    return QuadraticProgram(structure, H[hessian], g, A[jacobian], b, lower, upper, **extras)


def dense(qp):
    identity = np.eye(qp.structure.n)
    H = np.array([qp.hessian_times(e) for e in identity])
    return H, np.array([qp.jacobian_times(e) for e in identity]).T


def random_program(seed, kind, largest=25):
    rng = np.random.default_rng(seed)
    n = rng.integers(max(2, largest // 8), largest)
    m = rng.integers(0, n)
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < max(0.05, 4 / n))
    root = rng.normal(size=(n, n)) * (rng.random((n, n)) < 3 / n)
    H, g = root @ root.T + 0.1 * np.eye(n), 3 * rng.normal(size=n)
    lower, upper = -rng.random(n), rng.random(n)
    inside = rng.uniform(lower, upper)
    if kind == "convex":
        lower[rng.random(n) < 0.3], upper[rng.random(n) < 0.3] = -np.inf, np.inf
    if kind == "nonconvex":
        H = root + root.T
    if kind == "linear":
        H = np.zeros((n, n))
    if kind == "degenerate":  # whole numbers, a vertex, repeated rows, no room, flat directions
        A, g, H = np.round(A), np.round(g), np.round(root[:, ::2]) @ np.round(root[:, ::2]).T
        A = np.vstack([A, A[: m // 2] + A[m - m // 2 :]])
        lower, upper = np.zeros(n), (rng.random(n) < 0.9) * 1.0
        inside = upper * (rng.random(n) < 0.3)
    b = A @ inside
    if kind == "infeasible":
        row = rng.normal(size=n)
        beyond = np.maximum(row * lower, row * upper).sum() + 0.01
        mix = rng.normal(size=m)
        A, b = np.vstack([A, row + mix @ A]), np.append(b, beyond + mix @ b)
    return program(H, g, A, b, lower, upper)


def solve(qp, solver=None, start=None):
    solver = solver or QPSolver(qp.structure)
    return solver.solve(qp, start or Solution.cold(qp.structure.n, qp.structure.m))


def assert_stationary(qp, outcome, tolerance=1e-7):
    assert outcome.status is Status.SOLVED
    (H, A), (d, y, z, _) = dense(qp), outcome.point
    assert np.abs(H @ d + qp.gradient + A.T @ y - z).max() < tolerance * (1 + np.abs(z).max())
    assert np.abs(A @ d - qp.rhs).max(initial=0) < tolerance
    assert (qp.lower <= d).all()
    assert (d <= qp.upper).all()
    distance = np.minimum(np.where(z > 0, d - qp.lower, qp.upper - d), 1)
    assert np.abs(z * distance).max() < tolerance * (1 + np.abs(z).max())


def objective(qp, d):
    return qp.gradient @ d + d @ qp.hessian_times(d) / 2


def highs_objective(qp):
    H, A = dense(qp)
    A, H = scipy.sparse.csr_matrix(A), scipy.sparse.csc_matrix(np.tril(H))
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("qp_iteration_limit", 5000)
    n = qp.structure.n
    highs.addVars(n, qp.lower, qp.upper)
    highs.changeColsCost(n, np.arange(n), qp.gradient)
    highs.addRows(len(qp.rhs), qp.rhs, qp.rhs, A.nnz, A.indptr, A.indices, A.data)
    if H.nnz:
        highs.passHessian(n, H.nnz, 1, H.indptr, H.indices, H.data)
    highs.run()
    solved = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getObjectiveValue() if solved else None


@pytest.mark.parametrize("kind", ["convex", "degenerate", "linear"])
@quick
@seeds
def test_convex_programs_agree_with_highs(kind, seed):
    qp = random_program(seed, kind)
    outcome = solve(qp)
    assert_stationary(qp, outcome)
    if (expected := highs_objective(qp)) is not None:
        assert objective(qp, outcome.point.d) == pytest.approx(expected, rel=1e-5, abs=1e-5)


@quick
@seeds
def test_nonconvex_programs_end_at_a_local_minimum(seed):
    qp = random_program(seed, "nonconvex")
    outcome = solve(qp)
    assert_stationary(qp, outcome)
    H, A = dense(qp)
    free = outcome.point.sides == 0
    Z = scipy.linalg.null_space(np.vstack([A, np.eye(len(free))[~free]]))
    assert np.linalg.eigvalsh(Z.T @ H @ Z).min(initial=0) > -1e-7


@quick
@seeds
def test_infeasible_programs_are_recognised(seed):
    assert solve(random_program(seed, "infeasible")).status is Status.INFEASIBLE


@pytest.mark.parametrize("kind", ["convex", "linear"])
@pytest.mark.parametrize("seed", range(3))
def test_a_large_cold_start_takes_few_single_changes(kind, seed):
    qp = random_program(seed, kind, largest=400)
    solver = QPSolver(qp.structure)
    outcome = solve(qp, solver)
    assert_stationary(qp, outcome)
    assert solver.work["changes"] < 40


def test_a_hot_start_at_the_solution_takes_one_factorisation():
    qp = random_program(1, "convex", largest=200)
    solution = solve(qp).point
    solver = QPSolver(qp.structure)
    again = solve(qp, solver, solution)
    assert again.point.d == pytest.approx(solution.d, abs=1e-8)
    assert solver.system.kkt.fast_factorisations == 1
    assert not solver.work


@quick
@seeds
def test_another_right_hand_side_gives_what_a_cold_solve_gives(seed):
    qp = random_program(seed, "convex")
    solver = QPSolver(qp.structure)
    first = solve(qp, solver).point
    inside = np.clip(first.d + 0.1 * np.cos(np.arange(len(first.d))), qp.lower, qp.upper)
    hot = solver.resolve(qp.jacobian_times(inside), first)
    assert_stationary(qp, hot)
    assert hot.point.d == pytest.approx(solve(qp).point.d, abs=1e-6)


@quick
@seeds
def test_the_schur_complement_solves_the_changed_system(seed):
    rng = np.random.default_rng(seed)
    n, m = 12, 3
    root, A = rng.normal(size=(n, n)), rng.normal(size=(m, n))
    H = root @ root.T + np.eye(n)
    qp = program(H, rng.normal(size=n), A, rng.normal(size=m), -np.ones(n), np.ones(n))
    system = WorkingSystem(qp.structure)
    system.qp, system.centre = qp, np.zeros(m)
    system.held[:3], system.places[:3] = True, 1.0
    assert system.restart()
    for j in rng.integers(0, 7, size=15):
        system.release(j) if system.held[j] else system.hold(j, rng.normal())
    rows = np.vstack([A, np.eye(n)[system.held]])
    matrix = np.block([[H, rows.T], [rows, np.zeros((len(rows), len(rows)))]])
    rhs = np.concatenate([-qp.gradient, qp.rhs, system.places[system.held]])
    d, y, z = system.target()
    assert np.concatenate([d, y, -z[system.held]]) == pytest.approx(np.linalg.solve(matrix, rhs))
    assert system.kkt.fast_factorisations == 1


def test_negative_curvature_flips_a_bound():
    qp = program([[-1.0]], [-0.1], [], [], [0], [2])
    start = Solution(np.zeros(1), np.zeros(0), np.ones(1), np.array([LOWER], np.int8))
    assert solve(qp, start=start).point.d == [2]


@pytest.mark.parametrize("curvature", [0.0, -1.0])
def test_unbounded_programs_are_recognised(curvature):
    H, free = np.diag([curvature, 0, 1]), [np.inf] * 3
    qp = program(H, [-1, 0, 0], [[1, -1, 0]], [0], [0, -np.inf, -1], free)
    assert solve(qp).status is Status.UNBOUNDED


def test_a_solution_beyond_the_far_bounds_is_found():
    qp = program(np.zeros((2, 2)), [-1, 0], [[1, -1]], [0], [0, 0], [np.inf, 1e8])
    assert solve(qp).point.d == pytest.approx([1e8, 1e8])


def test_wrong_inertia_at_the_start_moves_on_to_the_next_hessian_at_once():
    offers = iter([np.array([1.0, -0.5]), np.array([1.0, 2.0]), np.array([9.0, 9.0])])
    qp = program(np.diag([1, -1]), [1, 1], [], [], [-9, -9], [9, 9], fallbacks=offers)
    solver = QPSolver(qp.structure)
    assert solve(qp, solver).point.d == pytest.approx([-1, -0.5])
    assert not solver.work


@pytest.mark.parametrize("seed", [429, 1154])
def test_rows_that_are_dependent_but_for_rounding(seed):
    qp = random_program(seed, "degenerate")
    assert_stationary(qp, solve(qp))


def test_beales_cycling_example():
    A = [[1, 0, 0, 0.25, -8, -1, 9], [0, 1, 0, 0.5, -12, -0.5, 3], [0, 0, 1, 0, 0, 1, 0]]
    g = [0, 0, 0, -0.75, 20, -0.5, 6]
    qp = program(np.zeros((7, 7)), g, A, [0, 0, 1], np.zeros(7), np.full(7, np.inf))
    vertex = np.array([0, 0, 0, LOWER, LOWER, LOWER, LOWER], np.int8)
    outcome = solve(qp, start=Solution.cold(7, 3)._replace(sides=vertex))
    assert objective(qp, outcome.point.d) == pytest.approx(-1.25)
