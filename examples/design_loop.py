"""Design, measure, estimate and design again, with a simulation in place of the laboratory.

A reacts to B and on to C in a batch. The first guesses of the four kinetic parameters are poor.
"""

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_procopt import Measurement, estimate, simulate

TRUTH = {"p[k1]": 0.8, "p[E1]": 5500.0, "p[k2]": 0.25, "p[E2]": 8000.0}
SIGMA = 0.01


def batch(values):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 4))
    m.p = pyo.Var(["k1", "E1", "k2", "E2"], within=pyo.PositiveReals)
    for name, number in values.items():
        m.find_component(name).fix(number)
    m.a, m.b = pyo.Var(m.t, initialize=1), pyo.Var(m.t, initialize=0)
    m.T = pyo.Var(m.t, bounds=(310, 360), initialize=lambda m, t: 320 + 8 * t)
    m.da, m.db = DerivativeVar(m.a), DerivativeVar(m.b)
    m.a[0].fix()
    m.b[0].fix()

    def k(step, t):
        return m.p[f"k{step}"] * pyo.exp(m.p[f"E{step}"] * (1 / 335 - 1 / m.T[t]))

    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.da[t] == -k(1, t) * m.a[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.db[t] == -m.da[t] - k(2, t) * m.b[t])
    return m


def analysis(m):
    """One sample gives both concentrations."""
    return [Measurement([m.a, m.b], SIGMA, at=np.linspace(0.25, 4, 16), max_samples=4)]


def laboratory(settings, plan, random):
    m, times = batch(TRUTH), sorted({row["time"] for row in plan})
    run = simulate(m, controls={m.T: settings["T[:]"]}, times=times)
    return {"t": times} | {x.name: random.normal(run[x], SIGMA) for x in (m.a, m.b)}


if __name__ == "__main__":
    random, solver = np.random.default_rng(1), pyo.SolverFactory("procopt_ip")
    guess = {"p[k1]": 0.4, "p[E1]": 7000.0, "p[k2]": 0.5, "p[E2]": 6000.0}
    fit, data, conditions = None, [], []
    for number in range(1, 4):
        m = batch(guess)
        pyo.TransformationFactory("procopt.oed").apply_to(
            m, parameters=[m.p], controls=[m.T], measurements=analysis(m), intervals=4, prior=fit
        )
        pyo.assert_optimal_termination(solver.solve(m))
        m.oed.round()
        conditions.append(m.oed.settings())
        data.append(laboratory(conditions[-1], m.oed.plan(), random))

        m = batch(guess)
        fit = estimate(m, data, parameters=[m.p], measurements=analysis(m), conditions=conditions)
        guess = fit.values
        print(f"After experiment {number}, sampled at {data[-1]['t']}:\n{fit}\n")
    print("The truth:", TRUTH)
