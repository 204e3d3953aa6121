"""The integrator on equations given directly: accuracy, order, derivatives and failures."""

import math
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from pyomo_procopt.integrate import radau, steps
from pyomo_procopt.integrate.integrator import Failure, Integrator, Tolerances
from pyomo_procopt.integrate.program import Equations
from pyomo_procopt.integrate.sensitivity import Seeds
from pyomo_procopt.integrate.system import StructurallySingular, System
from pyomo_procopt.model.walk import walk

quick = settings(max_examples=25, derandomize=True, deadline=None, database=None)


def system(residuals, states, algebraics=0, inputs=0):
    """`residuals(x, dx, z, p, t)` gives a list of Pyomo expressions."""
    m = pyo.ConcreteModel()
    m.leaf = pyo.Var(range(2 * states + algebraics + inputs + 1))
    leaf = list(m.leaf.values())
    cuts = np.cumsum([0, states, states, algebraics, inputs])
    parts = [leaf[a:b] for a, b in pairwise(cuts)]
    walked = walk(residuals(*parts, leaf[-1]))
    leaves = np.array([one.index() for one in walked.inputs])
    equations = Equations(walked.graph, walked.constants, leaves, states, inputs)
    return System(equations, np.ones(inputs, bool), second_order=True)


def single(dae, start, times, rtol=1e-8, atol=1e-10, inputs=0.0, guess=0.0, between=False):
    """One interval, with a segment between every two times."""
    times = np.array(times, float)
    tolerances = Tolerances(rtol, np.full(dae.size, atol), between)
    integrator = Integrator(dae, times, np.array([0, len(times) - 1]), tolerances)
    integrator.states[:], integrator.inputs[:], integrator.guesses[:] = start, inputs, guess
    return integrator


def all_directions(dae, segments=1):
    nx, count = dae.n_states, dae.n_states + dae.n_inputs
    inputs = np.tile(np.arange(nx, count), (segments, 1))
    return Seeds(np.arange(nx)[None], inputs, np.full(segments, count))


def test_the_tableau_meets_the_conditions_for_order_nine():
    weights, nodes = radau.WEIGHTS, radau.NODES
    for k in range(1, 10):
        assert weights[-1] @ nodes ** (k - 1) == pytest.approx(1 / k, abs=1e-14)
    for k in range(1, 6):
        assert weights @ nodes ** (k - 1) == pytest.approx(nodes**k / k, abs=1e-14)
    assert abs(weights[-1] @ nodes**9 - 1 / 10) > 1e-7
    rebuilt = (radau.FROM_MODES * radau.EIGENVALUES) @ radau.TO_MODES
    assert rebuilt.real == pytest.approx(weights, abs=1e-13)


def test_halving_the_steps_shows_order_nine():
    def residuals(x, dx, z, p, t):
        return [dx[0] + x[1], dx[1] - z[0], pyo.sinh(z[0]) - pyo.sinh(x[0])]

    dae, errors = system(residuals, 2, 1), []
    integrator = single(dae, [1, 0], np.linspace(0, 20, 17), rtol=0.1, atol=1.0, guess=1.0)
    for count in (16, 32):
        errors.append(math.dist(integrator.run()[-1, :2], (math.cos(20), math.sin(20))))
        assert integrator.n_steps == count
        integrator.halve_steps()
    assert math.log2(errors[0] / errors[1]) == pytest.approx(9, abs=0.2)


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-10])
def test_the_error_is_within_the_tolerance(rtol):
    dae = system(lambda x, dx, z, p, t: [dx[0] - x[1], dx[1] + x[0]], 2)
    end = single(dae, [1, 0], [0, 50], rtol, rtol).run()[0]
    assert end[:2] == pytest.approx([math.cos(50), -math.sin(50)], abs=rtol)


def robertson(x, dx, z, p, t):
    return [
        dx[0] + 0.04 * x[0] - 1e4 * x[1] * z[0],
        dx[1] - 0.04 * x[0] + 1e4 * x[1] * z[0] + 3e7 * x[1] ** 2,
        x[0] + x[1] + z[0] - 1,
    ]


def test_robertson_as_a_dae():
    """The reference values of this and the next two tests are the Bari test set's."""
    integrator = single(system(robertson, 2, 1), [1, 0], [0, 1e11], atol=1e-18)
    end = integrator.run()[0]
    assert end[:2] == pytest.approx([2.083340149701255e-8, 8.333360770334713e-14], rel=1e-7, abs=0)
    assert integrator.n_steps < 500


