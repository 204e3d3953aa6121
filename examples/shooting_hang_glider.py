"""The longest flight of a hang glider through a thermal, from the COPS collection.

The flight time is free, so the equations run on a scaled time from 0 to 1.
"""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_procopt import trajectory

MASS, AREA, DENSITY, GRAVITY = 100, 14, 1.13, 9.81

m = pyo.ConcreteModel()
m.t = ContinuousSet(bounds=(0, 1))
m.duration = pyo.Var(bounds=(10, 200), initialize=100)
m.position = pyo.Var(["x", "y"], m.t)
m.velocity = pyo.Var(["x", "y"], m.t)
m.lift = pyo.Var(m.t, bounds=(0, 1.4), initialize=0.7)
m.dposition, m.dvelocity = DerivativeVar(m.position, wrt=m.t), DerivativeVar(m.velocity, wrt=m.t)
m.velocity["x", :].setlb(0)
m.position["x", 0].fix(0)
m.position["y", 0].fix(1000)
m.position["y", 1].fix(900)
for t in (0, 1):
    m.velocity["x", t].fix(13.23)
    m.velocity["y", t].fix(-1.288)


@m.Constraint(["x", "y"], m.t)
def motion(m, axis, t):
    return m.dposition[axis, t] == m.duration * m.velocity[axis, t]


@m.Constraint(["x", "y"], m.t)
def forces(m, axis, t):
    distance = (m.position["x", t] / 100 - 2.5) ** 2
    forward = m.velocity["x", t]
    upward = m.velocity["y", t] - 2.5 * (1 - distance) * pyo.exp(-distance)
    pressure = 0.5 * DENSITY * AREA * pyo.sqrt(forward**2 + upward**2)
    lift, drag = pressure * m.lift[t], pressure * (0.034 + 0.069662 * m.lift[t] ** 2)
    force = {
        "x": -lift * upward - drag * forward,
        "y": lift * forward - drag * upward - MASS * GRAVITY,
    }
    return MASS * m.dvelocity[axis, t] == m.duration * force[axis]


m.range = pyo.Objective(expr=m.position["x", 1], sense=pyo.maximize)

pyo.TransformationFactory("procopt.multiple_shooting").apply_to(
    m, intervals=64, controls=[m.lift], control_shape="linear"
)
pyo.assert_optimal_termination(pyo.SolverFactory("procopt_ip").solve(m))
height = trajectory(m.position["y", :])([k / 1000 for k in range(1001)])
print(f"range {pyo.value(m.range):.1f} m in {m.duration.value:.1f} s, top at {height.max():.1f} m")
