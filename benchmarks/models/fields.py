"""Partial differential equations: one in time, and one in three dimensions."""

import itertools
import math

import pyomo.environ as pyo
from pyomo import dae


def burgers_control(cells=60, steps=60):
    """Steer the viscous Burgers equation with a distributed force, by finite differences."""
    m = pyo.ConcreteModel()
    m.x, m.t = dae.ContinuousSet(bounds=(0, 1)), dae.ContinuousSet(bounds=(0, 1))
    m.viscosity = pyo.Param(initialize=0.02, mutable=True)
    m.y = pyo.Var(m.x, m.t, initialize=0)
    m.force = pyo.Var(m.x, m.t, bounds=(-1.5, 1.5), initialize=0)
    m.dydt = dae.DerivativeVar(m.y, wrt=m.t)
    m.dydx = dae.DerivativeVar(m.y, wrt=m.x)
    m.d2ydx2 = dae.DerivativeVar(m.y, wrt=(m.x, m.x))

    @m.Constraint(m.x, m.t)
    def momentum(m, x, t):
        if t == 0 or x in (0, 1):
            return pyo.Constraint.Skip
        transport = m.viscosity * m.d2ydx2[x, t] - m.y[x, t] * m.dydx[x, t]
        return m.dydt[x, t] == transport + m.force[x, t]

    differences = pyo.TransformationFactory("dae.finite_difference")
    differences.apply_to(m, wrt=m.x, nfe=cells, scheme="CENTRAL")
    differences.apply_to(m, wrt=m.t, nfe=steps, scheme="BACKWARD")
    wanted = {x: 1.0 if 0 < x <= 0.5 else 0.0 for x in m.x}
    for x, t in m.y:
        if t == 0 or x in (0, 1):
            m.y[x, t].fix(wanted[x])
            m.force[x, t].fix(0)
    m.cost = pyo.Objective(
        expr=sum((m.y[x, t] - wanted[x]) ** 2 + 0.05 * m.force[x, t] ** 2 for x, t in m.y) / cells
    )
    return m


def radiating_cube(points=14):
    """Heat a cube that radiates, to a wanted profile: a 3-D mesh, whose factors fill in."""
    m = pyo.ConcreteModel()
    m.axis, m.inner = pyo.RangeSet(0, points + 1), pyo.RangeSet(points)
    m.cells = m.inner * m.inner * m.inner
    m.T = pyo.Var(m.axis, m.axis, m.axis, bounds=(0.5, 1.6), initialize=1)
    m.heating = pyo.Var(m.cells, bounds=(0, 40), initialize=5)
    h = 1 / (points + 1)
    for index in itertools.product(m.axis, repeat=3):
        if index not in m.cells:
            m.T[index].fix(1)

    @m.Constraint(m.cells)
    def energy(m, i, j, k):
        T = m.T
        around = sum(T[i + d, j, k] + T[i, j + d, k] + T[i, j, k + d] for d in (-1, 1))
        source = m.heating[i, j, k] - 2 * (T[i, j, k] ** 4 - 1)
        return 6 * T[i, j, k] - around == h**2 * source

    def wanted(i, j, k):
        return 1 + 3 * i * h * j * h * math.sin(math.pi * k * h)

    m.cost = pyo.Objective(
        expr=h * sum((m.T[c] - wanted(*c)) ** 2 + 1e-4 * m.heating[c] ** 2 for c in m.cells)
    )
    return m
