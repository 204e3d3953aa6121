"""Two feeds and a harvest for a fermenter with an enzyme: Janka (2015), Appendix A."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_procopt import simulate

STATES = {  # initial value, lower and upper bound
    "product": (0, 0, 0.1),
    "first": (0.03, 0, 0.04),
    "second": (0.03, 0, 0.03),
    "enzyme": (0.01, 0, 0.1),
    "volume": (0.3, 0.3, 0.45),
    "byproduct": (0.1, 0, 0.1),
    "made": (0, 0, 0.05),
    "first used": (0.009, 0, 0.2),
    "second used": (0.009, 0, 0.025),
}
FLOWS = {"first": (15, 14, 0), "second": (1, 0.7, 0.7), "harvest": (30, 0.5, 0.5)}  # limit, start

m = pyo.ConcreteModel()
m.t = ContinuousSet(bounds=(0, 1))
m.x = pyo.Var(list(STATES), m.t, bounds=lambda m, name, t: STATES[name][1:])
m.dx = DerivativeVar(m.x, wrt=m.t)
m.flow = pyo.Var(
    list(FLOWS),
    m.t,
    bounds=lambda m, name, t: (0, FLOWS[name][0]),
    initialize=lambda m, name, t: (1 - t) * FLOWS[name][1] + t * FLOWS[name][2],
)
for name, (start, _, _) in STATES.items():
    m.x[name, 0].fix(start)


@m.Constraint(list(STATES), m.t)
def balance(m, name, t):
    product, first, second, enzyme, volume, byproduct = (m.x[s, t] for s in list(STATES)[:6])
    one, two, harvest = (m.flow[f, t] for f in FLOWS)
    making, dilution = enzyme * first * second, (one + two) / (25 * volume)
    growth = making * byproduct
    rates = {
        "product": 5e3 * making - dilution * product,
        "first": -1e5 * growth - 2e4 * making + 0.42 * one / (25 * volume) - dilution * first,
        "second": -1500 * growth - 5e4 * making + 0.333 * two / (25 * volume) - dilution * second,
        "enzyme": 2e5 * growth - dilution * enzyme,
        "volume": one + two - harvest,
        "byproduct": -5e4 * growth - dilution * byproduct,
        "made": (harvest + (one + two - harvest) / 25) * product + volume * m.dx["product", t],
        "first used": 0.0168 * one,
        "second used": 0.01332 * two,
    }
    return m.dx[name, t] == rates[name]


m.cost = pyo.Objective(expr=2 * m.x["first used", 1] * m.x["second used", 1] / m.x["made", 1])

pyo.TransformationFactory("procopt.multiple_shooting").apply_to(m, intervals=32, controls=[m.flow])
pyo.assert_optimal_termination(pyo.SolverFactory("procopt_ip").solve(m))
print(f"substrates per product: {pyo.value(m.cost):.5f}")

# One integration over the whole horizon confirms that the intervals join up.
check = simulate(m, load=False)
print(f"product made: {m.x['made', 1].value:.7f}, simulated {check[m.x['made', :]][-1]:.7f}")
