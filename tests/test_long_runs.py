"""Long runs of look-alike expressions, in which the reader replays the forms that it has met."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyomo.core.expr.numeric_expr import UnaryFunctionExpression
from support.generated import seeded

from pyomo_procopt.model.problem import ModelProblem

#: Each differs from another in one node.
FORMS = [
    lambda m, k: pyo.sin(m.x[k]) * m.x[k - 1] + k,
    lambda m, k: pyo.cos(m.x[k]) * m.x[k - 1] + k,
    lambda m, k: pyo.cos(m.x[k]) / m.x[k - 1] + k,
    lambda m, k: abs(m.x[k]) * m.x[k - 1] + k,
    lambda m, k: pyo.sin(m.x[k]) * m.x[k] + k,
    lambda m, k: pyo.sin(m.x[k]) * m.p + k,
    lambda m, k: pyo.sin(m.x[k]) * m.x[k - 1] + m.p,
    lambda m, k: pyo.sin(m.x[k]) * m.x[k - 1] + k + m.x[0],
    lambda m, k: pyo.sin(m.named[k]) * m.x[k - 1] + k,
    lambda m, k: pyo.sin(m.named[0]) * m.named[0] + m.x[k],
    lambda m, k: pyo.sin(m.x[k]) * pyo.units.km + k,
    lambda m, k: (k + 1) * m.x[k],
    lambda m, k: m.p * m.x[k],
    lambda m, k: m.x[k] ** (2 + k % 3),
    lambda m, k: pyo.Expr_if(m.x[k] >= 1, m.x[k], m.named[k]),
    lambda m, k: sum(m.x[j] * m.named[k] for j in range(25 + k % 2)),
]
SIZE = 90


def column():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(-1, SIZE), initialize=lambda _, k: 1 + 0.5 * math.sin(k))
    m.p = pyo.Param(initialize=0.3, mutable=True)
    m.named = pyo.Expression(range(SIZE), rule=lambda m, k: m.x[k] * m.x[k - 1])
    return m


def assert_values_agree(m):
    problem = ModelProblem(m)
    f, c = problem.values(problem.x_start)
    assert f == pytest.approx(pyo.value(m.cost))
    assert c[:SIZE] == pytest.approx([pyo.value(row.body) for row in m.rows.values()])
    assert list(problem.c_upper[:SIZE]) == [
        math.inf if r.ub is None else r.ub for r in m.rows.values()
    ]


@seeded(60)
@given(st.lists(st.sampled_from(FORMS), min_size=1, max_size=5), st.integers(0, 2**16))
def test_forms_that_alternate_with_odd_ones_between(cycle, seed):
    random, m = np.random.default_rng(seed), column()

    def term(k):
        return (random.choice(FORMS) if random.random() < 0.1 else cycle[k % len(cycle)])(m, k)

    def row(m, k):
        relations = term(k) == k, term(k) <= m.x[k], term(k) >= k, (-k, term(k), k + 1)
        return relations[random.choice(4, p=[0.85, 0.05, 0.05, 0.05])]

    m.rows = pyo.Constraint(range(SIZE), rule=row)
    m.cost = pyo.Objective(expr=sum(term(k) for k in range(SIZE)))
    assert_values_agree(m)
    m.named[int(random.integers(SIZE))], m.p = m.x[5] + 2, -4
    assert_values_agree(m)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (lambda m: None, r"named\[40\] is in use but empty"),
        (lambda m: m.named[40] * m.x[0], r"named\[40\] contains itself"),
        (lambda m: math.nan * m.x[0] * m.x[1], r"rows\[40\] contains a NaN"),
        (lambda m: UnaryFunctionExpression((m.x[0],), "erf", math.erf), r"rows\[40\] uses erf"),
    ],
)
def test_a_fault_in_the_middle_of_a_run_is_located(body, words):
    m = column()
    m.rows = pyo.Constraint(range(SIZE), rule=lambda m, k: m.named[k] + m.x[k] == 1)
    m.named[40].set_value(body(m))
    with pytest.raises(ValueError, match=words):
        ModelProblem(m)


def test_sums_that_share_one_list_of_terms():
    m = column()
    totals = [m.x[-1] ** 2]
    for k in range(SIZE):
        totals.append(totals[-1] + m.x[k] ** 2)
    m.rows = pyo.Constraint(range(SIZE), rule=lambda m, k: totals[k] <= k)
    m.cost = pyo.Objective(expr=totals[30])
    assert_values_agree(m)
