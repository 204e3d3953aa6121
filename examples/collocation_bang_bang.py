"""Three meshes for a car that must cover a distance in least time: uniform, refined and free.

The car accelerates fully and then brakes fully. A mesh is accurate once it has a boundary at the
switch.
"""

import math

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_procopt import refine_mesh

BRAKING = math.sqrt(3)
LEAST_TIME = math.sqrt(2 + 2 / BRAKING)


def car():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.duration = pyo.Var(bounds=(0.1, None), initialize=2)
    m.position, m.speed = pyo.Var(m.t, initialize=0), pyo.Var(m.t, initialize=0.3)
    m.throttle = pyo.Var(m.t, bounds=(-BRAKING, 1), initialize=0)
    m.dposition, m.dspeed = DerivativeVar(m.position), DerivativeVar(m.speed)
    m.move = pyo.Constraint(m.t, rule=lambda m, t: m.dposition[t] == m.duration * m.speed[t])
    m.push = pyo.Constraint(m.t, rule=lambda m, t: m.dspeed[t] == m.duration * m.throttle[t])
    for end in (0, 1):
        m.position[end].fix(end)
        m.speed[end].fix(0)
    m.cost = pyo.Objective(expr=m.duration)
    return m


def collocated(**options):
    m = car()
    pyo.TransformationFactory("procopt.collocation").apply_to(m, controls=[m.throttle], **options)
    results = pyo.SolverFactory("procopt_ip").solve(m, options={"tol": 1e-12})
    pyo.assert_optimal_termination(results)
    return m


def refined(tol):
    m = car()
    outcome = refine_mesh(m, tol=tol, controls=[m.throttle])
    assert outcome.converged, outcome.message
    return m


def error(m):
    return abs(m.duration.value / LEAST_TIME - 1)


if __name__ == "__main__":
    meshes = {
        "uniform": collocated(nfe=100),
        "refined": refined(1e-3),
        "free lengths": collocated(nfe=4, free_lengths=True),
    }
    for name, model in meshes.items():
        print(f"{name:13} {model.nvariables():5} variables, relative error {error(model):.1e}")
