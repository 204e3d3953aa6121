"""Mesh refinement."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import DAE_Error, Integral
from test_dae_models import (
    BRAKING,
    CAR_TIME,
    SCHEMES,
    car,
    collocate,
    decay,
    horizon,
    listing,
    ode,
    solve,
)

from pyomo_procopt import refine_mesh, trajectory


def front():
    """The solution tanh(80 (t - 0.37)), as a stiff equation."""

    def slope(m, t):
        exact = pyo.tanh(80 * (t - 0.37))
        return 80 * (1 - exact**2) - 20 * (m.x[t] - exact)

    return ode(horizon(), slope, start=math.tanh(-80 * 0.37))


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("tol", [1e-3, 1e-6])
def test_the_true_error_meets_the_tolerance(scheme, tol):
    m = front()
    outcome = refine_mesh(m, tol=tol, scheme=scheme)
    times = np.linspace(0, 1, 5001)
    assert outcome.converged
    assert (
        np.abs(trajectory(m.x)(times) - np.tanh(80 * (times - 0.37))).max() < outcome.error <= tol
    )
    assert outcome.elements == m.t.get_finite_elements()
    assert np.median(np.abs(np.array(outcome.elements) - 0.37)) < 0.1


def test_an_integral_is_refined_for_too():
    m = decay()
    m.peak = Integral(m.t, wrt=m.t, rule=lambda m, t: 100 / (1 + (100 * (t - 0.4)) ** 2))
    assert refine_mesh(m, tol=1e-6).converged
    assert pyo.value(m.peak) == pytest.approx(math.atan(40) + math.atan(60), rel=1e-6)


def test_a_switch_takes_under_a_quarter_of_the_variables_of_a_uniform_mesh():
    m, uniform = car(), car()
    outcome = refine_mesh(m, controls=m.u, tol=1e-3)
    assert m.tf.value == pytest.approx(CAR_TIME, rel=1e-6)
    shortest = np.diff(outcome.elements).argmin()
    assert outcome.elements[shortest] == pytest.approx(BRAKING / (1 + BRAKING), abs=0.01)
    solve(collocate(uniform, controls=uniform.u, nfe=4 * len(outcome.elements)))
    assert uniform.tf.value != pytest.approx(CAR_TIME, rel=1e-6)


def test_the_states_around_a_switch_meet_a_tight_tolerance():
    m = car()
    assert refine_mesh(m, controls=m.u, tol=1e-6).converged
    switch = BRAKING / (1 + BRAKING)
    assert trajectory(m.v)(switch) == pytest.approx(CAR_TIME * switch, rel=2e-6)


def test_the_controls_keep_a_grid_of_their_own():
    m = car()
    assert refine_mesh(m, controls=m.u, control_intervals=3, nfe=3, tol=1e-6).converged
    assert len({round(u.value, 5) for u in m.u.values()}) <= 3


class Recorder:
    """A solver that notes its starts, and raises at a chosen solve."""

    def __init__(self, fail_at=None):
        self.starts, self.fail_at = [], fail_at

    def solve(self, m):
        self.starts.append({t: m.x[t].value for t in m.t})
        if len(self.starts) == self.fail_at:
            raise RuntimeError("out of licences")
        return pyo.SolverFactory("procopt_ip").solve(m)


def test_each_mesh_starts_from_the_last_solution_and_keeps_given_times():
    m, solver = decay(1, [0.123]), Recorder()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    outcome = refine_mesh(m, solver, nfe=2, tol=1e-6)
    assert 0.123 in outcome.elements
    for start in solver.starts[1:]:
        assert list(start.values()) == pytest.approx(np.exp(-np.array(list(start))), abs=1e-3)
    assert len(m.dual) == m.nconstraints()


def test_an_exception_puts_the_model_back():
    m = front()
    before = listing(m)
    with pytest.raises(RuntimeError, match="licences"):
        refine_mesh(m, Recorder(fail_at=3))
    assert listing(m) == before


def test_the_limit_on_elements_is_kept_and_named():
    outcome = refine_mesh(front(), tol=1e-9, max_elements=40)
    assert not outcome.converged
    assert len(outcome.elements) <= 41
    assert "x[:]" in outcome.message
    assert "max_elements=40" in outcome.message


def test_a_tolerance_below_the_solvers_noise_ends_on_the_best_mesh():
    m = car()
    outcome = refine_mesh(m, Recorder(), controls=m.u, tol=1e-12)
    assert not outcome.converged
    assert "no longer falls" in outcome.message
    assert outcome.error == min(error for _, error in outcome.history)
    assert (len(outcome.elements) - 1, outcome.error) in outcome.history


def test_a_failed_solve_is_reported():
    m = decay()
    m.impossible = pyo.Constraint(expr=m.x[1] >= 2)
    outcome = refine_mesh(m)
    assert not outcome.converged
    assert "solve on 10 elements ended as" in outcome.message


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 0}, "tol=0 must be a positive number"),
        ({"atol": math.nan}, "atol=nan"),
        ({"max_elements": -1}, "max_elements=-1"),
        ({"solver": 3}, "solver=3"),
        ({"free_lengths": True}, "use one of them"),
        ({"ncps": 2}, "did you mean ncp"),
    ],
)
def test_bad_options(options, message):
    m = decay()
    before = listing(m)
    with pytest.raises(DAE_Error, match=message):
        refine_mesh(m, **options)
    assert listing(m) == before
