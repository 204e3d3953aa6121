"""The temperature profile that makes the most of B in a batch reactor with A -> B -> C."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_procopt import plot_trajectories, trajectory

m = pyo.ConcreteModel()
m.t = ContinuousSet(bounds=(0, 1))
m.c = pyo.Var(["A", "B"], m.t, bounds=(0, 1), initialize=0.5)
m.dc = DerivativeVar(m.c, wrt=m.t)
m.temperature = pyo.Var(m.t, bounds=(298, 398), initialize=340)
m.c["A", 0].fix(1)
m.c["B", 0].fix(0)


@m.Constraint(["A", "B"], m.t)
def balance(m, species, t):
    first = 4000 * pyo.exp(-2500 / m.temperature[t]) * m.c["A", t] ** 2
    second = 620_000 * pyo.exp(-5000 / m.temperature[t]) * m.c["B", t]
    return m.dc[species, t] == (-first if species == "A" else first - second)


m.product = pyo.Objective(expr=m.c["B", 1], sense=pyo.maximize)

# The best temperature falls steeply at first, so the first elements are short.
pyo.TransformationFactory("procopt.collocation").apply_to(
    m, elements=[(k / 12) ** 2 for k in range(13)], controls=[m.temperature], control_shape="linear"
)
pyo.assert_optimal_termination(pyo.SolverFactory("procopt_ip").solve(m))

print(f"yield of B: {pyo.value(m.product):.5f}")
print(f"temperature at t = 0.37: {trajectory(m.temperature)(0.37):.1f} K")
plot_trajectories(m).savefig("batch_reactor.png")
