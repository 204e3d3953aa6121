"""The least surface of three heat exchangers that warm a stream from 35 to 260 C (de Prada).

Each hot stream is taken to have the heat capacity flow of the cold one. The temperature difference
is then the same all along a counter-current exchanger, and needs no logarithmic mean.
"""

import pyomo.environ as pyo

import pyomo_procopt  # noqa: F401  (registers the solvers)

CAPACITY = 58.15  # kW/K, or 50,000 kcal/(h K)
HOT_INLET = {1: 150, 2: 200, 3: 300}  # C
U = {1: 0.681, 2: 0.454, 3: 0.227}  # kW/(m2 K)


def build():
    m = pyo.ConcreteModel()
    m.T = pyo.Var(range(4), bounds=(35, 260), initialize={0: 35, 1: 100, 2: 150, 3: 260})
    m.T[0].fix()
    m.T[3].fix()
    m.area = pyo.Var(list(U), bounds=(0, None), initialize=100)

    @m.Constraint(list(U))
    def duty(m, k):
        return CAPACITY * (m.T[k] - m.T[k - 1]) == U[k] * m.area[k] * (HOT_INLET[k] - m.T[k])

    m.approach = pyo.Constraint([1, 2], rule=lambda m, k: m.T[k] <= HOT_INLET[k] - 5)
    m.surface = pyo.Objective(expr=sum(m.area.values()))
    return m


if __name__ == "__main__":
    m = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("procopt_grg").solve(m))
    for k in U:
        print(f"exchanger {k}: {m.area[k].value:.1f} m2, outlet at {m.T[k].value:.1f} C")
    print(f"in all {pyo.value(m.surface):.2f} m2")
