"""The solution between grid points."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DAE_Error
from test_dae_models import SCHEMES, collocate, decay, horizon, ode, solve, steered

from pyomo_procopt import trajectory

TIMES = np.linspace(0, 1, 57)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("ncp", [2, 3, 4])
def test_states_converge_with_one_order_above_the_degree(scheme, ncp):
    errors = []
    for nfe in (4, 8):
        m = solve(collocate(decay(), nfe=nfe, ncp=ncp, scheme=scheme), 1e-12)
        errors.append(np.abs(trajectory(m.x)(TIMES) - np.exp(-TIMES)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(ncp + 1, abs=0.4)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_what_depends_on_a_control_jumps_with_it(scheme):
    m = steered()
    m.y = pyo.Var(["a"], m.t)
    m.output = pyo.Constraint(m.t, rule=lambda m, t: m.y["a", t] == m.u[t] + t)
    m.twice = pyo.Expression(m.t, rule=lambda m, t: 2 * m.u[t])
    collocate(m, nfe=2, controls=m.u, scheme=scheme)
    m.u[0.5].fix(1)
    m.u[1].fix(-1)
    solve(m)
    u = np.where(TIMES <= 0.5, 1, -1)
    assert trajectory(m.u)(TIMES) == pytest.approx(u)
    assert trajectory(m.dx)(TIMES) == pytest.approx(u)
    assert trajectory(m.twice)(TIMES) == pytest.approx(2 * u)
    assert trajectory(m.y["a", :])(TIMES) == pytest.approx(u + TIMES)
    assert trajectory(m.x)(TIMES) == pytest.approx(0.5 - abs(TIMES - 0.5))


def test_numbers_arrays_and_the_values_at_the_time_of_the_call():
    m = solve(collocate(decay()))
    x = trajectory(m.x)
    assert x(0.5) == m.x[0.5].value
    m.x[0.5] = 99
    assert type(x(0.5)) is float
    assert x([[0.5], [1]]) == pytest.approx(np.exp([[-0.5], [-1]]))
    assert x([]).shape == (0,)


@pytest.mark.parametrize(
    ("name", "options", "error"),
    [
        ("dae.collocation", {}, 1e-5),
        ("dae.collocation", {"scheme": "LAGRANGE-LEGENDRE"}, 1e-5),
        ("dae.finite_difference", {"nfe": 100}, 1e-2),
    ],
)
def test_models_that_pyomo_discretised(name, options, error):
    m = decay()
    pyo.TransformationFactory(name).apply_to(m, **options)
    assert trajectory(solve(m).x)(TIMES) == pytest.approx(np.exp(-TIMES), abs=error)


def test_a_state_in_time_indexed_blocks_and_a_param():
    m = horizon()
    m.p = pyo.Param(m.t, initialize=lambda m, t: t**2)
    ode(m, lambda m, t: 3 * m.p[t], start=0)
    m.b = pyo.Block(m.t, rule=lambda b, t: b.add_component("c", pyo.Var(initialize=2 * t)))
    solve(collocate(m, nfe=2))
    assert trajectory(m.p)(TIMES) == pytest.approx(TIMES**2)
    assert trajectory(m.b[:].c)(TIMES) == pytest.approx(2 * TIMES)
    assert trajectory(pyo.Reference(m.x[:]))(TIMES) == pytest.approx(TIMES**3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: trajectory(m.x)(1.5), r"x: the time 1.5 is outside.*\[0.0, 1.0\]"),
        (lambda m: trajectory(m.x)([0, np.nan]), "nan is outside"),
        (lambda m: trajectory(m.x[0]), r"x\[0\] is not .* indexed by a ContinuousSet"),
        (lambda m: trajectory(m.ode), "ode is not a Var"),
        (lambda m: trajectory("x"), "'x' is not a Var"),
        (lambda m: trajectory(m.y), "y is indexed by .* slice"),
        (lambda m: trajectory(m.y["c", :]), "selects nothing"),
        (lambda m: trajectory(m.y["a", :]), r"y\[a,:\] has no values; solve"),
        (lambda m: trajectory(m.w), "z is not discretised"),
        (lambda m: trajectory(m.field), "several sets"),
    ],
)
def test_bad_arguments(call, message):
    m = collocate(decay())
    m.z = ContinuousSet(bounds=(0, 1))
    m.y, m.w, m.field = pyo.Var(["a", "b"], m.t), pyo.Var(m.z), pyo.Var(m.t, m.z)
    with pytest.raises(DAE_Error, match=message):
        call(m)
