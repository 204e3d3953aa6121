"""Which plants to build: 2 and 3 make B from A, B can also be bought, and 1 makes C from B."""

import pyomo.environ as pyo

import pyomo_procopt  # noqa: F401

m = pyo.ConcreteModel()
m.built = pyo.Var([1, 2, 3], domain=pyo.Binary)
m.feed = pyo.Var([1, 2, 3], bounds=(0, 5))
m.made = pyo.Var([1, 2, 3], bounds=(0, 5))
m.bought = pyo.Var(bounds=(0, None))
m.made[1].setub(1)

yields = {1: 0.9 * m.feed[1], 2: pyo.log(1 + m.feed[2]), 3: 1.2 * pyo.log(1 + m.feed[3])}
m.conversion = pyo.Constraint([1, 2, 3], rule=lambda m, k: m.made[k] == yields[k])
m.only_if_built = pyo.Constraint([1, 2, 3], rule=lambda m, k: m.feed[k] <= 5 * m.built[k])
m.balance = pyo.Constraint(expr=m.feed[1] == m.made[2] + m.made[3] + m.bought)
investment = 3.5 * m.built[1] + m.built[2] + 1.5 * m.built[3]
running = 7 * m.bought + 1.8 * (m.feed[2] + m.feed[3]) + m.made[2] + 1.2 * m.made[3]
m.profit = pyo.Objective(expr=11 * m.made[1] - running - investment, sense=pyo.maximize)

results = pyo.SolverFactory("procopt_oa").solve(m)
print(results.solver.message)
print(f"Build {[k for k in m.built if m.built[k].value]} for a profit of {m.profit():.4f}.")
