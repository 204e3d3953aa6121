"""The filter rules, L-BFGS and gradient-based scaling, each on its own."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.generated import seeded
from support.models import program

from pyomo_procopt.methods.filter import Acceptance, Filter, Pair
from pyomo_procopt.methods.quasi_newton import LimitedMemoryBFGS
from pyomo_procopt.model.problem import ModelProblem
from pyomo_procopt.nlp.scaling import gradient_based, unit_scaling

corners = st.builds(Pair, st.integers(0, 6), st.integers(-3, 3))


@seeded(60)
@given(st.lists(corners, max_size=8), corners)
def test_a_filter_forbids_what_any_corner_ever_added_dominates(added, near):
    trial, forbidden = Pair(near.infeasibility + 0.5, near.objective + 0.5), Filter()
    for corner in added:
        forbidden.add(corner)
    dominated = any(t < trial.infeasibility and o < trial.objective for t, o in added)
    assert forbidden.accepts(trial) is not dominated
    forbidden.clear()
    assert forbidden.accepts(trial)


@pytest.mark.parametrize(
    ("current", "trial", "accepted"),
    [
        (Pair(1, 5), Pair(0.5, 9), True),
        (Pair(1, 5), Pair(3, 4), True),
        (Pair(1, 5), Pair(1.1, 5.1), False),
        (Pair(1, 5), Pair(1 - 1e-7, 5), False),
        (Pair(1, 5), Pair(2e4, -100), False),
        (Pair(1, 5), Pair(0, 1e12), False),
        (Pair(1, 5), Pair(np.nan, np.nan), False),
        (Pair(1e-6, 5), Pair(0, 5), False),
        (Pair(1e-6, 5), Pair(1e-3, 4.9), True),
    ],
    ids=[
        *("less violation", "less objective", "both worse", "within the margin"),
        *("too infeasible", "objective explodes", "undefined", "no armijo decrease", "armijo"),
    ],
)
def test_acceptance_along_a_descent_direction(current, trial, accepted):
    assert Acceptance(1.0).accepts(current, -1.0, 1.0, trial) is accepted


@pytest.mark.parametrize(("slope", "for_objective"), [(-1.0, True), (1.0, False), (-1e-9, False)])
def test_only_steps_for_feasibility_enlarge_the_filter(slope, for_objective):
    acceptance, current = Acceptance(1.0), Pair(1e-6, 0)
    assert acceptance.record(current, slope, 1.0, Pair(1e-7, -1)) is for_objective
    assert acceptance.filter.accepts(current) is for_objective


@pytest.mark.parametrize(
    ("violation", "slope", "expected"),
    [(1, 1, 1e-5), (1, -2, 5e-9), (1e-10, -10, 1e-19), (1e-10, -1e7, 1e-11 / 10**16.1)],
)
def test_the_shortest_step(violation, slope, expected):
    found = Acceptance(1.0).shortest_step(Pair(violation, 0), slope)
    assert found == pytest.approx(0.05 * expected, rel=1e-9, abs=0)


def matrix_of(bfgs, size):
    rows, signs = bfgs.low_rank(size)
    return bfgs.sigma * np.eye(size) + (rows.T * signs) @ rows


@seeded(30)
@given(st.integers(1, 8), st.integers(1, 5), st.integers(1, 9), st.integers(0, 2**16))
def test_l_bfgs_is_the_dense_update_over_its_history(size, history, count, seed):
    random, bfgs = np.random.default_rng(seed), LimitedMemoryBFGS(history)
    root = random.normal(size=(size, size))
    pairs = [(s, root @ root.T @ s + s) for s in random.normal(size=(count, size))]
    for step, change in pairs:
        bfgs.update(step, change)
        assert matrix_of(bfgs, size) @ step == pytest.approx(change)
    expected = step @ change / (step @ step) * np.eye(size)
    for s, y in pairs[-history:]:
        image = expected @ s
        expected += np.outer(y, y) / (s @ y) - np.outer(image, image) / (s @ image)
    assert matrix_of(bfgs, size) == pytest.approx(expected)
    assert np.linalg.eigvalsh(matrix_of(bfgs, size)).min() > 0


def test_l_bfgs_skips_negative_curvature_and_starts_anew_if_it_lasts():
    bfgs, step = LimitedMemoryBFGS(4), np.array([1.0, 2.0])
    bfgs.update(step, np.array([3.0, 1.0]))
    learnt = matrix_of(bfgs, 2)
    bfgs.update(step, -step)
    assert matrix_of(bfgs, 2) == pytest.approx(learnt)
    bfgs.update(step, 0 * step)
    bfgs.update(step, -step)
    assert matrix_of(bfgs, 2) == pytest.approx(np.eye(2))


def test_gradient_based_scaling_caps_slopes_and_scales_nothing_up():
    m = program([2, 1], lambda a, b: 500 * a**2, lambda a, b: [a - 1e4 * b == 0, 1e-3 * a <= 1])
    problem = ModelProblem(m)
    scaling = gradient_based(problem, problem.x_start, unit_scaling(problem), 100.0)
    assert [scaling.objective, *scaling.c, *scaling.x] == pytest.approx([0.05, 0.01, 1, 1, 1])
