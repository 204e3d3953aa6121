"""procopt_rsqp on the paper's examples, its options, and what it refuses."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.models import disc, point, program
from support.optimality import assert_kkt, state, with_multipliers

from pyomo_procopt.methods.rsqp.iteration import Iteration

approx = pytest.approx
both_bases = pytest.mark.parametrize("basis", ["coordinate", "orthogonal"])


def optimise(m, callback=None, **options):
    results = pyo.SolverFactory("procopt_rsqp").solve(m, options=options, callback=callback)
    assert pyo.check_optimal_termination(results), results.solver.message
    return results.solver


def himmelblau(start):
    return program(
        [start] * 3,
        lambda a, b, c: 1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c,
        lambda a, b, c: [a**2 + b**2 + c**2 == 25, 8 * a + 14 * b + 7 * c == 56],
        [(0, None)] * 3,
    )


def binary_column(trays):
    """Constant volatility; long ones pinch, and have trace fractions at both ends."""
    m = pyo.ConcreteModel()
    m.reflux = pyo.Var(bounds=(0.2, 20), initialize=4)
    m.distillate = pyo.Var(bounds=(0.1, 0.9), initialize=0.45)
    m.x = pyo.Var(range(trays + 1), bounds=(0, 1), initialize=0.5)
    vapour, m.balances = (m.reflux + 1) * m.distillate, pyo.ConstraintList()
    for n in range(trays):
        below, y = int(n >= trays // 2), 2.5 * m.x[n + 1] / (1 + 1.5 * m.x[n + 1])
        down = (m.reflux * m.distillate + below) * m.x[n]
        m.balances.add(vapour * y + 0.5 * below == down + m.distillate * m.x[0])
    m.balances.add(m.distillate * m.x[0] + (1 - m.distillate) * m.x[trays] == 0.5)
    m.x[trays].setub(0.02)
    m.purity = pyo.Constraint(expr=m.x[0] >= 0.98)
    m.cost = pyo.Objective(expr=vapour)
    return with_multipliers(m)


@both_bases
@pytest.mark.parametrize("cross_term", ["differences", "broyden", "none"])
@pytest.mark.parametrize("start", [2, 10])
def test_himmelblaus_problem_4(start, basis, cross_term):
    m = himmelblau(start)
    assert optimise(m, basis=basis, cross_term=cross_term).iterations <= 20
    assert m.objective() == approx(961.7151721, abs=1e-7)
    assert_kkt(m)


def test_an_inconsistent_start_goes_through_the_linear_phase(capsys):
    pyo.SolverFactory("procopt_rsqp").solve(himmelblau(2), tee=True)
    first = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("   1"))
    assert first.split()[-2].endswith("l")


@both_bases
def test_the_inconsistent_start_of_biegler_and_cuthrell(basis):
    m = program(
        [0] * 4,
        lambda a, b, c, d: b,
        lambda a, b, c, d: [1 + a - b**2 + c == 0, a - b**2 - d == -2],
        [(None, None), (0.5, None), (0, None), (0, None)],
    )
    optimise(m, basis=basis)
    assert m.objective() == approx(0.5)


def test_lalees_recurrence_gets_a_stable_basis():
    n = 300
    m = program(
        [-4] + [1] * (n - 1),
        lambda *x: sum((x[i] + x[i + 1]) ** 2 for i in range(n - 1)),
        lambda *x: [x[j] + 2 * x[j + 1] + 3 * x[j + 2] == 1 for j in range(n - 2)],
    )
    optimise(m)
    rows = np.eye(n - 2, n) + 2 * np.eye(n - 2, n, 1) + 3 * np.eye(n - 2, n, 2)
    sums = np.eye(n - 1, n) + np.eye(n - 1, n, 1)
    kkt = np.block([[sums.T @ sums, rows.T], [rows, np.zeros((n - 2, n - 2))]])
    assert point(m) == approx(np.linalg.solve(kkt, np.arange(2 * n - 2) >= n)[:n], abs=1e-6)


@both_bases
@pytest.mark.parametrize("options", [{}, {"block_structure": False}, {"projected_steps": False}])
def test_a_long_column_reaches_underwoods_minimum_reflux(basis, options):
    m, seen = binary_column(80), []
    optimise(m, lambda p: seen.extend(map(p.value, m.x.values())), basis=basis, **options)
    assert m.reflux.value == approx((0.98 / 0.5 - 2.5 * 0.02 / 0.5) / 1.5, rel=1e-4)
    assert 0 <= min(seen) <= max(seen) <= 1
    assert_kkt(m)


@pytest.mark.parametrize("basis", ["coordinate", "orthogonal"])
def test_the_range_step_is_that_of_the_basis(basis):
    m = program([0, 0], None, lambda a, b: [a + 2 * b == 5])
    optimise(m, basis=basis, decisions=[m.x[0]])
    assert point(m) == approx([0, 2.5] if basis == "coordinate" else [1, 2])


def test_a_bound_on_a_dependent_variable_holds_the_optimum():
    m = program(
        [0, 1], lambda u, s: (u - 3) ** 2, lambda u, s: [s == pyo.exp(u)], [(None, None), (0, 2)]
    )
    optimise(m, decisions=[m.x[0]])
    assert point(m) == approx([np.log(2), 2])
    assert m.ipopt_zU_out[m.x[1]] == approx(np.log(2) - 3)


def test_the_basis_changes_on_the_way_round_a_circle(monkeypatch):
    updates, change = [], Iteration._change_basis

    def watched(self, spaces):
        change(self, spaces)
        updates.append(self.hessian.updates)

    monkeypatch.setattr(Iteration, "_change_basis", watched)
    m = program([0.1, 0.995], lambda a, b: (a - 2) ** 2 + b**2, lambda a, b: [a**2 + b**2 == 1])
    optimise(m)
    assert point(m) == approx([1, 0], abs=1e-6)
    assert updates
    assert min(updates) > 0


def test_rows_that_are_dependent_at_the_start_only():
    m = program(
        [0, 0, 1],
        lambda a, b, c: (a - 1) ** 2 + (b - 2) ** 2 + c**2,
        lambda a, b, c: [a + c == 1, a + c + b**2 + a * b == 1 + 0 * b, 2 * a + 2 * c == 2],
    )
    optimise(m)
    assert point(m) == approx([1, 0, 0], abs=1e-6)


def test_a_saddle_point_is_left():
    m = program([0, 0], lambda a, b: a**2 + (b**2 - 1) ** 2)
    assert "saddle" in optimise(m).message
    assert m.objective() == approx(0, abs=1e-10)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.sampled_from(["coordinate", "orthogonal"]))
def test_random_feasible_problems_end_at_kkt_points(seed, basis):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 9)
    inside, target = rng.uniform(-1, 1, n), rng.normal(size=n) * 3
    slopes = rng.normal(size=(rng.integers(1, n), n))

    def rows(*x):
        for k, row in enumerate(slopes.tolist()):
            body = sum(a * (v - at) for a, v, at in zip(row, x, inside.tolist(), strict=True))
            body += 0.2 * (x[k] ** 2 - float(inside[k]) ** 2)
            yield body <= 0 if k % 3 == 2 else body == 0

    m = program(
        rng.uniform(-2, 2, n).tolist(),
        lambda *x: sum((v - at) ** 2 for v, at in zip(x, target.tolist(), strict=True)),
        rows,
        [(-2, 2)] * n,
    )
    optimise(m, basis=basis)
    assert_kkt(m)


def test_a_warm_start_keeps_the_reduced_hessian():
    counts = []
    for warmstart in (False, True):
        m = program([1] * 8, None, lambda *x: [sum(x) == 3])
        m.p = pyo.Param(initialize=1, mutable=True)
        m.cost = pyo.Objective(expr=sum(2**k * pyo.cosh(m.x[k] - m.p) for k in m.x))
        optimise(m)
        m.p = 1.01
        results = pyo.SolverFactory("procopt_rsqp").solve(m, warmstart=warmstart)
        counts.append(results.solver.iterations)
    assert counts[1] < 0.7 * counts[0]


@pytest.mark.parametrize(
    "decisions",
    [lambda m: m.reflux, lambda m: [m.reflux, "distillate"], lambda m: "x[0], reflux"],
)
def test_ways_to_give_decisions(decisions):
    m = binary_column(12)
    optimise(m, decisions=decisions(m))
    assert_kkt(m)


def test_singular_decisions_are_reported_with_rows_and_variables():
    m = pyo.ConcreteModel()
    for name in ("feed", "split", "heat", "duty", "aside"):
        m.add_component(name, pyo.Var(initialize=1))
    m.mass = pyo.Constraint(expr=m.feed == 2 * m.split)
    m.energy = pyo.Constraint(expr=m.heat + m.duty == m.feed)
    m.innocent = pyo.Constraint(expr=m.aside == m.feed**2)
    before = state(m)
    with pytest.raises(
        ValueError, match=r"feed, split held, mass .* determines duty, heat"
    ) as error:
        optimise(m, decisions=[m.feed, m.split])
    assert "innocent" not in str(error.value)
    assert "aside" not in str(error.value)
    assert state(m) == before


def test_numerically_singular_decisions_are_reported():
    m = program([0] * 3, None, lambda a, b, c: [a + b + c == 1, 0.3 * a + 0.3 * b == c])
    with pytest.raises(ValueError, match=r"x\[2\] held, rows\[1\], rows\[2\] .* x\[1\], x\[0\]"):
        optimise(m, decisions=[m.x[2]])


@pytest.mark.parametrize(
    ("decisions", "words"),
    [
        (lambda m: [m.x, m.x], "x is listed twice"),
        (lambda m: [m.radius], "radius is not a variable"),
        (lambda m: [m.rim], "rim is not a variable"),
        (lambda m: [m.held], "held is fixed"),
        (lambda m: [m.idle], "idle occurs in no"),
        (lambda m: "nothing", "no decision named 'nothing'"),
        (lambda m: [3], "3 is not a component"),
    ],
)
def test_bad_decisions_are_named(decisions, words):
    m = disc()
    m.idle, m.held = pyo.Var(), pyo.Var()
    m.held.fix(1)
    with pytest.raises(ValueError, match=words):
        optimise(m, decisions=decisions(m))


def test_too_many_degrees_of_freedom_are_refused():
    m = program([1] * 2500, lambda *x: sum(v**2 for v in x))
    with pytest.raises(ValueError, match=r"2500 degrees.*max_decisions=2000.*procopt_ip"):
        optimise(m)
    assert set(point(m)) == {1}
