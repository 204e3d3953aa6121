"""Seven measured flows, corrected as little as possible so that they balance (de Prada).

Each relative correction is weighted by the inverse of its meter's variance.
"""

import pyomo.environ as pyo

import pyomo_procopt  # noqa: F401  (registers the solvers)

MEASURED = dict(enumerate([49.5, 81.5, 85.3, 10.1, 72.9, 25.7, 50.7], 1))
VARIANCE = dict(enumerate([1.5625, 4.5156, 4.5156, 0.0625, 3.5156, 0.3906, 0.3906], 1))
#: The streams into and out of each unit
UNITS = {"A": ([1, 4, 6], [2]), "B": ([2], [3]), "C": ([3], [4, 5]), "D": ([5], [6, 7])}


def build():
    m = pyo.ConcreteModel()
    m.flow = pyo.Var(list(MEASURED), bounds=(0, None), initialize=MEASURED)

    @m.Constraint(list(UNITS))
    def balance(m, unit):
        inlets, outlets = UNITS[unit]
        return sum(m.flow[k] for k in inlets) == sum(m.flow[k] for k in outlets)

    m.correction = pyo.Objective(
        expr=sum((m.flow[k] / MEASURED[k] - 1) ** 2 / VARIANCE[k] for k in MEASURED)
    )
    return m


if __name__ == "__main__":
    m = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("procopt_auglag").solve(m))
    for k, flow in m.flow.items():
        print(f"stream {k}: measured {MEASURED[k]}, reconciled {flow.value:.3f}")
