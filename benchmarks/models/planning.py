"""Economic decisions: many inequalities, a dense quadratic, and maximisation."""

import math
import random

import pyomo.environ as pyo


def blending(periods=60, crudes=8, products=5, qualities=4):
    """Buy, store and blend crudes over many periods, within bilinear quality limits."""
    rng = random.Random(5)
    m = pyo.ConcreteModel()
    m.t, m.c = pyo.RangeSet(periods), pyo.RangeSet(crudes)
    m.p, m.k = pyo.RangeSet(products), pyo.RangeSet(qualities)
    m.assay = pyo.Param(m.c, m.k, initialize=lambda m, c, k: rng.uniform(0.5, 3))
    m.limit = pyo.Param(m.p, m.k, initialize=lambda m, p, k: rng.uniform(1.8, 2.3), mutable=True)
    m.cost = pyo.Param(
        m.t, m.c, initialize=lambda m, t, c: 14 - sum(m.assay[c, :]) + 2 * math.sin(t / 4 + c)
    )
    m.price = pyo.Param(m.t, m.p, initialize=lambda m, t, p: rng.uniform(13, 17))
    m.bought = pyo.Var(m.t, m.c, bounds=(0, 30), initialize=5)
    m.stock = pyo.Var(pyo.RangeSet(0, periods), m.c, bounds=(0, 60), initialize=20)
    m.stock[0, :].fix(20)
    m.share = pyo.Var(m.t, m.c, m.p, bounds=(0, 1), initialize=1 / crudes)
    m.made = pyo.Var(m.t, m.p, bounds=(2, 40), initialize=10)
    m.used = pyo.Expression(
        m.t, m.c, rule=lambda m, t, c: sum(m.share[t, c, p] * m.made[t, p] for p in m.p)
    )

    @m.Constraint(m.t, m.c)
    def inventory(m, t, c):
        return m.stock[t, c] == m.stock[t - 1, c] + m.bought[t, c] - m.used[t, c]

    @m.Constraint(m.t, m.p, m.k)
    def quality(m, t, p, k):
        return sum(m.assay[c, k] * m.share[t, c, p] for c in m.c) <= m.limit[p, k]

    @m.Constraint(m.t, m.k)
    def treating(m, t, k):
        return sum(m.assay[c, k] * m.used[t, c] for c in m.c) <= 190

    m.recipe = pyo.Constraint(m.t, m.p, rule=lambda m, t, p: sum(m.share[t, :, p]) == 1)
    m.pumping = pyo.Constraint(m.t, m.c, rule=lambda m, t, c: m.used[t, c] <= 25)

    @m.Constraint(m.t, m.p)
    def ramp(m, t, p):
        return (-4, m.made[t, p] - m.made[t - 1, p], 4) if t > 1 else pyo.Constraint.Skip

    sales = sum((m.price[i] - 0.15 * m.made[i]) * m.made[i] for i in m.made)
    purchases = sum((m.cost[i] + 0.05 * m.bought[i]) * m.bought[i] for i in m.bought)
    holding = 0.05 * sum(m.stock.values())
    m.profit = pyo.Objective(expr=sales - purchases - holding, sense=pyo.maximize)
    return m


def portfolio(assets=250, factors=8, sectors=10):
    """Return less trading costs, under a limit on a variance written as a full double sum."""
    rng = random.Random(6)
    loading = [[rng.gauss(0.3, 0.5) for _ in range(factors)] for _ in range(assets)]
    own_variance = [rng.uniform(1, 6) for _ in range(assets)]

    def covariance(m, i, j):
        common = sum(a * b for a, b in zip(loading[i], loading[j], strict=True))
        return common + (own_variance[i] if i == j else 0)

    m = pyo.ConcreteModel()
    m.a = pyo.RangeSet(0, assets - 1)
    m.covariance = pyo.Param(m.a, m.a, initialize=covariance)
    m.mean = pyo.Param(m.a, initialize=lambda m, i: 3 + sum(loading[i]) + rng.gauss(0, 1))
    m.x = pyo.Var(m.a, bounds=(0, 0.05), initialize=1 / assets)
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.risk = pyo.Constraint(
        expr=sum(m.covariance[i, j] * m.x[i] * m.x[j] for i in m.a for j in m.a) <= 0.6
    )
    m.sector = pyo.Constraint(
        range(sectors), rule=lambda m, s: (0.05, sum(m.x[i] for i in m.a if i % sectors == s), 0.13)
    )
    trading = sum(((m.x[i] - 1 / assets) ** 2 + 1e-6) ** 0.75 for i in m.a)
    m.gain = pyo.Objective(expr=pyo.sum_product(m.mean, m.x) - 2 * trading, sense=pyo.maximize)
    return m