def test_van_der_pol():
    def residuals(x, dx, z, p, t):
        return [dx[0] - x[1], 1e-6 * dx[1] - (1 - x[0] ** 2) * x[1] + x[0]]

    integrator = single(system(residuals, 2), [2, 0], [0, 2])
    assert integrator.run()[0, :2] == pytest.approx([1.706167732170483, -0.8928097010247975], 1e-8)
    assert integrator.n_steps < 700


def test_hires():
    def residuals(y, dy, z, p, t):
        binding = 280 * y[5] * y[7]
        slopes = [
            -1.71 * y[0] + 0.43 * y[1] + 8.32 * y[2] + 0.0007,
            1.71 * y[0] - 8.75 * y[1],
            -10.03 * y[2] + 0.43 * y[3] + 0.035 * y[4],
            8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
            -1.745 * y[4] + 0.43 * y[5] + 0.43 * y[6],
            -binding + 0.69 * y[3] + 1.71 * y[4] - 0.43 * y[5] + 0.69 * y[6],
            binding - 1.81 * y[6],
            -binding + 1.81 * y[6],
        ]
        return [rate - slope for rate, slope in zip(dy, slopes, strict=True)]

    end = single(system(residuals, 8), [1, 0, 0, 0, 0, 0, 0, 0.0057], [0, 321.8122]).run()[0]
    assert end[[0, 5]] == pytest.approx([0.7371312573325668e-3, 0.6238968252742796e-2], 1e-7)


@pytest.mark.parametrize("stiffness", [1.0, 1e4, 1e12])
def test_dense_output_of_prothero_and_robinson(stiffness):
    """Stiff steps may be very long and still end well; between their ends they must be as good."""

    def residuals(x, dx, z, p, t):
        return [dx[0] + stiffness * (x[0] - pyo.sin(t)) - pyo.cos(t), z[0] ** 3 + z[0] - x[0]]

    integrator = single(system(residuals, 1, 1), 1.0, [100, 200], atol=1e-8, between=True)
    integrator.run()
    times = np.linspace(100, 200, 997)
    x, _, z = integrator.at(times).T
    exact = np.sin(times) + (1 - math.sin(100)) * np.exp(-stiffness * (times - 100))
    assert x == pytest.approx(exact, abs=3e-8)
    assert z**3 + z == pytest.approx(x, abs=1e-10)


def test_a_consistent_start_from_far_away():
    """Undamped, Newton's method diverges on the arc tangent."""
    dae = system(lambda x, dx, z, p, t: [dx[0] + z[0], pyo.atan(z[0] - x[0])], 1, 1)
    integrator = single(dae, 1.0, [0, 1], guess=50.0)
    assert integrator.run()[0, 0] == pytest.approx(math.exp(-1), 1e-9)
    assert integrator.starts[0] == pytest.approx([-1, 1])


def test_an_algebraic_variable_that_is_the_difference_of_huge_terms():
    def residuals(x, dx, z, p, t):
        return [dx[0] + x[0], dx[1] + x[1] * (1 + 1e-16 * z[0]), z[0] - 3e9 * x[0] + 1e9 * x[1]]

    integrator = single(system(residuals, 2, 1), [1, 3], [0, 1])
    assert integrator.run()[0, 0] == pytest.approx(math.exp(-1), 1e-9)
    assert integrator.n_steps < 40


@quick
@given(st.integers(0, 2**32), st.integers(1, 12), st.floats(0.1, 1.0))
def test_linear_systems_against_the_matrix_exponential(seed, n, density):
    """The mass matrix has a zero or tiny diagonal, so the factorisations have to pivot."""
    random = np.random.default_rng(seed)
    sparse = random.normal(size=(2, n, n)) * (random.uniform(size=(2, n, n)) < density)
    mass = np.roll(np.eye(n) + 0.3 * sparse[0] / n, 1, axis=0) + 1e-9 * np.eye(n)
    matrix = sparse[1] - np.diag(10 ** random.uniform(-1, 4, n))
    scale, stiffness = 10 ** random.uniform(-6, 6, n), mass @ matrix

    def residuals(x, dx, z, p, t):
        rows = np.hstack((mass, -stiffness)) * scale[:, None]
        return [sum(c * v for c, v in zip(r.tolist(), dx + x, strict=True) if c) for r in rows]

    dae, start = system(residuals, n), random.normal(size=n)
    integrator = single(dae, start, [0, 1])
    assert integrator.run()[0, :n] == pytest.approx(expm(matrix) @ start, rel=1e-7, abs=1e-8)
    slopes = integrator.jacobian(all_directions(dae))[0, :n]
    assert slopes == pytest.approx(expm(matrix), rel=1e-6, abs=1e-6)


