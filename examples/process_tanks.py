"""Three round tanks inside the shortest rectangular wall (de Prada).

Each tank is kept inside each wall, which needs no absolute values. The problem is not convex, and
other starts lead to mirror images or to longer walls.
"""

from itertools import combinations

import pyomo.environ as pyo

import pyomo_procopt  # noqa: F401  (registers the solvers)

RADIUS = {1: 5, 2: 15, 3: 10}  # m
CLEAR = {k: (radius, None) for k, radius in RADIUS.items()}  # of the south and west walls


def build():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(list(RADIUS), bounds=CLEAR, initialize={1: 50, 2: 15, 3: 45})
    m.y = pyo.Var(list(RADIUS), bounds=CLEAR, initialize={1: 30, 2: 20, 3: 10})
    m.length, m.width = pyo.Var(initialize=60), pyo.Var(initialize=40)

    @m.Constraint(list(combinations(RADIUS, 2)))
    def apart(m, i, j):
        return (m.x[i] - m.x[j]) ** 2 + (m.y[i] - m.y[j]) ** 2 >= (RADIUS[i] + RADIUS[j]) ** 2

    m.east = pyo.Constraint(list(RADIUS), rule=lambda m, k: m.x[k] + RADIUS[k] <= m.length)
    m.north = pyo.Constraint(list(RADIUS), rule=lambda m, k: m.y[k] + RADIUS[k] <= m.width)
    m.wall = pyo.Objective(expr=2 * (m.length + m.width))
    return m


if __name__ == "__main__":
    m = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("procopt_slp").solve(m))
    for k in RADIUS:
        print(f"tank {k} at ({m.x[k].value:.2f}, {m.y[k].value:.2f})")
    print(f"{pyo.value(m.wall):.3f} m of wall round {m.length.value:.2f} by {m.width.value:.2f} m")
