"""De Prada's process examples, by every method that suits them, against independent answers."""

import math
import runpy
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import fsolve, linprog
from support.optimality import assert_kkt, state, with_multipliers

import pyomo_procopt  # noqa: F401

approx = pytest.approx
GENERAL = ["procopt_ip", "procopt_sqp", "procopt_grg", "procopt_slp", "procopt_auglag"]
any_method = pytest.mark.parametrize("name", GENERAL)
convex = pytest.mark.parametrize("name", [*GENERAL, "procopt_cutting_plane"])


def example(title):
    return runpy.run_path(str(Path(__file__).parent.parent / "examples" / f"process_{title}.py"))


def solved(title, name):
    m = with_multipliers(example(title)["build"]())
    results = pyo.SolverFactory(name).solve(m)
    assert pyo.check_optimal_termination(results), results.solver.message
    assert_kkt(m, 1e-3)
    return m


def values(variable):
    return [one.value for one in variable.values()]


@any_method
def test_heat_exchangers(name):
    def slopes(T):
        """Of the surface in the two free temperatures, with the areas eliminated."""
        return [
            115 / (681 * (150 - T[0]) ** 2) - 1 / (454 * (200 - T[1])),
            (200 - T[0]) / (454 * (200 - T[1]) ** 2) - 1 / (227 * 40),
        ]

    m, (a, b) = solved("heat_exchangers", name), fsolve(slopes, [80, 150])
    parts = (a - 35) / (681 * (150 - a)), (b - a) / (454 * (200 - b)), (260 - b) / (227 * 40)
    assert values(m.T) == approx([35, a, b, 260], abs=1e-2)
    assert pyo.value(m.surface) == approx(58150 * sum(parts), rel=1e-7)


@convex
def test_alternators(name):
    assert pyo.value(solved("alternators", name).oil) == approx(4.6338681, abs=1e-6)


@convex
def test_equilibrium(name):
    m = solved("equilibrium", name)
    assert pyo.value(m.energy) == approx(-47.7066107, abs=1e-6)
    assert m.moles["H2O"].value == approx(0.785, abs=1e-3)


@any_method
def test_compressor(name):
    m = solved("compressor", name)
    assert values(m.P) == approx([1, 4, 16, 64], abs=1e-3)
    assert pyo.value(m.work) == approx(3 * math.sqrt(2))


@convex
def test_reconciliation(name):
    m = solved("reconciliation", name)
    flows = [50.19494, 85.91093, 85.91093, 10.09894, 75.81199, 25.61705, 50.19494]
    assert values(m.flow) == approx(flows, abs=1e-3)
    assert pyo.value(m.correction) == approx(0.001521, abs=1e-6)


@any_method
def test_tanks(name):
    """The largest tank sets the width, the second touches it, and the third fits in a corner."""
    length = 15 + math.sqrt(25**2 - 5**2) + 10
    assert pyo.value(solved("tanks", name).wall) == approx(2 * (30 + length))


@convex
def test_blending(name):
    """In terms of the blending index, the problem is a linear program."""
    data = example("blending")
    price, octane, stock = np.transpose(list(data["STOCKS"].values()))
    shortfall = 1 - np.exp((octane - data["LEAST_OCTANE"]) / data["SPREAD"])
    linear = linprog(price, [shortfall], [0], [[1] * 4], [data["BATCH"]], [(0, s) for s in stock])
    assert values(solved("blending", name).volume) == approx(linear.x, abs=1e-2)


@any_method
def test_reactor_design(name):
    """The least conversion fixes the volume, and the cost falls as the tank gets squatter."""
    m, size = solved("reactor_design", name), (4 / math.pi * 2.832 * 0.8 / (0.5 * 0.2)) ** (1 / 3)
    assert [m.D.value, m.L.value, m.conversion.value] == approx([size, size, 0.8], abs=1e-5)


@pytest.mark.parametrize(
    ("title", "culprit"),
    [
        ("heat_exchangers", "duty"),
        ("compressor", "the objective"),
        ("tanks", "apart"),
        ("reactor_design", "mass|energy|jacket|shape|the objective"),
    ],
)
def test_cutting_planes_refuse_the_examples_that_are_not_convex(title, culprit):
    m = example(title)["build"]()
    before = state(m)
    with pytest.raises(ValueError, match=f"({culprit}).* is not convex"):
        pyo.SolverFactory("procopt_cutting_plane").solve(m)
    assert state(m) == before
