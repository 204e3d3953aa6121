"""Python ExternalFunctions."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from support.models import point

approx = pytest.approx
pytestmark = pytest.mark.kind("black_box")


def bowl(a, b):
    return math.exp(a - 1) - a + (b - 2 * a) ** 2


def gradient(args, fixed=None):
    a, b = args
    return [math.exp(a - 1) - 1 - 4 * (b - 2 * a), 2 * (b - 2 * a)]


def hessian(args, fixed=None):
    return [math.exp(args[0] - 1) + 8, -4, 2]


FORMS = {
    "values": lambda: pyo.ExternalFunction(bowl),
    "gradient": lambda: pyo.ExternalFunction(bowl, gradient),
    "hessian": lambda: pyo.ExternalFunction(bowl, gradient, hessian),
    "arrays": lambda: pyo.ExternalFunction(bowl, lambda x, _: np.array(gradient(x))),
    "fgh": lambda: pyo.ExternalFunction(fgh=lambda x, *_: (bowl(*x), gradient(x), hessian(x))),
    "fgh without h": lambda: pyo.ExternalFunction(fgh=lambda x, *_: (bowl(*x), gradient(x), None)),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_way_to_give_derivatives(m, optimise, form):
    m.bowl = FORMS[form]()
    m.a, m.b = pyo.Var(initialize=0), pyo.Var(initialize=3)
    m.height = pyo.Objective(expr=m.bowl(m.a, m.b))
    optimise(m)
    assert point(m) == approx([1, 2], abs=1e-4)
    m.a.fix(3)
    optimise(m)
    assert point(m) == approx([3, 6], abs=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_arguments_that_are_expressions_of_one_variable(m, optimise, form):
    m.bowl = FORMS[form]()
    m.x = pyo.Var(initialize=0)
    m.height = pyo.Objective(expr=m.bowl(m.x / 3, m.x - 1))
    optimise(m)
    assert m.x.value == approx(3, abs=1e-4)


@pytest.mark.parametrize("with_derivatives", [False, True])
def test_string_arguments(m, optimise, with_derivatives):
    centre = {"water": 1.0, "ethanol": 4.0}

    def fgh(args, order, fixed):
        miss = args[1] - centre[args[0]]
        return miss**2, [0, 2 * miss], [0, 0, 2]

    given = {"fgh": fgh} if with_derivatives else {"function": lambda *x: fgh(x, 0, None)[0]}
    m.miss = pyo.ExternalFunction(**given)
    m.x = pyo.Var(list(centre), initialize=0)
    m.total = pyo.Objective(expr=sum(m.miss(name, m.x[name]) for name in centre))
    optimise(m)
    assert point(m) == approx([1, 4], abs=1e-4)


@pytest.mark.kind("nonconvex")
def test_an_equation_without_derivatives(m, optimise):
    m.erf = pyo.ExternalFunction(math.erf)
    m.x = pyo.Var(initialize=0.1)
    m.quantile = pyo.Constraint(expr=m.erf(m.x) == math.erf(0.9))
    optimise(m)
    assert m.x.value == approx(0.9, abs=1e-6)


@pytest.mark.parametrize(
    "root", [math.sqrt, lambda x: x**0.5, lambda x: math.sqrt(x) if x >= 0 else math.nan]
)
def test_a_function_that_fails_out_of_its_range(m, optimise, root):
    m.root = pyo.ExternalFunction(root)
    m.x = pyo.Var(initialize=100)
    m.cost = pyo.Objective(expr=m.x - 4 * m.root(m.x))
    optimise(m)
    assert m.x.value == approx(4, abs=1e-4)


def test_a_function_that_fails_at_the_start_is_named(m, solver):
    m.fugacity = pyo.ExternalFunction(math.log)
    m.x = pyo.Var(initialize=-2)
    m.phase = pyo.Constraint(expr=m.fugacity(m.x) >= 1)
    results = solver.solve(m)
    assert results.solver.termination_condition == pyo.TerminationCondition.error
    assert "phase" in results.solver.message
    assert "fugacity" in results.solver.message


def test_a_mistake_in_the_function_reaches_the_caller(m, solver):
    m.lookup = pyo.ExternalFunction(lambda x: {}["density"])
    m.x = pyo.Var(initialize=1)
    m.cost = pyo.Objective(expr=m.lookup(m.x))
    with pytest.raises(KeyError, match="density"):
        solver.solve(m)
    assert m.x.value == 1


@pytest.mark.parametrize("fixed", [False, True])
def test_a_function_that_changes_between_solves(m, optimise, fixed):
    settings = {}
    m.shifted = pyo.ExternalFunction(lambda x: x + settings["shift"])
    m.x, m.y = pyo.Var(bounds=(1, 1), initialize=1), pyo.Var(initialize=0)
    m.x.fixed = fixed
    m.link = pyo.Constraint(expr=m.y == m.shifted(m.x))
    for shift in (2, 5):
        settings["shift"] = shift
        optimise(m)
        assert m.y.value == approx(1 + shift, abs=1e-6)
