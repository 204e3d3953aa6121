"""Branches in time, empty sets and surplus conditions, in collocation, shooting and simulate."""

import math
import pickle

import pyomo.environ as pyo
import pytest
from pyomo.dae import Integral
from test_dae_models import (
    LEGENDRE,
    SCHEMES,
    collocate,
    decay,
    horizon,
    listing,
    ode,
    solve,
    steered,
)

from pyomo_procopt import refine_mesh, simulate
from pyomo_procopt.search.packing import packed


def shoot(m, **options):
    pyo.TransformationFactory("procopt.multiple_shooting").apply_to(m, intervals=3, **options)
    return m


def pulse(t):
    """It has area 1, and lies between the points of the meshes below."""
    return 50 if 3.31 < t <= 3.33 else 0


def in_rule(m):
    return ode(m, lambda m, t: pulse(t) * math.exp(0 * t), start=0)


def in_component(kind, keyword, **options):
    def build(m):
        m.p = kind(m.t, **{keyword: lambda m, t: pulse(t)}, **options)
        return ode(m, lambda m, t: m.p[t], start=0)

    return build


def in_block(m):
    def unit(b, t):
        b.p = pyo.Expression(expr=pulse(t))

    m.b = pyo.Block(m.t, rule=unit)
    return ode(m, lambda m, t: m.b[t].p, start=0)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    "build",
    [
        in_rule,
        in_block,
        in_component(pyo.Expression, "rule"),
        in_component(pyo.Param, "initialize"),
        in_component(pyo.Param, "initialize", mutable=True),
        in_component(pyo.Param, "default"),
    ],
)
def test_collocation_sees_a_pulse_wherever_it_is_written(build, scheme, caplog):
    m = solve(collocate(build(horizon(10)), nfe=5, scheme=scheme))
    assert m.x[10].value == pytest.approx(1)
    assert len(m.t.get_finite_elements()) == 6
    assert all(type(t) in (int, float) for t in [*m.t, *m.ode])
    assert not caplog.text


def test_refinement_does_not_converge_past_a_pulse():
    m = in_rule(horizon(10))
    assert refine_mesh(m).converged
    assert m.x[10].value == pytest.approx(1)


def test_integrands_bounds_and_limits_branch_but_starting_values_do_not(caplog):
    m = decay(10)
    m.area = Integral(m.t, wrt=m.t, rule=lambda m, t: pulse(t))
    m.y = pyo.Var(m.t, bounds=lambda m, t: (0, 1 + (t < 6.1)), initialize=lambda m, t: 1 * (t < 7))
    m.late = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 1 if t >= 8.2 else pyo.Constraint.Skip)
    collocate(m, nfe=5)
    assert m.t.get_finite_elements() == [0, 3.31, 3.33, 6.1, 8.2, 10]
    assert pyo.value(m.area) == pytest.approx(1)
    assert not caplog.text


@pytest.mark.parametrize("options", [{}, {"scheme": LEGENDRE}, {"free_lengths": True}])
def test_a_step_that_enters_the_element_before_it_gets_a_warning(options, caplog):
    m = ode(horizon(10), lambda m, t: 1 if t < 5.3 else 0, start=0)
    m.cost = pyo.Objective(expr=m.x[10])
    solve(collocate(m, nfe=4, **options))
    assert ("ode: the formula that starts at t = 5.3" in caplog.text) == (not options)
    assert (m.x[10].value == pytest.approx(5.3)) == bool(options)


def test_a_rule_that_runs_over_the_grid_is_no_branch(caplog):
    m = horizon(10, [4])
    collocate(ode(m, lambda m, t: sum(1 for s in m.t if s <= t)), nfe=2)
    assert m.t.get_finite_elements() == [0, 4, 10]
    assert not caplog.text


@pytest.mark.parametrize("apply", [collocate, shoot, simulate, refine_mesh])
def test_an_empty_set_of_species_is_passed_over(apply):
    m = decay()
    m.none = pyo.Set(initialize=[])
    m.z, m.w = pyo.Var(range(0), m.t), pyo.Var(m.t, m.none)
    m.p, m.b = pyo.Param(m.none, m.t, default=0), pyo.Block(m.none, m.t)
    m.c = pyo.Constraint(m.none, m.t, rule=lambda m, i, t: m.z[i, t] == 0)
    apply(m, controls=[m.z])
    assert simulate(m)[m.x][-1] == pytest.approx(math.exp(-1))


@pytest.mark.parametrize(
    "rule",
    [
        lambda m, t: m.x[t] <= 0.1 if t >= 0.6 else pyo.Constraint.Skip,
        lambda m, t: m.x[t] <= math.exp(t),
        lambda m, t: m.x[t] <= m.x[m.t.prev(t)] if t > 0 else pyo.Constraint.Skip,
        lambda m, t: m.x[t] <= m.slack[t],
    ],
)
def test_inequalities_play_no_part_in_a_simulation(rule):
    m = decay()
    m.slack = pyo.Var(m.t)
    m.limit = pyo.Constraint(m.t, rule=rule)
    before = listing(m)
    assert simulate(m)[m.x][-1] == pytest.approx(math.exp(-1))
    assert listing(m) == before


@pytest.mark.parametrize("fixed", [True, False])
@pytest.mark.parametrize("second", [1, 2])
def test_a_simulation_names_the_initial_condition_that_it_ignores(fixed, second, caplog):
    m = decay()
    m.start = pyo.ConstraintList()
    if not fixed:
        m.x[0].unfix()
        m.start.add(m.x[0] == 1)
    m.start.add(m.x[0] == second)
    simulate(m)
    assert ("ignores start[" in caplog.text) == (second == 2)


@pytest.mark.parametrize("apply", [collocate, shoot, simulate])
def test_only_collocation_offers_to_skip_the_checks(apply):
    with pytest.raises(ValueError, match="no equation determines u") as caught:
        apply(steered())
    assert ("check=False" in str(caught.value)) == (apply is collocate)


@pytest.mark.parametrize("apply", [collocate, shoot])
@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(packed(m))])
def test_a_copy_of_a_transformed_model_stands_alone(apply, copy):
    m = solve(apply(decay()))
    twin = copy(m)
    twin.x[0].fix(2)
    assert solve(twin).x[1].value == pytest.approx(2 / math.e)
    assert solve(m).x[1].value == pytest.approx(1 / math.e)
