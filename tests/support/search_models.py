"""Models with several optima. Their rules are lambdas, which plain pickle refuses."""

import pyomo.environ as pyo

#: The cost of crude B, the demand for product X, and the global optimum (Haverly 1978).
HAVERLY = {1: (16, 100, 400), 2: (16, 600, 600), 3: (13, 100, 750)}


def camel():
    """Six minima; the least is -1.0316285, at +-(0.0898, -0.7127)."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-3, 3), initialize=1.7), pyo.Var(bounds=(-2, 2), initialize=0.6)
    m.weight = pyo.Param(initialize=1, mutable=True)
    m.height = pyo.Objective(
        rule=lambda m: (
            (4 - 2.1 * m.x**2 + m.x**4 / 3) * m.x**2
            + m.weight * m.x * m.y
            + (4 * m.y**2 - 4) * m.y**2
        )
    )
    return m


def haverly(case):
    cost, demand, _ = HAVERLY[case]
    m = pyo.ConcreteModel()
    m.f = pyo.Var(["a", "b", "px", "py", "cx", "cy"], bounds=(0, 800), initialize=0)
    m.sulphur = pyo.Var(bounds=(1, 3), initialize=2)
    a, b, px, py, cx, cy = m.f.values()
    m.flow = pyo.Constraint(rule=lambda m: a + b == px + py)
    m.pool = pyo.Constraint(rule=lambda m: 3 * a + b == m.sulphur * (px + py))
    m.grade_x = pyo.Constraint(rule=lambda m: m.sulphur * px + 2 * cx <= 2.5 * (px + cx))
    m.grade_y = pyo.Constraint(rule=lambda m: m.sulphur * py + 2 * cy <= 1.5 * (py + cy))
    m.demand_x, m.demand_y = (
        pyo.Constraint(expr=px + cx <= demand),
        pyo.Constraint(expr=py + cy <= 200),
    )
    sales = 9 * (px + cx) + 15 * (py + cy)
    m.profit = pyo.Objective(expr=sales - 6 * a - cost * b - 10 * (cx + cy), sense=pyo.maximize)
    return m


def ridge():
    """The state must stay near the design, so cold starts beyond 1.5 are undefined. The optima
    lie near the multiples of 2, and the best near 8."""
    m = pyo.ConcreteModel()
    m.design, m.state = pyo.Var(bounds=(-0.5, 9), initialize=0), pyo.Var(initialize=0)
    m.balance = pyo.Constraint(rule=lambda m: pyo.log((1.5 + m.state - m.design) / 1.5) == 0)
    m.limit = pyo.Constraint(rule=lambda m: m.state <= 8.2)
    m.cost = pyo.Objective(rule=lambda m: -pyo.cos(3.14159265 * m.state) - 0.01 * m.design)
    return m
