"""procopt.collocation on models as people write them."""

import math
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.dae import ContinuousSet, DAE_Error, DerivativeVar, Integral
from test_dae_models import (
    BRAKING,
    CAR_TIME,
    LEGENDRE,
    SCHEMES,
    car,
    collocate,
    decay,
    horizon,
    listing,
    ode,
    solve,
    steered,
)

from pyomo_procopt import trajectory

both_schemes = pytest.mark.parametrize("scheme", SCHEMES)


@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(
    st.sampled_from(SCHEMES),
    st.integers(1, 10),
    st.sets(st.integers(1, 99), max_size=4),
    st.sampled_from([1e-7, 1.0, 1e5]),
)
def test_a_polynomial_of_the_degree_is_exact_on_any_mesh(scheme, ncp, ticks, end):
    m = ode(horizon(end), lambda m, t: ncp * (t / end) ** (ncp - 1) / end, start=0)
    m.area = Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t] ** ((ncp > 1) * 1) / end)
    elements = [end * tick / 100 for tick in sorted(ticks)]
    collocate(m, ncp=ncp, scheme=scheme, elements=elements)
    assert m.t.get_finite_elements() == [0, *elements, end]
    for t in m.t:
        m.x[t], m.dx[t] = (t / end) ** ncp, ncp * (t / end) ** (ncp - 1) / end
    for row in [*m.dx_disc_eq.values(), *getattr(m, "x_t_cont_eq", {}).values()]:
        assert pyo.value(row.body) == pytest.approx(0, abs=1e-11)
    assert pyo.value(m.area) == pytest.approx(1 / (ncp + 1) if ncp > 1 else 1)


@both_schemes
def test_the_result_is_a_square_plain_model(scheme, tmp_path):
    m = decay()
    m.area = Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t])
    collocate(m, scheme=scheme)
    assert m.collect_ctypes() <= {ContinuousSet, pyo.Var, pyo.Constraint, pyo.Expression}
    assert m.nvariables() - 1 == m.nconstraints()
    m.cost = pyo.Objective(expr=m.area)
    m.write(str(tmp_path / "plain.nl"))


def test_the_same_answer_as_pyomo_where_its_grid_needs_no_rounding():
    ours = solve(collocate(decay(8), nfe=4, ncp=1))
    theirs = decay(8)
    pyo.TransformationFactory("dae.collocation").apply_to(theirs, nfe=4, ncp=1)
    assert ours.x.get_values() == pytest.approx(solve(theirs).x.get_values())
    for key, entry in theirs.t.get_discretization_info().items():
        assert np.array_equal(ours.t.get_discretization_info()[key], entry)


def test_times_in_the_set_stay_boundaries(caplog):
    m = collocate(decay(1, [0.13, 0.5]), nfe=2)
    assert m.t.get_finite_elements() == [0, 0.13, 0.5, 1]
    assert "nfe=2" in caplog.text


@both_schemes
def test_integrals_on_blocks_and_with_indices(scheme):
    m = decay()
    m.unit = pyo.Block([1, 2])
    for k in m.unit:
        m.unit[k].moment = Integral([1, 2], m.t, wrt=m.t, rule=lambda b, n, t: m.x[t] ** n)
    m.total = pyo.Expression(expr=m.unit[1].moment[1] + m.unit[2].moment[2])
    solve(collocate(m, scheme=scheme))
    assert pyo.value(m.total) == pytest.approx(1.5 - math.exp(-1) - math.exp(-2) / 2, rel=1e-7)


def tracking(target, **options):
    m = steered()
    m.error = Integral(m.t, wrt=m.t, rule=lambda m, t: (m.u[t] - target(t)) ** 2)
    m.cost = pyo.Objective(expr=m.error)
    return solve(collocate(m, controls=m.u, **options))


@both_schemes
def test_constant_controls_take_the_value_of_the_interval_that_ends(scheme):
    m = tracking(lambda t: t, nfe=6, control_intervals=2, scheme=scheme)
    for t in m.t:
        assert m.u[t].value == pytest.approx(0.25 if t <= 0.5 else 0.75)


@both_schemes
@pytest.mark.parametrize("options", [{"nfe": 1}, {"nfe": 5, "control_intervals": 1}])
def test_a_linear_control_is_the_least_squares_line(scheme, options):
    m = tracking(lambda t: t**2, control_shape="linear", scheme=scheme, **options)
    for t in m.t:
        assert m.u[t].value == pytest.approx(t - 1 / 6)


@both_schemes
def test_a_free_control_follows_a_polynomial_at_all_points(scheme):
    m = tracking(lambda t: t**2, nfe=3, control_shape="free", scheme=scheme)
    for t in m.t:
        assert m.u[t].value == pytest.approx(t**2, abs=1e-8)


