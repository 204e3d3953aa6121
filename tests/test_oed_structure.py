"""The variational system: its symbolic derivatives, its structure, and its size."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

from pyomo_procopt import Measurement
from pyomo_procopt.design import structured
from pyomo_procopt.design.differentiate import Differentiator
from pyomo_procopt.model.problem import ModelProblem

FUNCTIONS = "exp log log10 sqrt sin cos tan sinh cosh tanh asin acos atan asinh atanh".split()
FORMS = [
    *(lambda a, b, name=name: getattr(pyo, name)(a * b) for name in FUNCTIONS),
    lambda a, b: pyo.acosh(1 + a + b),
    lambda a, b: a**b + 2**a - b**3,
    lambda a, b: -(a / (a + b)),
    lambda a, b: abs(a - 2) * abs(b),
    lambda a, b: pyo.Expr_if(a >= 2, pyo.sqrt(a + 2), a * b) + pyo.floor(a + 3),
    lambda a, b: MaxExpression((a, b + 1, 0.3)) * MinExpression((2, a, b + 1)),
]


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=5, derandomize=True, deadline=None)
@given(st.floats(0.1, 0.9), st.floats(0.1, 0.9))
def test_gradients_agree_with_differences(form, a, b):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], initialize={0: a, 1: b})
    m.e = pyo.Expression(expr=form(m.x[0], m.x[1]))
    whole = m.e * m.e + m.e
    gradient = Differentiator(lambda leaf: True).gradient(whole, "e")
    for x in m.x.values():
        exact, middle, ends = pyo.value(gradient[id(x)][1]), x.value, []
        for x.value in (middle + 1e-6, middle - 1e-6, middle):
            ends.append(pyo.value(whole))
        assert exact == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-5, abs=1e-7)


def chain(size, **options):
    """Reactions in series, with a rate constant each."""
    m = pyo.ConcreteModel()
    m.t, m.i = ContinuousSet(bounds=(0, 4)), pyo.RangeSet(0, size - 1)
    m.k = pyo.Param(m.i, initialize=lambda m, i: 1 + 0.3 * i, mutable=True)
    m.c, m.r = pyo.Var(m.i, m.t, initialize=0.5), pyo.Var(m.i, m.t, initialize=0.5)
    m.u, m.heat = pyo.Var(m.t, bounds=(0, 2), initialize=1), pyo.Var(bounds=(0.5, 2), initialize=1)
    m.dc = DerivativeVar(m.c)
    m.c[:, 0].fix(0.5)
    m.c[0, 0].unfix()
    m.c[0, 0].bounds = 0, 1
    m.law = pyo.Constraint(
        m.i, m.t, rule=lambda m, i, t: m.r[i, t] == m.heat * m.k[i] * m.c[i, t] ** 2
    )
    m.balance = pyo.Constraint(
        m.i, m.t, rule=lambda m, i, t: m.dc[i, t] == (m.r[i - 1, t] if i else m.u[t]) - m.r[i, t]
    )
    m.used = Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t] * m.c[0, t])
    m.limit = pyo.Constraint(expr=m.used <= 3)
    pyo.TransformationFactory("procopt.oed").apply_to(
        m,
        parameters=[m.k],
        controls=[m.u, m.c[0, 0]],
        measurements=[Measurement(m.c, 0.1), Measurement(m.r[size - 1, :], 0.1)],
        **{"intervals": 4, "control_intervals": 8, **options},
    )
    return m


def derivatives(m):
    problem = ModelProblem(m)
    x, n = problem.x_start, len(problem.x_start)
    y = np.random.default_rng(0).normal(size=len(problem.c_lower))
    jacobian, hessian = np.zeros((len(y), n)), np.zeros((n, n))
    np.add.at(jacobian, tuple(problem.jacobian_pattern), problem.derivatives(x)[1])
    np.add.at(hessian, tuple(problem.hessian_pattern), problem.hessian(x, 1.0, y))
    return jacobian, hessian


def test_copied_derivatives_equal_those_of_the_whole_system(monkeypatch):
    plain = chain(3)
    monkeypatch.setattr(structured, "FEWEST_STATES", 1)
    m = chain(3)
    boxes = [one.t_shooting.intervals.get_external_model() for one in (plain, m)]
    assert [isinstance(box, structured.VariationalIntervals) for box in boxes] == [False, True]
    for found, expected in zip(derivatives(m.clone()), derivatives(plain), strict=True):
        assert found == pytest.approx(expected, rel=1e-5, abs=1e-6)


def test_a_parameter_has_no_sensitivities_upstream():
    pairs = {index[:2] for index in chain(3).oed.sensitivity if index[0].startswith("c")}
    assert pairs == {(f"c[{i},:]", f"k[{k}]") for i in range(3) for k in range(i + 1)}


@pytest.mark.parametrize("option", ["control_intervals", "experiments"])
def test_derivatives_grow_linearly(option):
    def size(n):
        more = {"intervals": n} if option == "control_intervals" else {}
        problem = ModelProblem(chain(2, **{option: n}, **more))
        return len(problem.jacobian_pattern.rows) + len(problem.hessian_pattern.rows)

    small, middle, large = size(4), size(8), size(16)
    assert large - middle == pytest.approx(2 * (middle - small), rel=0.02)
