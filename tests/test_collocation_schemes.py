"""Each scheme has the order that theory gives it."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import Integral
from test_dae_models import RADAU, SCHEMES, collocate, horizon, ode, solve

from pyomo_procopt.dynamic.collocation.schemes import scheme


def order(name, degree):
    return 2 * degree - (name == RADAU)


@pytest.mark.parametrize("degree", range(1, 11))
@pytest.mark.parametrize("name", SCHEMES)
def test_order_conditions(name, degree):
    """Butcher's B(p) and C(s) together give a collocation method the order p."""
    s = scheme(name, degree)
    nodes, weights = np.array(s.nodes), np.array(s.weights)
    for k in range(order(name, degree)):
        assert weights @ nodes[1:] ** k == pytest.approx(1 / (k + 1), abs=2e-15)
    for k in range(degree + 1):
        assert np.array(s.slopes) @ nodes**k == pytest.approx(k * nodes ** max(k - 1, 0), abs=2e-13)
        assert np.array(s.at_end) @ nodes**k == pytest.approx(1, abs=2e-14)
    assert s.includes_end == (name == RADAU)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("name", SCHEMES)
def test_observed_order_of_states_and_integrals(name, degree):
    errors = []
    for nfe in (8, 16):
        m = ode(horizon(4), lambda m, t: pyo.cos(t) * m.x[t] / 2)
        m.area = Integral(m.t, wrt=m.t, rule=lambda m, t: pyo.cos(t) * m.x[t] ** 2)
        solve(collocate(m, nfe=nfe * (8 if degree == 1 else 1), ncp=degree, scheme=name), 1e-12)
        end = math.exp(math.sin(4) / 2)
        errors.append([m.x[4].value - end, pyo.value(m.area) - (end**2 - 1)])
    observed = np.log2(np.abs(np.divide(*errors)))
    assert observed == pytest.approx(order(name, degree), abs=0.35)


@pytest.mark.parametrize("degree", range(1, 11))
@pytest.mark.parametrize("name", SCHEMES)
def test_one_step_is_the_pade_approximant(name, degree):
    def polynomial(k, j, z):
        return sum(math.comb(k, i) / math.perm(k + j, i) * z**i for i in range(k + 1))

    top = order(name, degree) - degree
    m = solve(collocate(ode(horizon(), lambda m, t: -9 * m.x[t]), nfe=1, ncp=degree, scheme=name))
    expected = polynomial(top, degree, -9) / polynomial(degree, top, 9)
    assert m.x[1].value == pytest.approx(expected, abs=1e-11)