def test_a_shape_for_each_slice_or_reference():
    m = decay()
    m.u = pyo.Var(["a", "b"], m.t)
    m.b = pyo.Reference(m.u["b", :])
    m.error = Integral(m.t, wrt=m.t, rule=lambda m, t: sum((m.u[k, t] - t) ** 2 for k in "ab"))
    m.cost = pyo.Objective(expr=m.error)
    solve(collocate(m, nfe=1, controls=[m.u["a", :], m.b], control_shape=["constant", "linear"]))
    assert [m.u[k, 1].value for k in "ab"] == pytest.approx([0.5, 1])


@both_schemes
def test_a_limit_on_the_rate_of_a_linear_control(scheme):
    m = steered()
    m.du = DerivativeVar(m.u)
    m.ramp = pyo.Constraint(m.t, rule=lambda m, t: m.du[t] <= 2)
    m.u[0].fix(0)
    m.cost = pyo.Objective(expr=-m.x[1])
    with pytest.raises(DAE_Error, match=r"u\[:\] is constant.*du\[:\].*linear"):
        collocate(m, controls=m.u)
    solve(collocate(m, controls=m.u, control_shape="linear", scheme=scheme))
    assert m.x[1].value == pytest.approx(1, rel=1e-6)


def test_a_rule_that_reads_the_previous_time_sees_the_final_grid():
    m = steered()

    @m.Constraint(m.t)
    def move(m, t):
        return m.u[t] - m.u[m.t.prev(t)] <= 1 if t > 0 else m.u[t] == 0

    m.cost = pyo.Objective(expr=-m.u[1])
    before = listing(m)
    copy = pyo.TransformationFactory("procopt.collocation").create_using(m, nfe=4, controls=m.u)
    assert listing(m) == before
    assert solve(copy).u[1].value == pytest.approx(3)


def test_an_algebraic_variable_listed_as_a_control():
    m = decay()
    m.y = pyo.Var(m.t)
    m.output = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == 2 * m.x[t])
    with pytest.raises(
        DAE_Error, match=r"output\[:\] determines a control \(y\[:\]\).*leave it out"
    ):
        collocate(m, controls=m.y)


def test_independent_sets_are_each_checked_and_blocks_need_their_set():
    m = decay()
    m.second = pyo.Block()
    m.second.t = ContinuousSet(bounds=(0, 2))
    ode(m.second, lambda b, t: 1)
    m.second.x[0].unfix()
    with pytest.raises(DAE_Error, match=r"no initial condition for second.x"):
        collocate(m, wrt=m.second.t)
    with pytest.raises(DAE_Error, match="t is declared outside second"):
        collocate(m.second, wrt=m.t)
    m.link = pyo.Constraint(expr=m.second.x[0] == m.x[1])
    solve(collocate(collocate(m, wrt=m.t)))
    assert m.second.x[2].value == pytest.approx(2 + math.exp(-1))


def test_a_control_that_is_still_fixed_is_pointed_out(caplog):
    m = steered()
    m.u.fix(1)
    collocate(m, controls=m.u)
    assert "u[:]: listed in controls" in caplog.text


@both_schemes
@pytest.mark.parametrize(
    ("shape", "freedom", "last"), [("constant", 2, 7 / 8), ("linear", 3, 1), ("free", 6, 1)]
)
def test_equalities_between_controls_are_not_repeated(scheme, shape, freedom, last):
    m = steered()
    m.w = pyo.Var(m.t)
    m.mix = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] + m.w[t] == 1)
    m.error = Integral(m.t, wrt=m.t, rule=lambda m, t: (m.u[t] - t) ** 2 + m.w[t] ** 2)
    m.cost = pyo.Objective(expr=m.error)
    solve(collocate(m, nfe=2, controls=[m.u, m.w], control_shape=shape, scheme=scheme))
    rows = list(m.component_data_objects(pyo.Constraint, active=True))
    assert m.nvariables() - 1 - len(rows) == freedom
    assert m.u[1].value == pytest.approx(last)


@both_schemes
def test_free_lengths_find_the_switch(scheme):
    m = car()
    solve(collocate(m, nfe=2, controls=m.u, free_lengths=True, scheme=scheme))
    switch = BRAKING / (1 + BRAKING)
    assert m.tf.value == pytest.approx(CAR_TIME, rel=1e-7)
    assert m.t_mesh.boundary[1].value == pytest.approx(switch)
    assert trajectory(m.u)([switch - 1e-4, switch + 1e-4]) == pytest.approx([1, -BRAKING], 1e-6)


