"""Small dynamic models with known answers, shared by the tests of pyomo.dae support."""

import io
import math

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_procopt  # noqa: F401 - registers the solver and the transformation

RADAU, LEGENDRE = SCHEMES = ["LAGRANGE-RADAU", "LAGRANGE-LEGENDRE"]

#: The least time in which ``car`` covers its distance: full throttle, then full brake.
BRAKING = math.sqrt(3)
CAR_TIME = math.sqrt(2 + 2 / BRAKING)


def collocate(m, **options):
    pyo.TransformationFactory("procopt.collocation").apply_to(m, **options)
    return m


def solve(m, tol=1e-10):
    pyo.assert_optimal_termination(pyo.SolverFactory("procopt_ip").solve(m, options={"tol": tol}))
    return m


def listing(m):
    """All that can be seen of a model."""
    text = io.StringIO()
    m.pprint(text)
    sets = m.component_objects(ContinuousSet)
    meshes = [(s.get_finite_elements(), sorted(s.get_discretization_info())) for s in sets]
    return text.getvalue(), meshes, hasattr(m, "_pyomo_dae_reclassified_derivativevars")


def horizon(end=1, inner=()):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, end), initialize=inner)
    return m


def ode(m, slope, start=1):
    """Add the state ``m.x`` with ``dx/dt = slope(m, t)``."""
    m.x = pyo.Var(m.t, initialize=start)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == slope(m, t))
    m.x[m.t.first()].fix(start)
    return m


def decay(end=1, inner=()):
    return ode(horizon(end, inner), lambda m, t: -m.x[t])


def steered(end=1, inner=()):
    """``dx/dt = u`` from 0."""
    m = horizon(end, inner)
    m.u = pyo.Var(m.t, initialize=0)
    return ode(m, lambda m, t: m.u[t], start=0)


def car():
    """From rest to rest over a unit distance in least time: a bang-bang problem."""
    m = horizon()
    m.tf = pyo.Var(bounds=(0.1, None), initialize=2)
    m.u = pyo.Var(m.t, bounds=(-BRAKING, 1), initialize=0)
    m.v = pyo.Var(m.t, initialize=0.3)
    m.dv = DerivativeVar(m.v)
    ode(m, lambda m, t: m.tf * m.v[t], start=0)
    m.push = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == m.tf * m.u[t])
    m.v[0].fix(0)
    m.x[1].fix(1)
    m.v[1].fix(0)
    m.cost = pyo.Objective(expr=m.tf)
    return m
