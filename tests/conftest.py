"""The fixtures of the contract suite, which runs on every registered method.

A case that not every method can meet is marked `@pytest.mark.kind(...)`, and
`support/exemptions.py` says which method is excused from which kind.
"""

import pyomo.environ as pyo
import pytest
from support.exemptions import EXEMPTIONS, KINDS

from pyomo_procopt.plugins.registry import METHODS


def pytest_configure(config):
    config.addinivalue_line("markers", f"kind(*names): what a case needs, of {', '.join(KINDS)}")


@pytest.fixture(params=list(METHODS))
def method(request):
    """The name of each registered method in turn."""
    for kind in (name for mark in request.node.iter_markers("kind") for name in mark.args):
        assert kind in KINDS, f"{kind} is missing from support/exemptions.py"
        if reason := EXEMPTIONS.get(request.param, {}).get(kind):
            pytest.skip(f"{request.param}: {reason}")
    if reason := EXEMPTIONS.get(request.param, {}).get(request.node.originalname):
        pytest.skip(f"{request.param}: {reason}")
    if not METHODS[request.param].available():
        pytest.skip(f"{request.param} needs {METHODS[request.param].requires}, which is missing")
    return request.param


@pytest.fixture
def solver(method):
    # By default it would sample every variable, and refuse those without bounds.
    options = {"variables": "bounded", "starts": 2} if method == "procopt_multistart" else {}
    return pyo.SolverFactory(method, options=options)


@pytest.fixture
def optimise(solver):
    """`solver.solve`, which has to end at an optimum."""

    def run(model, **keywords):
        results = solver.solve(model, **keywords)
        assert pyo.check_optimal_termination(results), results.solver.message
        return results

    return run


@pytest.fixture
def m():
    return pyo.ConcreteModel()