def heat(side):
    def residuals(x, dx, z, p, t):
        def at(i, j):
            return x[i * side + j] if 0 <= i < side and 0 <= j < side else 0

        return [
            dx[i * side + j]
            - at(i - 1, j)
            - at(i + 1, j)
            - at(i, j - 1)
            - at(i, j + 1)
            + 4 * at(i, j)
            for i in range(side)
            for j in range(side)
        ]

    return system(residuals, side * side)


def test_a_mesh_keeps_its_factors_sparse():
    side = 30
    dae, wave = heat(side), np.sin(np.pi * np.arange(1, side + 1) / (side + 1))
    start, decay = np.outer(wave, wave).ravel(), 8 * math.sin(np.pi / (2 * side + 2)) ** 2
    end = single(dae, start, [0, 10]).run()[0, : side * side]
    assert end == pytest.approx(start * math.exp(-10 * decay), abs=1e-9)
    assert len(dae.newton().lu.factors) < 0.05 * radau.MODES * side**4


def test_factors_that_outgrow_their_room():
    dae = heat(5)
    start = np.linspace(0, 1, 25)
    roomy = single(dae, start, [0, 1])
    expected = roomy.run(), roomy.hessian(all_directions(dae), np.ones((1, 50)))
    slopes, dae._room = roomy.jacobian(all_directions(dae)), 1
    tight = single(dae, start, [0, 1])
    assert tight.run() == pytest.approx(expected[0], abs=1e-13)
    assert tight.jacobian(all_directions(dae)) == pytest.approx(slopes, abs=1e-13)


def reactor(lib):
    """Rates and an algebraic variable in closed form, for real or complex numbers."""

    def solved(x, p, t):
        z = lib.sqrt(1 + x[0] ** 2 + p[1] * x[1] ** 2)
        return -p[0] * x[0] * z + lib.sin(t * p[1]), (x[0] - x[1] * lib.exp(-p[0] * x[1])) / z, z

    return solved


def implicit_reactor(x, dx, z, p, t):
    return [
        dx[0] + p[0] * x[0] * z[0] - pyo.sin(t * p[1]),
        z[0] * dx[1] - x[0] + x[1] * pyo.exp(-p[0] * x[1]),
        z[0] ** 2 - 1 - x[0] ** 2 - p[1] * x[1] ** 2,
    ]


def by_runge_kutta(points):
    """x and v at t = 1, by the classical method, for the rows (x, p) of `points`."""
    x, p, solved, count = points.T[:2], points.T[2:], reactor(np), 300

    def slope(x, t):
        return np.array(solved(x, p, t)[:2])

    for t in np.arange(count) / count:
        h, a = 1 / count, slope(x, t)
        b = slope(x + h / 2 * a, t + h / 2)
        c = slope(x + h / 2 * b, t + h / 2)
        x = x + h / 6 * (a + 2 * b + 2 * c + slope(x + h * c, t + h))
    return np.array([*x, *solved(x, p, 1.0)])


def complex_step(point):
    return by_runge_kutta(point + 1e-30j * np.eye(len(point))).imag / 1e-30


@settings(quick, max_examples=6)
@given(st.lists(st.floats(0.2, 1.5), min_size=9, max_size=9))
def test_derivatives_against_complex_steps(numbers):
    point, weights = np.array(numbers[:4]), np.array([np.zeros(5), numbers[4:]])
    dae = system(implicit_reactor, 2, 1, 2)
    integrator = single(dae, point[:2], [0, 0.4, 1], inputs=point[2:], guess=1.0)
    assert integrator.run()[-1] == pytest.approx(by_runge_kutta(point), abs=1e-8)
    seeds = all_directions(dae, 2)
    assert integrator.jacobian(seeds)[-1] == pytest.approx(complex_step(point), abs=1e-8)
    changes = [complex_step(point + d) - complex_step(point - d) for d in 1e-5 * np.eye(4)]
    expected = weights[1] @ np.array(changes) / 2e-5
    assert integrator.hessian(seeds, weights)[0] == pytest.approx(expected, abs=1e-7)


