"""Haverly's pooling problem has several local optima; the best has a profit of 400."""

import pyomo.environ as pyo

import pyomo_procopt  # noqa: F401

m = pyo.ConcreteModel()
m.crude = pyo.Var(["A", "B"], bounds=(0, 300))  # into the pool
m.pooled = pyo.Var(["X", "Y"], bounds=(0, 300))  # from the pool to each product
m.direct = pyo.Var(["X", "Y"], bounds=(0, 300))  # crude C to each product
m.sulphur = pyo.Var(bounds=(1, 3))  # of the pool, in per cent
price, demand, grade = {"X": 9, "Y": 15}, {"X": 100, "Y": 200}, {"X": 2.5, "Y": 1.5}

m.sold = pyo.Expression(["X", "Y"], rule=lambda m, p: m.pooled[p] + m.direct[p])
m.flow = pyo.Constraint(expr=sum(m.crude.values()) == sum(m.pooled.values()))
m.mixing = pyo.Constraint(
    expr=3 * m.crude["A"] + m.crude["B"] == m.sulphur * sum(m.pooled.values())
)
m.demand = pyo.Constraint(["X", "Y"], rule=lambda m, p: m.sold[p] <= demand[p])
m.grade = pyo.Constraint(
    ["X", "Y"], rule=lambda m, p: m.sulphur * m.pooled[p] + 2 * m.direct[p] <= grade[p] * m.sold[p]
)
cost = 6 * m.crude["A"] + 16 * m.crude["B"] + 10 * sum(m.direct.values())
m.profit = pyo.Objective(expr=sum(price[p] * m.sold[p] for p in price) - cost, sense=pyo.maximize)

results = pyo.SolverFactory("procopt_multistart").solve(m, options={"starts": 32})
print(results.solver.message)
for optimum in results.solver.optima[:3]:
    profit, sulphur = optimum["objective"], optimum["values"]["sulphur"]
    print(f"profit {profit:6.1f} at {sulphur:.2f} % sulphur, from {len(optimum['starts'])} starts")
