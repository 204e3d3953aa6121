"""Two alternators that burn oil and gas make 50 MW from the least oil (de Prada).

The constant in the limit on gas is 1.57 + 0.73 = 2.30, where the slides have 1.8.
"""

import pyomo.environ as pyo

import pyomo_procopt  # noqa: F401  (registers the solvers)

#: kg/min of a fuel, as a + b P + c P^2 for the P MW that an alternator makes from it
CURVES = {
    (1, "oil"): (1.46, 0.15, 0.0014),
    (1, "gas"): (1.57, 0.16, 0.0013),
    (2, "oil"): (0.80, 0.20, 0.0009),
    (2, "gas"): (0.73, 0.23, 0.0008),
}
RANGES = {1: (18, 30), 2: (14, 25)}  # MW


def build():
    m = pyo.ConcreteModel()
    m.power = pyo.Var(list(CURVES), bounds=(0, None), initialize=10)

    @m.Expression(list(CURVES))
    def fuel(m, unit, kind):
        a, b, c = CURVES[unit, kind]
        return a + b * m.power[unit, kind] + c * m.power[unit, kind] ** 2

    @m.Constraint(list(RANGES))
    def working_range(m, unit):
        return RANGES[unit][0], sum(m.power[unit, :]), RANGES[unit][1]

    m.demand = pyo.Constraint(expr=sum(m.power.values()) >= 50)
    m.gas = pyo.Constraint(expr=sum(m.fuel[:, "gas"]) <= 10)
    m.oil = pyo.Objective(expr=sum(m.fuel[:, "oil"]))
    return m


if __name__ == "__main__":
    m = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("procopt_cutting_plane").solve(m))
    for (unit, kind), power in m.power.items():
        print(f"alternator {unit}: {power.value:.2f} MW from {kind}")
    print(f"{pyo.value(m.oil):.5f} kg/min of oil")
