"""The cheapest jacketed stirred tank that converts at least 80 % of its feed (de Prada).

The slides give one rate constant and no activation energy, so the rate does not depend on the
temperature here. The conversion then needs 22.66 m3, a little more than the slides' tank of 3.03 by
3.03 m, and any temperature at which the jacket can remove the heat is as good as another.
"""

import math

import pyomo.environ as pyo

import pyomo_procopt  # noqa: F401  (registers the solvers)

FEED, FEED_CONCENTRATION, INLET = 2.832, 15, 21.11  # m3/h, kmol/m3, C (of the coolant too)
RATE, HEAT, U = 0.5, 69710.5, 6129  # 1/h, kJ/kmol, kJ/(h m2 K)
LIQUID, COOLANT = 800.8 * 0.968, 1041.1 * 1.291  # kJ/(m3 K)


def build():
    m = pyo.ConcreteModel()
    m.D = pyo.Var(bounds=(0.5, 10), initialize=3)  # m
    m.L = pyo.Var(bounds=(0.5, 30), initialize=6)
    m.conversion = pyo.Var(bounds=(0.8, 0.95), initialize=0.9)
    m.T = pyo.Var(bounds=(INLET, 65), initialize=60)
    m.T_jacket = pyo.Var(bounds=(INLET, 65), initialize=45)
    m.coolant = pyo.Var(bounds=(0, 90), initialize=50)  # m3/h

    reacted = math.pi / 4 * m.D**2 * m.L * RATE * FEED_CONCENTRATION * (1 - m.conversion)
    removed = U * math.pi * m.D * m.L * (m.T - m.T_jacket)
    m.mass = pyo.Constraint(expr=FEED * FEED_CONCENTRATION * m.conversion == reacted)
    m.energy = pyo.Constraint(expr=HEAT * reacted == FEED * LIQUID * (m.T - INLET) + removed)
    m.jacket = pyo.Constraint(expr=removed == m.coolant * COOLANT * (m.T_jacket - INLET))
    m.shape = pyo.Constraint(expr=(1, m.L / m.D, 3))
    m.driving_force = pyo.Constraint(expr=(10, m.T - m.T_jacket, 30))
    m.cost = pyo.Objective(expr=575.7 * m.D**1.066 * m.L**0.802)
    return m


if __name__ == "__main__":
    m = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("procopt_grg").solve(m))
    print(f"{m.D.value:.3f} by {m.L.value:.3f} m, for {pyo.value(m.cost):.2f} euros")
    print(f"{m.T.value:.1f} C, with {m.coolant.value:.1f} m3/h of coolant")
