"""Four samples each of concentration and temperature in a stirred tank (Janka 2015, 11.1).

The design chooses the feed concentration, the jacket temperature and the sampling times, for the
frequency factor and the heat transfer coefficient. Units: mol, dm, min, K and J.
"""

import math

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_procopt import Measurement

RADIUS, HEIGHT, FLOW, HEAT_CAPACITY = 2.19, 6.6, 100, 239
TURNOVER = FLOW / (math.pi * RADIUS**2 * HEIGHT)


def cstr():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 20))
    m.k0 = pyo.Param(initialize=7.2e10, mutable=True)
    m.U = pyo.Param(initialize=549.36, mutable=True)
    m.c = pyo.Var(m.t, bounds=(0.8, 1), initialize=0.877)
    m.T = pyo.Var(m.t, bounds=(298, 333), initialize=323)
    m.feed = pyo.Var(m.t, bounds=(0.8, 1), initialize=0.9)
    m.jacket = pyo.Var(m.t, bounds=(288, 353), initialize=300)
    m.dc, m.dT = DerivativeVar(m.c), DerivativeVar(m.T)
    m.c[0].fix()
    m.T[0].fix()
    m.r = pyo.Expression(m.t, rule=lambda m, t: m.k0 * pyo.exp(-72740 / 8.314462 / m.T[t]) * m.c[t])

    @m.Constraint(m.t)
    def moles(m, t):
        return m.dc[t] == TURNOVER * (m.feed[t] - m.c[t]) - m.r[t]

    @m.Constraint(m.t)
    def heat(m, t):
        gained = 5e4 * m.r[t] + 2 / RADIUS * m.U * (m.jacket[t] - m.T[t])
        return m.dT[t] == TURNOVER * (350 - m.T[t]) + gained / HEAT_CAPACITY

    return m


def pose(m, **options):
    pyo.TransformationFactory("procopt.oed").apply_to(
        m,
        parameters=[m.k0, m.U],
        controls=[m.feed, m.jacket],
        measurements=[Measurement(m.c, max_samples=4), Measurement(m.T, max_samples=4)],
        **{"intervals": 32, "control_intervals": 64, **options},
    )


if __name__ == "__main__":
    m = cstr()
    pose(m)
    solver = pyo.SolverFactory("procopt_sqp")
    pyo.assert_optimal_termination(solver.solve(m))
    print(m.oed.round())
    pyo.assert_optimal_termination(solver.solve(m))  # the best controls for the rounded plan
    print(m.oed.summary())
    print(m.oed.plan())
