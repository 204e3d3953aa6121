"""Models in absurd units, and multipliers of absurd size."""

from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from support.models import program

from pyomo_procopt.linalg.kkt import Inertia, KKTSystem
from pyomo_procopt.linalg.sparse import Pattern
from pyomo_procopt.linalg.tiers import PivotedFactorisation
from pyomo_procopt.methods.iterate import Iterate, Point
from pyomo_procopt.methods.monitor import Step
from pyomo_procopt.methods.optimality import Optimality
from pyomo_procopt.methods.options import CommonOptions
from pyomo_procopt.methods.termination import standard_form
from pyomo_procopt.model.problem import ModelProblem
from pyomo_procopt.nlp.problem import Multipliers

STEPS = 60
DISCOUNTS = np.exp(-0.2 * np.arange(STEPS))


def in_random_units(seed, decades):
    """Spend a budget over time, for a discounted sum of logarithms that a state accumulates."""
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    units = 10 ** random.uniform(-decades, decades, (3, STEPS))
    weights = iter(10 ** random.uniform(-decades, decades, 999))
    m.x = pyo.Var(range(3), range(STEPS), initialize=lambda m, i, k: units[i, k])
    use, spent, gain = ([m.x[i, k] / units[i, k] for k in range(STEPS)] for i in range(3))
    m.rows = pyo.ConstraintList()
    for k in range(STEPS):
        m.x[0, k].setlb(0)
        before = (spent[k - 1], gain[k - 1]) if k else (0, 0)
        m.rows.add(next(weights) * (spent[k] - before[0] - use[k]) == 0)
        m.rows.add(next(weights) * (gain[k] - before[1] - DISCOUNTS[k] * pyo.log(use[k])) == 0)
    m.rows.add(next(weights) * (spent[-1] - STEPS) == 0)
    m.utility = pyo.Objective(expr=gain[-1], sense=pyo.maximize)
    return m


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("decades", [3.5, 6])
def test_units_over_many_powers_of_ten_are_balanced(seed, decades):
    m = in_random_units(seed, decades)
    assert np.ptp(np.log10(standard_form(ModelProblem(m), CommonOptions()).scaling.x)) > decades
    results = pyo.SolverFactory("procopt_ip").solve(m, options={"max_iter": 100})
    pyo.assert_optimal_termination(results)
    best = DISCOUNTS @ np.log(STEPS * DISCOUNTS / DISCOUNTS.sum())
    assert pyo.value(m.utility) == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize(("distance", "optimal"), [(1e-9, True), (5e-6, False)])
def test_a_huge_multiplier_excuses_no_other_bound(distance, optimal):
    m = program([0, distance], lambda x, y: y, lambda x, y: [x == 0], [(0, None)] * 2)
    form = standard_form(ModelProblem(m), options := CommonOptions())
    own = form.x_start == 0
    multipliers = Multipliers(np.array([1e9]), np.where(own, 1e9, 1.0), np.zeros(2))
    iterate = Iterate(Point(form, form.x_start), multipliers)
    with np.errstate(all="ignore"):
        assert Optimality(form, options).is_optimal(iterate, Step()) is optimal


def test_a_pivot_that_overflows_makes_the_matrix_singular(monkeypatch):
    def overflow(matrix):
        raise ValueError("non-finite 2x2 pivot block")

    monkeypatch.setattr(PivotedFactorisation, "_solver", SimpleNamespace(factor=overflow))
    system = KKTSystem(1, 0, Pattern.empty(), Pattern.empty())
    system.factor(0.0, np.empty(0), 1.0, 0.0)
    assert system.certify() is Inertia.SINGULAR
