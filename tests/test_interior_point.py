"""The interior-point method, on problems with known solutions and known difficulties."""

import math
import re

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog
from support.generated import seeded
from support.hock_schittkowski import OPTIMA, hs
from support.models import disc, point, program
from support.optimality import assert_kkt

approx, Stop = pytest.approx, pyo.TerminationCondition
VARIANTS = {
    "monotone": {},
    "adaptive": {"mu_strategy": "adaptive"},
    "l-bfgs": {"hessian_approximation": "limited-memory"},
    "unscaled": {"nlp_scaling_method": "none"},
}


def attempt(m, callback=None, warmstart=False, tee=False, **options):
    solver = pyo.SolverFactory("procopt_ip")
    return solver.solve(m, options=options, callback=callback, warmstart=warmstart, tee=tee).solver


def solve(m, **keywords):
    outcome = attempt(m, **keywords)
    assert outcome.termination_condition == Stop.optimal, outcome.message
    return outcome


def column(capsys, number):
    """One column of the iteration table."""
    lines = re.findall(r"^ *\d+[ r] *(-?\d\.\d+e.*)$", capsys.readouterr().out, re.MULTILINE)
    return [line.split()[number] for line in lines]


def barrier_parameters(capsys):
    return [float(entry) for entry in column(capsys, 3)]


def step_kinds(capsys):
    return "".join(entry[8:9] for entry in column(capsys, 7))


def iterates(m, **options):
    seen = []
    attempt(m, callback=lambda p: seen.append([p.value(v) for v in m.x.values()]), **options)
    return seen


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("number", OPTIMA)
def test_hock_schittkowski(number, variant):
    m = hs(number)
    solve(m, max_iter=300, **VARIANTS[variant])
    assert pyo.value(m.objective) == approx(OPTIMA[number], rel=1e-6, abs=1e-6)
    assert_kkt(m)


@seeded(60)
@given(st.integers(0, 2**16), st.sampled_from(["monotone", "adaptive"]))
def test_linear_programs_end_as_they_do_with_highs(seed, variant):
    random = np.random.default_rng(seed)
    matrix, rhs, cost = (random.integers(-4, 5, shape) for shape in ((5, 4), 5, 4))
    matrix[:, 0] |= 1
    bounds = [
        [(0, 9), (-9, 9), (-2, 3), (1, 1)][k] for k in random.choice(4, 4, p=[0.3] * 3 + [0.1])
    ]
    reference = linprog(cost, matrix[1:], rhs[1:], matrix[:1], rhs[:1], bounds)

    def rows(*x):
        sums = [sum(int(a) * v for a, v in zip(row, x, strict=True)) for row in matrix]
        return [sums[0] == rhs[0], *(s <= b for s, b in zip(sums[1:], rhs[1:], strict=True))]

    m = program(
        [1] * 4, lambda *x: sum(int(c) * v for c, v in zip(cost, x, strict=True)), rows, bounds
    )
    outcome = attempt(m, **VARIANTS[variant])
    assert outcome.termination_condition == {0: Stop.optimal, 2: Stop.infeasible}[reference.status]
    if reference.success:
        assert pyo.value(m.objective) == approx(reference.fun, abs=1e-5)


def test_the_monotone_barrier_parameter_falls_from_mu_init(capsys):
    solve(hs(71), tee=True, mu_init=10)
    logarithms = barrier_parameters(capsys)
    assert logarithms == sorted(logarithms, reverse=True)
    assert logarithms[0] == 1
    assert logarithms[-1] <= -8


def test_the_adaptive_barrier_parameter_is_chosen_at_every_step(capsys):
    solve(hs(65), tee=True)
    stages = set(barrier_parameters(capsys))
    solve(hs(65), tee=True, mu_strategy="adaptive")
    assert len(set(barrier_parameters(capsys))) > len(stages)


def test_a_quadratic_with_linear_equations_takes_one_step():
    m = program([9, -4, 2], lambda a, b, c: a**2 + 2 * b**2 + c**2, lambda *x: [sum(x) == 5])
    assert solve(m).iterations == 1
    assert point(m) == approx([2, 1, 2])


