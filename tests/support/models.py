"""Small models with known solutions."""

import pyomo.environ as pyo

from support.optimality import with_multipliers


def disc(sense=pyo.minimize):
    """The point of a disc nearest to (6, 8): (3, 4), at a squared distance of 25."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-20, 20), initialize=1)
    m.y = pyo.Var(bounds=(-20, 20), initialize=-1)
    m.radius = pyo.Param(initialize=5, mutable=True)
    m.rim = pyo.Constraint(expr=m.x**2 + m.y**2 <= m.radius**2)
    m.distance = pyo.Objective(expr=int(sense) * ((m.x - 6) ** 2 + (m.y - 8) ** 2), sense=sense)
    return with_multipliers(m)


def steep_bowl():
    """Convex, with its least value, 2, at (1, -2); it takes many steps of any method."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-30, 30), initialize=9)
    m.y = pyo.Var(bounds=(-30, 30), initialize=4)
    m.height = pyo.Objective(expr=pyo.cosh(m.x - 1) + pyo.cosh(m.x + 2 * m.y + 3))
    return m


def program(start, objective, constraints=lambda *x: (), bounds=None):
    """A model from functions of the variables `x[0]`, `x[1]`, and so on."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(
        range(len(start)),
        initialize=dict(enumerate(start)),
        bounds=lambda _, k: bounds[k] if bounds else (None, None),
    )
    if objective is not None:
        m.objective = pyo.Objective(expr=objective(*m.x.values()))
    m.rows = pyo.ConstraintList()
    for relation in constraints(*m.x.values()):
        m.rows.add(relation)
    return with_multipliers(m)


def point(m):
    return [variable.value for variable in m.component_data_objects(pyo.Var)]
