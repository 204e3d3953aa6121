"""The cheapest petrol with an octane number of 95 (de Prada).

Octane numbers do not blend linearly, but a blending index of them does. The slides give no numbers,
so the stocks and the index here are made up.
"""

import pyomo.environ as pyo

import pyomo_procopt  # noqa: F401  (registers the solvers)

#: Price per m3, octane number, and m3 on hand
STOCKS = {
    "naphtha": (410, 70, 400),
    "cracked": (520, 92, 450),
    "alkylate": (640, 96, 300),
    "reformate": (610, 101, 500),
}
BATCH, LEAST_OCTANE = 1000, 95
SPREAD = 40  # the index is exp(octane / SPREAD)


def build():
    m = pyo.ConcreteModel()
    m.volume = pyo.Var(list(STOCKS), bounds=lambda _, s: (0, STOCKS[s][2]), initialize=250)
    index = sum(v * pyo.exp(STOCKS[s][1] / SPREAD) for s, v in m.volume.items()) / BATCH
    m.octane = pyo.Expression(expr=SPREAD * pyo.log(index))
    m.batch = pyo.Constraint(expr=sum(m.volume.values()) == BATCH)
    m.quality = pyo.Constraint(expr=m.octane >= LEAST_OCTANE)
    m.cost = pyo.Objective(expr=sum(STOCKS[s][0] * v for s, v in m.volume.items()))
    return m


if __name__ == "__main__":
    m = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("procopt_slp").solve(m))
    for stock, volume in m.volume.items():
        print(f"{stock}: {volume.value:.1f} m3")
    print(f"octane number {pyo.value(m.octane):.2f}, cost {pyo.value(m.cost):.0f}")