def test_negative_curvature_leads_away_from_a_maximum():
    m = program([0.1], lambda x: pyo.cos(x))
    solve(m)
    assert pyo.value(m.objective) == approx(-1)


def test_second_order_corrections_overcome_the_maratos_effect(capsys):
    """Nocedal and Wright (2006), example 15.4: a full step raises objective and violation."""
    kinds = {}
    for max_soc in (0, 4):
        m = program(
            [math.cos(0.1), math.sin(0.1)],
            lambda a, b: 2 * (a**2 + b**2 - 1) - a,
            lambda a, b: [a**2 + b**2 == 1],
        )
        solve(m, tee=True, max_soc=max_soc)
        assert point(m) == approx([1, 0], abs=1e-7)
        kinds[max_soc] = step_kinds(capsys)
    assert kinds[0].islower()
    assert kinds[4][0].isupper()
    assert len(kinds[4]) < len(kinds[0])


@pytest.mark.parametrize("variant", VARIANTS)
def test_restoration_solves_the_counterexample_of_waechter_and_biegler(variant):
    m = program(
        [-2, 3, 1],
        lambda x, s, t: x,
        lambda x, s, t: [x**2 - s == 1, x - t == 0.5],
        [(None, None), (0, None), (0, None)],
    )
    restoring = []
    solve(m, callback=lambda p: restoring.append(p.restoring), **VARIANTS[variant])
    assert point(m) == approx([1, 0, 0.5], abs=1e-6)
    assert any(restoring)
    assert not restoring[-1]
    assert_kkt(m)


@pytest.mark.parametrize("factor", [1e-3, 1e4, 1e10])
def test_the_size_of_the_functions_does_not_move_the_solution(factor):
    m = disc()
    m.distance.set_value(factor * m.distance.expr)
    m.rim.set_value(factor * m.rim.body <= factor * 25)
    solve(m)
    assert point(m) == approx([3, 4], abs=1e-5)
    assert m.dual[m.rim] == approx(-1, abs=1e-5)


def test_user_scaling_takes_the_steps_of_the_model_scaled_by_hand():
    def build(unit, weight):
        return program(
            [3 * unit, 1],
            lambda a, b: weight * ((a / unit) ** 4 + pyo.exp(b)),
            lambda a, b: [weight * (a / unit * b) == weight * 2],
            [(0, 8 * unit), (0, None)],
        )

    m = build(2.0**-20, 2.0**12)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.x[0], 2.0**20), (m.objective, 2.0**-12), (m.rows[1], 2.0**-12)])
    scaled = np.array(iterates(m, nlp_scaling_method="user-scaling")) * [2.0**20, 1]
    by_hand = np.array(iterates(build(1, 1), nlp_scaling_method="none"))
    assert scaled[:5] == approx(by_hand[:5])


def test_a_tolerance_out_of_reach_ends_at_an_acceptable_point():
    m = hs(71)
    outcome = solve(m, tol=1e-30)
    assert "Acceptable" in outcome.message
    assert outcome.id == 1
    assert_kkt(m)


def test_acceptable_points_must_come_in_a_row():
    def run(acceptable_iter):
        m = program([1], lambda x: x**4)
        return solve(m, tol=1e-14, acceptable_tol=1e-5, acceptable_iter=acceptable_iter)

    assert run(5).iterations == run(2).iterations + 3
    assert run(0).id == 0


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_huge_multiplier_of_one_bound_does_not_excuse_the_slope_in_another_variable(variant):
    m = program(
        [-1.5, 2.8, -0.6],
        lambda a, b, c: -0.4 * b + 1.2 * a**2 + 1.3 * b**2 - 1.2 * a * b + 2.9 * a * c - 0.1 * a,
        bounds=[(-1, None), (None, None), (None, None)],
    )
    assert attempt(m, max_iter=300, **VARIANTS[variant]).termination_condition != Stop.optimal


