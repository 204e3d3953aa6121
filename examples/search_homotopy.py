"""Move an exothermic reactor to a new operating point, and sweep its coolant temperature."""

import pyomo.environ as pyo

from pyomo_procopt import homotopy, sweep

m = pyo.ConcreteModel()
m.feed = pyo.Param(initialize=0.2, mutable=True)  # concentration
m.coolant = pyo.Param(initialize=320, mutable=True)  # K
m.concentration = pyo.Var(bounds=(0, None), initialize=0.2)
m.temperature = pyo.Var(bounds=(250, 500), initialize=325)  # K
m.rate = pyo.Expression(expr=7.2e10 * pyo.exp(-8750 / m.temperature) * m.concentration)
m.mass = pyo.Constraint(expr=m.feed - m.concentration == m.rate)
m.energy = pyo.Constraint(
    expr=350 - m.temperature + 209 * m.rate == 2.09 * (m.temperature - m.coolant)
)

ended = homotopy(m, [(m.feed, 1.0), (m.coolant, 295)])
print(ended.message)
print(f"The reactor is at {m.temperature.value:.1f} K.")

print(sweep(m, [(m.coolant, [280, 285, 290, 295, 300])], [m.temperature, m.rate]))
