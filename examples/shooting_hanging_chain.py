"""A chain of length 4 hangs between the heights 1 and 3, from the COPS collection.

Its slope is the control, and Integrals give both its energy and its length.
"""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

from pyomo_procopt import trajectory

m = pyo.ConcreteModel()
m.s = ContinuousSet(bounds=(0, 1))
m.height = pyo.Var(m.s)
m.slope = DerivativeVar(m.height, initialize=lambda m, s: 8 * s - 2)
m.height[0].fix(1)
m.height[1].fix(3)
m.length = Integral(m.s, rule=lambda m, s: pyo.sqrt(1 + m.slope[s] ** 2))
m.energy = Integral(m.s, rule=lambda m, s: m.height[s] * pyo.sqrt(1 + m.slope[s] ** 2))
m.is_four_long = pyo.Constraint(expr=m.length == 4)
m.at_rest = pyo.Objective(expr=m.energy)

pyo.TransformationFactory("procopt.multiple_shooting").apply_to(
    m, intervals=8, control_intervals=32, controls=[m.slope], control_shape="linear"
)
pyo.assert_optimal_termination(pyo.SolverFactory("procopt_ip").solve(m))
lowest = trajectory(m.height)([k / 1000 for k in range(1001)]).min()
print(f"energy {pyo.value(m.energy):.5f}, lowest point at {lowest:.4f}")