@both_schemes
def test_explicit_time_moves_with_free_lengths_and_given_times_do_not(scheme):
    m = horizon(1, [0.1])
    m.u = pyo.Var(m.t, bounds=(0, 1), initialize=0.5)
    ode(m, lambda m, t: m.u[t] * (t if t <= 0.9 else 0), start=0)
    m.fuel = Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t] * (1 - 2 * t) / 2)
    m.cost = pyo.Objective(expr=m.fuel + (m.x[1] - m.x[0.1]) / 4)
    solve(collocate(m, nfe=4, controls=m.u, free_lengths=True, scheme=scheme))
    times = [b.value for b in m.t_mesh.boundary.values()]
    assert times == pytest.approx([0, 0.1, 2 / 3, 0.9, 1], abs=1e-4)
    assert m.x[1].value == pytest.approx((0.9**2 - 4 / 9) / 2, abs=1e-4)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda m: pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= math.exp(t)),
            "needs the time as a number",
        ),
        (lambda m: pyo.Var(m.t, bounds=lambda m, t: (0, t)), "bounds of extra.*as constraints"),
        (lambda m: pyo.Constraint(m.t, rule=lambda m, t: (0, m.x[t], 1 + t)), "two constraints"),
    ],
)
def test_what_cannot_move_with_free_lengths(spoil, message):
    m = decay()
    m.area = Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t])
    m.extra = spoil(m)
    before = listing(m)
    with pytest.raises(DAE_Error, match=message):
        collocate(m, free_lengths=True)
    assert listing(m) == before


@both_schemes
@pytest.mark.parametrize("at_ends", [True, False])
def test_a_boundary_value_problem_of_second_order(scheme, at_ends):
    m = horizon()
    m.x = pyo.Var(m.t, initialize=0)
    m.a = DerivativeVar(m.x, wrt=(m.t, m.t))

    @m.Constraint(m.t)
    def diffusion(m, t):
        return m.a[t] == m.x[t] if at_ends or 0 < t < 1 else pyo.Constraint.Skip

    m.x[0].fix(0)
    m.x[1].fix(1)
    solve(collocate(m, scheme=scheme))
    assert m.x[0.9].value == pytest.approx(math.sinh(0.9) / math.sinh(1), rel=1e-6)


def heat():
    m = horizon(0.1)
    m.z = ContinuousSet(bounds=(0, 1))
    m.c = pyo.Var(m.t, m.z, initialize=0)
    m.ct, m.czz = DerivativeVar(m.c, wrt=m.t), DerivativeVar(m.c, wrt=(m.z, m.z))

    @m.Constraint(m.t, m.z)
    def conduction(m, t, z):
        if t == 0 or z in (0, 1):
            return m.c[t, z] == (math.sin(math.pi * z) if 0 < z < 1 else 0)
        return m.ct[t, z] == m.czz[t, z]

    m.heat = Integral(m.t, m.z, wrt=m.z, rule=lambda m, t, z: m.c[t, z])
    m.dose = Integral(m.t, wrt=m.t, rule=lambda m, t: m.heat[t])
    return m


@both_schemes
@pytest.mark.parametrize("order", ["tz", "zt"])
def test_the_heat_equation_in_either_order(scheme, order):
    m = heat()
    for name in order:
        collocate(m, wrt=m.component(name), nfe=4, ncp=4, scheme=scheme)
    solve(m, 1e-8)
    damping = math.exp(-(math.pi**2) / 10)
    assert m.c[0.1, 0.5].value == pytest.approx(damping, rel=2e-4)
    assert pyo.value(m.dose) == pytest.approx(2 * (1 - damping) / math.pi**3, rel=2e-4)


@pytest.mark.parametrize("order", ["tz", "zt"])
@pytest.mark.parametrize("space", ["procopt.collocation", "dae.finite_difference"])
def test_a_mixed_derivative_also_with_pyomo_on_the_other_set(order, space):
    m = horizon()
    m.z = ContinuousSet(bounds=(0, 1))
    m.c = pyo.Var(m.t, m.z, initialize=0)
    m.ctz = DerivativeVar(m.c, wrt=(m.t, m.z))
    m.wave = pyo.Constraint(
        m.t, m.z, rule=lambda m, t, z: m.c[t, z] == 0 if t * z == 0 else m.ctz[t, z] == 2 * t
    )
    for name in order:
        transformation = pyo.TransformationFactory(space if name == "z" else "procopt.collocation")
        transformation.apply_to(m, wrt=m.component(name), nfe=2)
    assert solve(m).c[0.5, 1].value == pytest.approx(0.25)


