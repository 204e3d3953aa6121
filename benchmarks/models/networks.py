"""Flows on graphs: irregular sparsity, and sums whose length depends on the node."""

import math
import random
from collections import defaultdict

import pyomo.environ as pyo


def _meshed_graph(nodes, rng, reach, loops):
    """A random tree in which each node joins one of the `reach` before it, plus some loops."""
    edges = {(rng.randrange(max(0, n - reach), n), n) for n in range(1, nodes)}
    while len(edges) < nodes - 1 + loops:
        start = rng.randrange(nodes - 1)
        edges.add((start, rng.randrange(start + 1, min(nodes, start + reach + 1))))
    return sorted(edges)


def _incident(edges):
    leaving, entering = defaultdict(list), defaultdict(list)
    for edge in edges:
        leaving[edge[0]].append(edge)
        entering[edge[1]].append(edge)
    return leaving, entering


def water_network(junctions=2500):
    """Pump heads of least power in a looped network with Hazen-Williams friction."""
    rng = random.Random(1)
    pipes = _meshed_graph(junctions, rng, reach=40, loops=junctions // 2)
    leaving, entering = _incident(pipes)
    m = pyo.ConcreteModel()
    m.junctions = pyo.RangeSet(0, junctions - 1)
    m.pipes = pyo.Set(initialize=pipes, dimen=2)
    m.pumps = pyo.Set(initialize=range(0, junctions, 50))
    m.demand = pyo.Param(m.junctions, initialize=lambda m, j: rng.uniform(0.2, 1), mutable=True)
    m.ground = pyo.Param(m.junctions, initialize=lambda m, j: 8 * math.sin(j / 90) + rng.random())
    m.resistance = pyo.Param(m.pipes, initialize=lambda m, i, j: rng.uniform(0.02, 0.2))
    m.tariff = pyo.Param(m.pumps, initialize=lambda m, j: rng.uniform(0.8, 1.2))
    m.flow = pyo.Var(m.pipes, bounds=(-40, 40), initialize=1)
    m.head = pyo.Var(m.junctions, bounds=lambda m, j: (m.ground[j] + 20, 120), initialize=50)
    m.supply = pyo.Var(m.pumps, bounds=(0, 60), initialize=20)

    @m.Constraint(m.junctions)
    def continuity(m, j):
        net = sum(m.flow[p] for p in entering[j]) - sum(m.flow[p] for p in leaving[j])
        return net + (m.supply[j] if j in m.pumps else 0) == m.demand[j]

    @m.Constraint(m.pipes)
    def friction(m, i, j):
        q = m.flow[i, j]
        return m.head[i] - m.head[j] == m.resistance[i, j] * q * (q**2 + 0.01) ** 0.426

    m.power = pyo.Objective(
        expr=sum(
            m.tariff[j] * m.supply[j] * (0.01 * (m.head[j] - m.ground[j]) + 0.005 * m.supply[j])
            for j in m.pumps
        )
    )
    return m


def power_flow(buses=600):
    """AC optimal power flow in polar form on a synthetic grid, with thermal limits."""
    rng = random.Random(2)
    lines = _meshed_graph(buses, rng, reach=25, loops=buses // 2)
    admittance = {}
    for i, j in lines:
        reactance = rng.uniform(0.02, 0.1)
        admittance[i, j] = admittance[j, i] = 1 / complex(
            rng.uniform(0.1, 0.3) * reactance, reactance
        )
    leaving, _ = _incident(admittance)
    m = pyo.ConcreteModel()
    m.buses = pyo.RangeSet(0, buses - 1)
    m.ends = pyo.Set(initialize=list(admittance), dimen=2)
    m.generators = pyo.Set(initialize=range(0, buses, 5))
    m.demand = pyo.Param(m.buses, initialize=lambda m, b: rng.uniform(0.05, 0.45), mutable=True)
    m.v = pyo.Var(m.buses, bounds=(0.94, 1.06), initialize=1)
    m.angle = pyo.Var(m.buses, initialize=0)
    m.angle[0].fix(0)
    m.pg = pyo.Var(m.generators, bounds=(0, 3), initialize=1)
    m.qg = pyo.Var(m.generators, bounds=(-1.5, 1.5), initialize=0)
    m.p = pyo.Var(m.ends, initialize=0)
    m.q = pyo.Var(m.ends, initialize=0)
    m.flows, m.balances = pyo.ConstraintList(), pyo.ConstraintList()
    for (i, j), y in admittance.items():
        cos = m.v[i] * m.v[j] * pyo.cos(m.angle[i] - m.angle[j])
        sin = m.v[i] * m.v[j] * pyo.sin(m.angle[i] - m.angle[j])
        m.flows.add(m.p[i, j] == y.real * (m.v[i] ** 2 - cos) - y.imag * sin)
        m.flows.add(m.q[i, j] == -y.imag * (m.v[i] ** 2 - cos) - y.real * sin)
    for b in m.buses:
        pg, qg = (m.pg[b], m.qg[b]) if b in m.generators else (0, 0)
        m.balances.add(pg - m.demand[b] == sum(m.p[end] for end in leaving[b]))
        m.balances.add(qg - 0.3 * m.demand[b] == sum(m.q[end] for end in leaving[b]))
    m.thermal = pyo.Constraint(m.ends, rule=lambda m, i, j: m.p[i, j] ** 2 + m.q[i, j] ** 2 <= 2)
    m.stability = pyo.Constraint(lines, rule=lambda m, i, j: (-0.3, m.angle[i] - m.angle[j], 0.3))
    m.cost = pyo.Objective(
        expr=sum(rng.uniform(1, 4) * pg**2 + rng.uniform(10, 30) * pg for pg in m.pg.values())
    )
    return m
