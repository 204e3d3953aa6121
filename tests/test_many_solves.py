"""Many small solves in one process, and in two threads."""

import gc
import sys
from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo
import pytest
from pyomo.util.subsystems import create_subsystem_block

from pyomo_procopt.plugins.registry import METHODS

MAIN = [name for name in ("procopt_ip", "procopt_sqp", "procopt_rsqp") if name in METHODS]
SHARED = pyo.ConcreteModel()  # Pyomo itself keeps an entry for every ExternalFunction ever made
SHARED.box = pyo.ExternalFunction(lambda x: (x - 0.3) ** 2)


def mixture(k):
    """Each k has its own numbers, and there are twelve structures."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2 + k % 4), bounds=(1e-3, 9), initialize=0.5)
    m.total = pyo.Constraint(expr=sum(m.x.values()) == 2 + k / 1e4)
    m.ratio = pyo.Constraint(expr=m.x[0] * m.x[1] ** 2 == 0.1 + k / 1e6)
    if k % 3 == 1:
        m.energy = pyo.Objective(expr=sum(x * (i + pyo.log(x)) for i, x in m.x.items()))
    if k % 3 == 2:
        m.energy = pyo.Objective(expr=sum(SHARED.box(x) for x in m.x.values()))
    return m


def solve(name, model):
    stop = pyo.SolverFactory(name).solve(model).solver
    assert stop.termination_condition == pyo.TerminationCondition.optimal, stop.message
    return stop.iterations


def solves(name, lasting, numbers):
    """In turn a new model, the same model again, and a temporary block of it."""
    for k in numbers:
        lasting.total.set_value(sum(lasting.x.values()) == 2 + k / 1e4)
        if k % 5 == 0:
            solve(name, create_subsystem_block([lasting.total, lasting.ratio]))
        else:
            solve(name, lasting if k % 5 == 1 else mixture(k))


def blocks_in_use():
    sys._clear_type_cache()
    gc.collect()
    return sys.getallocatedblocks()


@pytest.mark.parametrize("name", MAIN)
def test_memory_does_not_grow(name):
    lasting = mixture(1)
    solves(name, lasting, range(60))
    before = blocks_in_use()
    solves(name, lasting, range(60, 240))
    assert blocks_in_use() - before < 180  # one object kept by each solve would exceed it


@pytest.mark.parametrize("name", MAIN)
def test_two_threads_agree_with_one(name):
    def result(m):
        return solve(name, m), [x.value for x in m.x.values()]

    serial = [result(mixture(k)) for k in range(48)]
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(2) as pool:
            assert list(pool.map(result, [mixture(k) for k in range(48)])) == serial
    finally:
        sys.setswitchinterval(interval)
    assert gc.isenabled()