def test_space_inside_blocks_that_time_adds_later():
    m = horizon()
    m.z = ContinuousSet(bounds=(0, 1))

    @m.Block(m.t)
    def pipe(b, t):
        b.c = pyo.Var(m.z, initialize=1)
        b.cz = DerivativeVar(b.c)
        b.loss = pyo.Constraint(m.z, rule=lambda b, z: b.cz[z] == -t * b.c[z])
        b.c[0].fix(1)

    with pytest.raises(DAE_Error, match=r"several ContinuousSets \(t, z\)"):
        collocate(m)
    solve(collocate(collocate(m, wrt=m.z, scheme=LEGENDRE), nfe=2))
    assert m.pipe[0.5].c[1].value == pytest.approx(math.exp(-0.5))


@both_schemes
def test_create_using_with_rules_that_close_over_the_model(scheme):
    m = steered()
    m.k = pyo.Var(initialize=2)
    m.k.fix()
    m.error = Integral(m.t, wrt=m.t, rule=lambda _, t: (m.u[t] - m.k) ** 2)
    m.cost = pyo.Objective(expr=m.error)
    transformation = pyo.TransformationFactory("procopt.collocation")
    for nfe in (2, 3):
        before = listing(m)
        copy = transformation.create_using(m, wrt=m.t, nfe=nfe, controls=[m.u], scheme=scheme)
        assert listing(m) == before
        copy.k.fix(3)
        assert trajectory(solve(copy).x)(0.37) == pytest.approx(3 * 0.37)


def decay_rule(m, t):
    return m.dx[t] == -m.x[t]


def test_a_copy_can_be_discretised_in_its_second_set():
    m = heat()
    copy = pyo.TransformationFactory("procopt.collocation").create_using(m, wrt=m.z, nfe=4)
    solve(collocate(copy, nfe=4), 1e-8)
    assert copy.c[0.1, 0.5].value == pytest.approx(math.exp(-(math.pi**2) / 10), rel=1e-3)
    assert len(m.c) == 4


def test_an_abstract_model_after_create_instance():
    m = pyo.AbstractModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t, initialize=1)
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.ode = pyo.Constraint(m.t, rule=decay_rule)
    m.start = pyo.Constraint(rule=lambda m: m.x[0] == 1)
    with pytest.raises(DAE_Error, match="create_instance"):
        collocate(m)
    assert solve(collocate(m.create_instance())).x[1].value == pytest.approx(math.exp(-1))


@both_schemes
def test_a_model_that_is_completed_afterwards(scheme):
    m = steered()
    m.x[0].unfix()
    collocate(m, check=False, scheme=scheme)
    m.x[0].fix(1)
    m.u.fix(2)
    assert solve(m).x[1].value == pytest.approx(3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda m: {"nfe": 0}, "nfe=0 must be a whole number of at least 1"),
        (lambda m: {"nfe": 2.5}, "nfe=2.5"),
        (lambda m: {"nfe": math.inf}, "nfe=inf"),
        (lambda m: {"ncp": 11}, "ncp=11 .* from 1 to 10"),
        (lambda m: {"scheme": "RADAU"}, "LAGRANGE-RADAU"),
        (lambda m: {"nfes": 3}, "did you mean nfe"),
        (lambda m: {"wrt": m.x}, "wrt=x must be a ContinuousSet"),
        (lambda m: {"wrt": horizon().t}, "another model"),
        (lambda m: {"elements": [0.5, 2]}, "elements: 2.0 is outside"),
        (lambda m: {"elements": [math.nan]}, "elements: nan is outside"),
        (lambda m: {"elements": 5}, "list of times"),
        (lambda m: {"elements": [0.5, 0.5 + 2e-15], "ncp": 10}, "too short"),
        (lambda m: {"free_lengths": (2, 3)}, "shrink and grow"),
        (lambda m: {"control_shape": "cubic"}, "constant, linear, free"),
        (lambda m: {"control_shape": ["free", "free"]}, "one for each"),
        (lambda m: {"control_intervals": 0}, "control_intervals=0"),
        (lambda m: {"controls": ["u"]}, "'u' is not a variable"),
        (lambda m: {"controls": [m.u, m.tf]}, "tf is not a variable of this model indexed by t"),
        (lambda m: {"controls": [car().u]}, "u is not a variable of this model"),
        (lambda m: {"controls": [m.u, m.u], "control_shape": ["free", "linear"]}, "two shapes"),
    ],
)
def test_bad_options(options, message):
    m = car()
    before = listing(m)
    with pytest.raises(ValueError, match=message):
        collocate(m, **{"controls": m.u, **options(m)})
    assert listing(m) == before


def test_importing_the_package_loads_no_heavy_library():
    code = (
        "import sys, pyomo.environ as pyo, pyomo_procopt;"
        "assert 'procopt.collocation' in pyo.TransformationFactory;"
        "print(sorted({'numba', 'scipy', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
