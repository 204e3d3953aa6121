"""Six kinetic parameters of the urethane reaction (Janka 2015, section 11.2).

Isocyanate A and butanol B give urethane C, allophanate D and isocyanurate E in a solvent L. The
design chooses the charge, two feeds, the heating, and one of three analyses at each of 17 times.
The thesis leaves out the feed amounts (1 mol here), the reference temperature of the equilibrium
(363.16 K), the range of the temperature (293.15 to 473.15 K) and the errors (1 percentage point).
"""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_procopt import Measurement

MOLAR_MASS = {"A": 0.11911, "B": 0.07412, "C": 0.19323, "D": 0.31234, "E": 0.35733, "L": 0.07806}
DENSITY = {"A": 1095, "B": 809, "C": 1415, "D": 1528, "E": 1451, "L": 1101}
GUESS = {"k1": 5e-4, "E1": 35240, "k2": 8e-8, "E2": 85000, "k4": 1e-8, "E4": 35000}


def urethane():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 80))
    m.p = pyo.Param(list(GUESS), initialize=GUESS, mutable=True)
    m.charge = pyo.Var(["A", "B", "L"], bounds=(0, 1), initialize={"A": 0.1, "B": 0, "L": 0.2})
    m.charge["A"].setlb(0.1)
    m.made = pyo.Var(["C", "D", "E"], m.t, initialize=0)
    m.fed = pyo.Var([1, 2], m.t, bounds=(0, 1), initialize=0)
    m.T = pyo.Var(m.t, bounds=(293.15, 473.15), initialize=293.15)
    m.feed = pyo.Var([1, 2], m.t, bounds=(0, 0.0125), initialize=0.0125)
    m.heating = pyo.Var(m.t, bounds=(-40, 40), initialize=2)
    m.dmade, m.dfed, m.dT = DerivativeVar(m.made), DerivativeVar(m.fed), DerivativeVar(m.T)
    m.made[:, 0].fix(0)
    m.fed[:, 0].fix(0)
    m.T[0].fix(293.15)

    @m.Expression(list(MOLAR_MASS), m.t)
    def n(m, s, t):
        c, d, e = (m.made[product, t] for product in "CDE")
        if s == "A":
            return m.charge["A"] + m.fed[1, t] - c - 2 * d - 3 * e
        if s == "B":
            return m.charge["B"] + m.fed[2, t] - c - d
        return m.charge["L"] + m.fed[1, t] + m.fed[2, t] if s == "L" else m.made[s, t]

    @m.Expression(m.t)
    def volume(m, t):
        return sum(m.n[s, t] * (MOLAR_MASS[s] / DENSITY[s]) for s in DENSITY)

    @m.Expression([1, 2, 3, 4], m.t)
    def rate(m, r, t):
        a, b, c, d = (m.n[s, t] / m.volume[t] for s in "ABCD")
        coldness, own = (1 / m.T[t] - 1 / 363.16) / 8.314, 2 if r == 3 else r
        k = m.p[f"k{own}"] * pyo.exp(-m.p[f"E{own}"] * coldness)
        equilibrium = 0.17 * pyo.exp(17031 * coldness)
        return m.volume[t] * k * {1: a * b, 2: a * c, 3: d / equilibrium, 4: a * a}[r]

    @m.Constraint(["C", "D", "E"], m.t)
    def balance(m, s, t):
        r1, r2, r3, r4 = (m.rate[r, t] for r in (1, 2, 3, 4))
        return m.dmade[s, t] == {"C": r1 - r2 + r3, "D": r2 - r3, "E": r4}[s]

    @m.Expression(["A", "C", "D", "E"], m.t)
    def percent(m, s, t):
        mass = sum(m.n[other, t] * MOLAR_MASS[other] for other in MOLAR_MASS)
        return 100 * MOLAR_MASS[s] * m.n[s, t] / mass

    m.feeding = pyo.Constraint([1, 2], m.t, rule=lambda m, k, t: m.dfed[k, t] == m.feed[k, t])
    m.warming = pyo.Constraint(m.t, rule=lambda m, t: m.dT[t] == m.heating[t])
    mass = {s: m.charge[s] * MOLAR_MASS[s] for s in m.charge}
    m.dilution = pyo.Constraint(expr=mass["A"] + mass["B"] <= 0.8 * sum(mass.values()))
    m.vessel = pyo.Constraint(expr=sum(1000 * mass[s] / DENSITY[s] for s in mass) <= 0.75)
    return m


def pose(m, **options):
    pyo.TransformationFactory("procopt.oed").apply_to(
        m,
        parameters=[m.p],
        controls=[m.feed, m.heating, m.charge],
        measurements=[
            Measurement(m.percent["A", :], weight=0.33),
            Measurement([m.percent["C", :], m.percent["D", :]], weight=0.33),
            Measurement(m.percent["E", :], weight=0.33),
        ],
        max_per_time=1,
        **{"intervals": 16, **options},
    )


if __name__ == "__main__":
    m = urethane()
    pose(m)
    pyo.assert_optimal_termination(pyo.SolverFactory("procopt_ip").solve(m))
    print(m.oed.round())
    print(m.oed.summary())
    print({s: round(m.charge[s].value, 4) for s in m.charge})
    print(m.oed.plan())
