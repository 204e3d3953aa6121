"""Chemical equilibrium of ten species of H, N and O, as the least Gibbs energy (de Prada).

The data are for 3500 K and 750 psi. The energy is in units of R T.
"""

import pyomo.environ as pyo

import pyomo_procopt  # noqa: F401  (registers the solvers)

#: The standard energy of each species, and its atoms of H, N and O
SPECIES = {
    "H": (-10.021, (1, 0, 0)),
    "H2": (-21.096, (2, 0, 0)),
    "H2O": (-37.986, (2, 0, 1)),
    "N": (-9.846, (0, 1, 0)),
    "N2": (-28.653, (0, 2, 0)),
    "NH": (-18.918, (1, 1, 0)),
    "NO": (-28.032, (0, 1, 1)),
    "O": (-14.640, (0, 0, 1)),
    "O2": (-30.594, (0, 0, 2)),
    "OH": (-26.111, (1, 0, 1)),
}
ELEMENTS = 2, 1, 1  # mol of H, N and O
PRESSURE = 750 * 0.07031  # kg/cm2


def build():
    m = pyo.ConcreteModel()
    m.moles = pyo.Var(list(SPECIES), bounds=(0.001, None), initialize=0.1)

    @m.Constraint(range(3))
    def conserved(m, k):
        return sum(atoms[k] * m.moles[s] for s, (_, atoms) in SPECIES.items()) == ELEMENTS[k]

    total = sum(m.moles.values())
    m.energy = pyo.Objective(
        expr=sum(n * (SPECIES[s][0] + pyo.log(PRESSURE * n / total)) for s, n in m.moles.items())
    )
    return m


if __name__ == "__main__":
    m = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("procopt_auglag").solve(m))
    for species, moles in m.moles.items():
        print(f"{species:4}{moles.value:.4f} mol")
    print(f"G / (R T) = {pyo.value(m.energy):.7f}")
