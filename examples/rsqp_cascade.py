"""A cascade of 200 stirred tanks with two decisions, and how its optimum moves with a price.

Each tank depends on the one before it, so the equations are block triangular. The solver finds
that by itself.
"""

import pyomo.environ as pyo

from pyomo_procopt import reduced_hessian, sensitivity

TANKS = 200

m = pyo.ConcreteModel()
m.n = pyo.RangeSet(TANKS)
m.temperature = pyo.Var(bounds=(300, 400), initialize=340)
m.residence = pyo.Var(bounds=(0.1, 10), initialize=1)
m.a = pyo.Var(m.n, bounds=(0, 1), initialize=0.5)
m.b = pyo.Var(m.n, bounds=(0, 1), initialize=0.5)
m.volume_price = pyo.Param(initialize=0.05, mutable=True)

forming = 2 * pyo.exp(8 * (1 - 350 / m.temperature)) * m.residence / TANKS
spoiling = 0.5 * pyo.exp(14 * (1 - 350 / m.temperature)) * m.residence / TANKS
m.balances = pyo.ConstraintList()
for n in m.n:
    a_in, b_in = (m.a[n - 1], m.b[n - 1]) if n > 1 else (1, 0)
    m.balances.add(a_in - m.a[n] == forming * m.a[n])
    m.balances.add(b_in - m.b[n] == spoiling * m.b[n] - forming * m.a[n])
m.profit = pyo.Objective(expr=m.b[TANKS] - m.volume_price * m.residence, sense=pyo.maximize)

decisions = [m.temperature, m.residence]
results = pyo.SolverFactory("procopt_rsqp").solve(m, options={"decisions": decisions})
pyo.assert_optimal_termination(results)
print(f"{results.solver.iterations} iterations, profit {m.profit():.5f}")

slopes = sensitivity(m, m.volume_price)
for quantity in (*decisions, m.profit):
    print(f"{quantity.name} = {quantity():.4f}, d/d price = {slopes.derivative(quantity):.4f}")
print("reduced Hessian:", reduced_hessian(m, decisions).round(5).tolist())
