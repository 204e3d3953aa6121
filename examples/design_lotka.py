"""When to fish, so that both interaction rates come out precisely (Janka 2015, section 12.2)."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_procopt import Measurement


def lotka():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 12))
    m.alpha, m.beta = (pyo.Param(initialize=1.0, mutable=True) for _ in range(2))
    m.x, m.y = pyo.Var(m.t, initialize=0.5), pyo.Var(m.t, initialize=0.7)
    m.u = pyo.Var(m.t, bounds=(0, 1), initialize=0.3)
    m.dx, m.dy = DerivativeVar(m.x), DerivativeVar(m.y)
    m.x[0].fix()
    m.y[0].fix()

    @m.Constraint(m.t)
    def hunted(m, t):
        return m.dx[t] == m.x[t] - m.alpha * m.x[t] * m.y[t] - 0.4 * m.u[t] * m.x[t]

    @m.Constraint(m.t)
    def hunters(m, t):
        return m.dy[t] == -m.y[t] + m.beta * m.x[t] * m.y[t] - 0.2 * m.u[t] * m.y[t]

    return m


def pose(m, **options):
    pyo.TransformationFactory("procopt.oed").apply_to(
        m,
        parameters=[m.alpha, m.beta],
        controls=[m.u],
        measurements=[Measurement(m.x), Measurement(m.y)],
        **{"intervals": 64, **options},
    )


if __name__ == "__main__":
    m = lotka()
    pose(m)
    pyo.assert_optimal_termination(pyo.SolverFactory("procopt_sqp").solve(m))
    print(m.oed.summary())