def test_a_loose_tol_does_not_excuse_a_violation():
    m = program([5, 5], lambda a, b: a + b, lambda a, b: [1e6 * (a**2 + b**2) == 2e6])
    solve(m, tol=10, constr_viol_tol=1e-6)
    assert pyo.value(m.rows[1].body) == approx(2e6, abs=1e-6, rel=0)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_warm_start_from_suffixes_begins_at_the_solution(sense):
    m = hs(71)
    m.objective.set_value(int(sense) * m.objective.expr)
    m.objective.sense = sense
    m.x[1].setub(4.6)
    cold = solve(m)
    twin, errors = m.clone(), []
    for name in ("ipopt_zL", "ipopt_zU"):
        twin.add_component(f"{name}_in", pyo.Suffix(direction=pyo.Suffix.EXPORT))
        twin.component(f"{name}_in").update(twin.component(f"{name}_out"))
    pushes = "bound_push", "slack_bound_push", "mult_bound_push"
    warm = solve(
        twin,
        callback=lambda p: errors.append(p.dual_infeasibility),
        warm_start_init_point="yes",
        mu_init=1e-8,
        **{f"warm_start_{name}": 1e-8 for name in pushes},
    )
    assert errors[0] < 1e-5
    assert warm.iterations <= 2 < cold.iterations
    assert point(twin) == approx(point(m))


def test_a_warm_start_without_suffixes_still_solves():
    m = hs(71)
    solve(m, warm_start_init_point="yes")
    assert pyo.value(m.objective) == approx(OPTIMA[71])


def test_resuming_after_a_small_change_saves_iterations():
    m = disc()
    solve(m)
    m.radius = 5.05
    cold = solve(m.clone())
    assert solve(m, warmstart=True).iterations <= 4 < cold.iterations
    assert point(m) == approx([3.03, 4.04])


def intersection():
    return program([3, 1], None, lambda a, b: [a**2 + b**2 == 25, a * b == 12], [(0, 9)] * 2)


@pytest.mark.parametrize("newton", [True, False])
def test_a_square_system_takes_newton_steps_unless_told_not_to(capsys, newton):
    m = intersection()
    assert solve(m, tee=True, square_newton=newton).message == "Optimal Solution Found."
    assert (set(step_kinds(capsys)) == {"n"}) is newton
    assert point(m) == approx([4, 3])


def test_a_full_newton_step_is_the_one_of_the_textbook():
    m = program([3], None, lambda x: [x**2 == 2])
    assert iterates(m)[:3] == [[3], [approx(11 / 6)], [approx(193 / 132)]]


def test_damping_saves_a_newton_step_that_overshoots():
    m = program([4], None, lambda x: [pyo.atan(x) == 0])
    assert "failed" not in solve(m).message
    assert point(m) == approx([0], abs=1e-8)


def test_the_fall_from_newtons_method_is_shown():
    m = program([0, 0], None, lambda a, b: [a**2 == 4, a + b == 3], [(0, 9)] * 2)
    assert "the interior-point method took over" in solve(m).message
    assert point(m) == approx([2, 1])


def test_a_root_outside_the_bounds_is_no_solution():
    m = program([2], None, lambda x: [x**3 == -1], [(1, 9)])
    assert attempt(m).termination_condition == Stop.infeasible


def test_the_fall_to_l_bfgs_is_shown():
    m = program([2], None)
    m.cosh = pyo.ExternalFunction(math.cosh)
    m.objective = pyo.Objective(expr=m.cosh(m.x[0]))
    assert "L-BFGS" in solve(m).message


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_same_input_gives_the_same_iterates_even_on_a_kept_structure(variant):
    m = hs(100)
    start, first = point(m), iterates(m, **VARIANTS[variant])
    m.x.set_values(dict(enumerate(start)))
    assert len(first) > 5
    assert iterates(m, **VARIANTS[variant]) == first
    assert iterates(hs(100), **VARIANTS[variant]) == first
