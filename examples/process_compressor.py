"""The pressures between three stages that take a gas from 1 to 64 bar with least work (de Prada).

The gas is cooled to its inlet temperature after each stage. Apart from constants, the work of an
adiabatic stage is its pressure ratio to the power (gamma - 1) / gamma.
"""

import pyomo.environ as pyo

import pyomo_procopt  # noqa: F401  (registers the solvers)

GAMMA = 4 / 3


def build():
    m = pyo.ConcreteModel()
    m.P = pyo.Var(range(4), bounds=(1, 64), initialize={0: 1, 1: 20, 2: 40, 3: 64})
    m.P[0].fix()
    m.P[3].fix()
    m.rising = pyo.Constraint(expr=m.P[1] <= m.P[2])
    m.work = pyo.Objective(expr=sum((m.P[k + 1] / m.P[k]) ** (1 - 1 / GAMMA) for k in range(3)))
    return m


if __name__ == "__main__":
    m = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("procopt_grg").solve(m))
    print(f"{m.P[1].value:.3f} and {m.P[2].value:.3f} bar; work {pyo.value(m.work):.7f}")
