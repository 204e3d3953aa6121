"""One black-box simulator, optimised sequentially and simultaneously (Hokenmaier 2013, 4.1).

The plant is the Williams-Otto reactor, with A + B -> C, B + C -> P + E and C + P -> G. We choose
the feed of B and the temperature for the most profit, with at most 8 % of the waste G.
"""

from functools import cache, partial

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import fsolve

import pyomo_procopt  # noqa: F401

SPECIES = "ABCEPG"
FEED_OF_A, HOLDUP = 1.8275, 2105.0  # kg/s, kg
TOLERANCE = 1e-6


class Simulator:
    """It gives no derivatives, and starts each simulation from the last one."""

    def __init__(self):
        self.evaluations, self.last = 0, np.full(len(SPECIES), 1 / 6)

    def balances(self, fractions, feed_of_b, temperature):
        self.evaluations += 1
        a, b, c, _, p, _ = fractions
        k = [1.6599e6, 7.2117e8, 2.6745e12] * np.exp(
            -np.divide([6666.7, 8333.3, 11111], temperature)
        )
        r1, r2, r3 = HOLDUP * k * [a * b, b * c, c * p]
        made = [
            FEED_OF_A - r1,
            feed_of_b - r1 - r2,
            2 * r1 - 2 * r2 - r3,
            2 * r2,
            r2 - r3 / 2,
            1.5 * r3,
        ]
        return made - (FEED_OF_A + feed_of_b) * np.array(fractions)

    def simulate(self, *decisions):
        self.last, _, code, message = fsolve(
            self.balances, self.last, decisions, xtol=TOLERANCE, full_output=True
        )
        if code != 1:
            raise ValueError(message)  # the solver then takes a shorter step
        return self.last


def economics():
    m = pyo.ConcreteModel()
    m.feed_of_b = pyo.Var(bounds=(2, 10), initialize=4)
    m.temperature = pyo.Var(bounds=(330, 380), initialize=350)
    m.fraction = pyo.Var(list(SPECIES), bounds=(0, 1), initialize=1 / 6)
    m.fraction["G"].setub(0.08)
    sales = (FEED_OF_A + m.feed_of_b) * (1143.38 * m.fraction["P"] + 25.92 * m.fraction["E"])
    m.profit = pyo.Objective(
        expr=sales - 76.23 * FEED_OF_A - 114.34 * m.feed_of_b, sense="maximize"
    )
    m.plant = pyo.ConstraintList()
    return m


def outputs(m, function):
    """An ExternalFunction for each species. They share each run of the simulator."""
    run = cache(function)
    for k, species in enumerate(SPECIES):
        output = pyo.ExternalFunction(partial(lambda k, *inputs: run(*inputs)[k], k))
        m.add_component(f"output_{species}", output)
        yield species, output


def sequential(m, simulator):
    """Every evaluation is a converged simulation, whose tolerance is noise to the optimiser."""
    for species, result in outputs(m, simulator.simulate):
        m.plant.add(m.fraction[species] == result(m.feed_of_b, m.temperature))
    return {"noise_level": TOLERANCE}


def simultaneous(m, simulator):
    """The optimiser sees the balances, and satisfies them only at the end."""
    for _, balance in outputs(m, lambda *inputs: simulator.balances(inputs[:-2], *inputs[-2:])):
        m.plant.add(balance(*m.fraction.values(), m.feed_of_b, m.temperature) == 0)
    return {}


profits = []
print("approach        profit  feed of B  temperature  iterations  evaluations of the balances")
for approach in (sequential, simultaneous):
    m, simulator = economics(), Simulator()
    results = pyo.SolverFactory("procopt_ip").solve(m, options=approach(m, simulator))
    pyo.assert_optimal_termination(results)
    profits.append(pyo.value(m.profit))
    print(
        f"{approach.__name__:13} {profits[-1]:8.3f} {m.feed_of_b.value:10.4f} "
        f"{m.temperature.value:12.3f} {results.solver.iterations:11} {simulator.evaluations:12}"
    )
assert abs(profits[0] / profits[1] - 1) < 1e-4
