"""Nonlinear model-predictive control of an exothermic stirred reactor.

At each sampling time the controller plans the coolant temperature over a horizon, the plant runs
for one interval on the first move, and the next solve resumes from the last. The plant has a
hotter feed than the controller believes. Run it with `python examples/nmpc.py`.
"""

import time

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from scipy.integrate import solve_ivp

import pyomo_procopt  # noqa: F401  (registers the solvers)

INTERVAL, MOVES = 0.25, 20  # minutes, and intervals in the horizon
TARGET = 0.85  # kmol/m3


def rates(c, T, coolant, feed_temperature):
    reaction = 7.2e10 * pyo.exp(-8750 / T) * c
    return 1 - c - reaction, feed_temperature - T + 209 * reaction + 2.09 * (coolant - T)


m = pyo.ConcreteModel()
m.t = ContinuousSet(bounds=(0, INTERVAL * MOVES))
m.c = pyo.Var(m.t, bounds=(0, 1), initialize=0.9)
m.T = pyo.Var(m.t, bounds=(290, 335), initialize=320)
m.coolant = pyo.Var(m.t, bounds=(285, 315), initialize=300)
m.dc, m.dT = DerivativeVar(m.c), DerivativeVar(m.T)
m.c[0].fix(0.98)
m.T[0].fix(305)
m.mass = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == rates(m.c[t], m.T[t], 0, 350)[0])
m.energy = pyo.Constraint(
    m.t, rule=lambda m, t: m.dT[t] == rates(m.c[t], m.T[t], m.coolant[t], 350)[1]
)
m.tracking = Integral(
    m.t, wrt=m.t, rule=lambda m, t: 1e3 * (m.c[t] - TARGET) ** 2 + 1e-2 * (m.coolant[t] - 301) ** 2
)
m.cost = pyo.Objective(rule=lambda m: m.tracking)
pyo.TransformationFactory("procopt.collocation").apply_to(m, nfe=MOVES, ncp=3, controls=[m.coolant])

solver = pyo.SolverFactory("procopt_sqp")
state = m.c[0].value, m.T[0].value
print("  min       c       T  coolant  iterations      ms")
for step in range(20):
    m.c[0].fix(state[0])
    m.T[0].fix(state[1])
    began = time.perf_counter()
    results = solver.solve(m, warmstart=True)
    milliseconds = 1e3 * (time.perf_counter() - began)
    pyo.assert_optimal_termination(results)
    move = m.coolant[INTERVAL].value
    print(
        f"{step * INTERVAL:5.2f}  {state[0]:6.4f}  {state[1]:6.2f}  {move:7.2f}"
        f"  {results.solver.iterations:10d}  {milliseconds:6.1f}"
    )
    plant = solve_ivp(
        lambda t, x, u: rates(*x, u, 351), (0, INTERVAL), state, args=[move], rtol=1e-8
    )
    state = tuple(plant.y[:, -1])