def test_nearby_points_share_their_steps_so_that_slopes_are_exact():
    dae = system(implicit_reactor, 2, 1, 2)
    integrator = single(dae, [3, 1], [0, 40], 1e-3, 1e-3, inputs=[4, 1], guess=1.0)
    integrator.run()
    slopes = integrator.jacobian(all_directions(dae))[0, :, 3]
    times = integrator._log.rows[: integrator.n_steps, steps.END].copy()
    ends = []
    for shift in (1e-5, -1e-5):
        integrator.inputs[0, 1] = 1 + shift
        ends.append(integrator.run()[0].copy())
        assert np.array_equal(integrator._log.rows[: integrator.n_steps, steps.END], times)
    assert (ends[0] - ends[1]) / 2e-5 == pytest.approx(slopes, abs=1e-5)


def test_kept_steps_give_way_when_they_are_too_long_or_too_many():
    dae = system(lambda x, dx, z, p, t: [dx[0] - pyo.cos(p[0] * t) * p[0]], 1, 0, 1)
    integrator, counts = single(dae, 0.0, [0, 1]), []
    for frequency in (1.0, 300.0, 1.0, 1.0):
        integrator.inputs[:] = frequency
        assert integrator.run()[0, 0] == pytest.approx(math.sin(frequency), abs=1e-8)
        counts.append(integrator.n_steps)
    assert counts[1] > 10 * counts[0]
    assert counts[3] == counts[0]


def test_threads_give_the_same_results():
    dae, count, found = system(implicit_reactor, 2, 1, 2), 7, []
    seeds = Seeds(np.tile([0, 1], (count, 1)), np.tile([2, 3], (count, 1)), np.full(count, 4))
    for threads in (1, 3):
        tolerances = Tolerances(1e-8, np.full(3, 1e-10))
        integrator = Integrator(
            dae, np.arange(count + 1.0), np.arange(count + 1), tolerances, threads
        )
        integrator.states[:] = np.arange(2 * count).reshape(count, 2) / 5
        integrator.inputs[:] = integrator.guesses[:] = 1.0
        ends = integrator.run()
        found.append((ends, integrator.jacobian(seeds), integrator.hessian(seeds, ends)))
    for alone, together in zip(*found, strict=True):
        assert together == pytest.approx(alone, rel=1e-11, abs=1e-11)


@pytest.mark.parametrize(
    ("residuals", "algebraics", "time", "causes"),
    [
        (lambda x, dx, z, p, t: [dx[0] - x[0] ** 2], 0, 1.0, (steps.INACCURATE, steps.DIVERGED)),
        (lambda x, dx, z, p, t: [dx[0] - pyo.log(x[0] - 2)], 0, 0.0, (steps.UNDEFINED,)),
        (lambda x, dx, z, p, t: [(x[0] - 1) * dx[0] - 1], 0, 0.0, (steps.SINGULAR,)),
        (lambda x, dx, z, p, t: [dx[0] + 2, z[0] ** 2 - x[0]], 1, 0.5, (steps.DIVERGED,)),
    ],
    ids=["blow-up", "undefined", "singular", "impasse"],
)
def test_failures_give_the_time_and_the_cause(residuals, algebraics, time, causes):
    with pytest.raises(Failure) as caught:
        single(system(residuals, 1, algebraics), 1.0, [0, 2], guess=1.0).run()
    assert caught.value.time == pytest.approx(time, abs=1e-6)
    assert caught.value.cause in causes


def test_too_many_steps_end_in_a_failure():
    dae = system(lambda x, dx, z, p, t: [dx[0] - 1e8 * x[1], dx[1] + 1e8 * x[0]], 2)
    with pytest.raises(Failure) as caught:
        single(dae, [1, 0], [0, 1]).run()
    assert caught.value.cause == steps.OUT_OF_STEPS


def test_index_two_is_refused():
    with pytest.raises(StructurallySingular):
        system(lambda x, dx, z, p, t: [dx[0] - z[0], x[0] - t], 1, 1)
