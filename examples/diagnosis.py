"""A blend that cannot be made: diagnose names the conflict, and slacks find the nearest blend."""

import pyomo.environ as pyo

from pyomo_procopt import diagnose

OCTANE = {"naphtha": 70, "reformate": 98, "alkylate": 94}
SUPPLY = {"naphtha": 80, "reformate": 25, "alkylate": 30}
PRICE = {"naphtha": 0.5, "reformate": 0.9, "alkylate": 0.8}

m = pyo.ConcreteModel("gasoline")
m.feed = pyo.Var(list(OCTANE), bounds=lambda m, s: (0, SUPPLY[s]), initialize=10)
m.product = pyo.Var(initialize=30)
m.octane = pyo.Var(initialize=87)
m.mass = pyo.Constraint(expr=m.product == sum(m.feed.values()))
m.mixing = pyo.Constraint(expr=m.octane * m.product == sum(OCTANE[s] * m.feed[s] for s in OCTANE))
m.order = pyo.Constraint(expr=m.product >= 100)
m.grade = pyo.Constraint(expr=m.octane >= 91)
m.cost = pyo.Objective(expr=sum(PRICE[s] * m.feed[s] for s in PRICE))

print(diagnose(m))

pyo.TransformationFactory("procopt.slack_relaxation").apply_to(
    m, constraints=[m.order, m.grade], weights={m.grade: 100}, penalty=10
)
pyo.assert_optimal_termination(pyo.SolverFactory("procopt_ip").solve(m))
print("\nWith the grade kept:", *m.slack_relaxation.violations())
m.slack_relaxation.undo()
