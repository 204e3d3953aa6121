"""The volume and temperature of a stirred reactor that make the most of an intermediate.

A turns into the wanted B, which decays to C. Run it with `python examples/reactor.py`.
"""

import pyomo.environ as pyo

import pyomo_procopt  # noqa: F401  (registers the solvers)

m = pyo.ConcreteModel()
m.volume = pyo.Var(bounds=(0.1, 5), initialize=1)  # m3, at a feed of 1 m3/h
m.T = pyo.Var(bounds=(300, 400), initialize=350)  # K
m.c = pyo.Var(["A", "B", "C"], bounds=(0, 1), initialize=0.3)  # kmol/m3

first = 2.0 * pyo.exp(4000 * (1 / 350 - 1 / m.T)) * m.c["A"]
second = 0.5 * pyo.exp(7000 * (1 / 350 - 1 / m.T)) * m.c["B"]
m.balance_A = pyo.Constraint(expr=1 - m.c["A"] == m.volume * first)
m.balance_B = pyo.Constraint(expr=m.c["B"] == m.volume * (first - second))
m.balance_C = pyo.Constraint(expr=m.c["C"] == m.volume * second)
m.waste = pyo.Constraint(expr=m.c["C"] <= 0.1)
m.profit = pyo.Objective(expr=100 * m.c["B"] - 2 * m.volume, sense=pyo.maximize)
m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

results = pyo.SolverFactory("procopt_ip").solve(m, tee=True)
pyo.assert_optimal_termination(results)

print(f"\nvolume {m.volume.value:.3f} m3, temperature {m.T.value:.1f} K")
print(f"profit {pyo.value(m.profit):.3f}; one more kmol/m3 of waste is worth {m.dual[m.waste]:.2f}")
