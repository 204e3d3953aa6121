"""diagnose on models whose faults are known."""

import io

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxModel,
)
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.optimize import linprog
from scipy.sparse import coo_matrix, csr_array
from scipy.sparse.csgraph import structural_rank

from pyomo_procopt import diagnose
from pyomo_procopt.methods.result import Status
from pyomo_procopt.search.diagnosis import failure
from pyomo_procopt.search.diagnosis.trials import Trials

SEEDED = settings(max_examples=30, deadline=None, derandomize=True)


def printed(m):
    m.pprint(stream := io.StringIO())
    return stream.getvalue()


def found(report, kind):
    """The names in the findings of this kind."""
    return [c.name for one in report.findings if one.kind == kind for c in one.components]


def first(m, **options):
    """The first finding's kind and names, after checking that the model is unchanged."""
    before, report = printed(m), diagnose(m, **options)
    assert printed(m) == before
    assert len(str(report).splitlines()) < 50
    return report.findings[0].kind, [c.name for c in report.findings[0].components]


def evaporators():
    """Three solved effects that concentrate a solution; square."""
    m = pyo.ConcreteModel()
    m.flow = pyo.Var(range(4), bounds=(0, None), initialize=8)
    m.solids = pyo.Var(range(4), bounds=(0, 1), initialize=0.1)
    m.steam = pyo.Var(initialize=2.1)
    m.boiled = pyo.Var([1, 2, 3], initialize=1)
    m.heat = pyo.Constraint([1, 2, 3], rule=lambda m, k: m.boiled[k] == m.steam / 1.13**k)
    m.mass = pyo.Constraint([1, 2, 3], rule=lambda m, k: m.flow[k - 1] == m.flow[k] + m.boiled[k])
    m.salt = pyo.Constraint(
        [1, 2, 3], rule=lambda m, k: m.flow[k - 1] * m.solids[k - 1] == m.flow[k] * m.solids[k]
    )
    m.flow[0].fix(10)
    m.solids[0].fix(0.1)
    m.steam.fix()
    pyo.assert_optimal_termination(pyo.SolverFactory("procopt_ip").solve(m))
    return m


def linear(a):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(a.shape[1]), initialize=1)
    m.c = pyo.Constraint(range(len(a)))
    for i, row in enumerate(a):
        m.c[i] = sum(row[j] * m.x[j] for j in row.nonzero()[0].tolist()) == row.sum()
    return m


def test_a_sound_model_has_no_findings():
    report = diagnose(evaporators())
    assert (report.findings, report.ok, report.solves) == ([], True, True)
    assert (report.variables, report.degrees_of_freedom) == (9, 0)
    assert "Nothing was found" in str(report)


def test_an_impossible_purity_comes_with_its_shortfall():
    m = evaporators()
    m.steam.unfix()
    m.steam.setub(3)
    m.purity = pyo.Constraint(expr=m.solids[3] >= 0.4)
    m.harmless = pyo.Constraint(expr=m.flow[1] <= 9.9)
    kind, names = first(m)
    assert (kind, set(names[:2])) == ("conflict", {"purity", "steam"})
    assert "harmless" not in names
    effects = sum(1.13**-k for k in (1, 2, 3))
    text = " ".join(diagnose(m).findings[0].details)
    assert f"missed by {0.4 - 1 / (10 - 3 * effects):.4g}" in text
    assert f"has to be {7.5 / effects:.5g}"[:-1] in text


def test_a_missing_specification():
    m = evaporators()
    m.solids[0].unfix()
    assert first(m) == ("underdetermined", [f"solids[{k}]" for k in (0, 3, 1, 2)])
    m.cost = pyo.Objective(expr=(m.solids[3] - 0.3) ** 2)
    assert diagnose(m).ok


@pytest.mark.parametrize("value", [0.3, None])
def test_a_duplicated_specification(value):
    m = evaporators()
    m.solids[3].fix(value or m.solids[3].value)
    kind, names = first(m)
    assert (kind, names[0]) == ("overdetermined", "solids[3]")
    assert diagnose(m).degrees_of_freedom == -1


def test_a_repeated_equation_is_narrowed_to_its_twin():
    m = evaporators()
    m.again = pyo.Constraint(expr=2 * m.flow[2] - 2 * m.boiled[3] == 2 * m.flow[3])
    assert first(m) == ("overdetermined", ["again", "mass[3]"])


@pytest.mark.parametrize("start", [None, 4.0])
def test_a_wrong_bound(start):
    m = evaporators()
    m.flow[2].value = start or m.flow[2].value
    m.flow[2].setub(5)
    kind, names = first(m)
    assert (kind, names[0]) == ("conflict", "flow[2]")


def test_a_fixed_value_that_asks_for_a_negative_flow():
    m = evaporators()
    m.steam.fix(5)
    assert first(m)[1][0] == "steam"


def test_a_start_on_a_plateau():
    m = evaporators()
    m.z = pyo.Var(initialize=90)
    m.bell = pyo.Constraint(expr=m.flow[3] == 9 * pyo.exp(-(m.z**2)))
    assert first(m) == ("start", ["z"])
    assert "Changing 1 value is enough" in str(diagnose(m))


def test_a_stray_starting_value_that_the_solver_survives():
    m = evaporators()
    m.boiled[2].value = 1e5
    assert first(m) == ("start", ["boiled[2]"])
    assert diagnose(m).ok


def test_an_undefined_start_names_the_operation(m):
    m.x, m.y = pyo.Var(initialize=-4), pyo.Var(initialize=1)
    m.entropy = pyo.Constraint(expr=pyo.log(m.x) == m.y)
    m.level = pyo.Constraint(expr=m.y == 1)
    assert first(m) == ("evaluation", ["x", "y", "entropy"])
    report = diagnose(m)
    assert "log(-4)" in report.findings[0].summary
    assert found(report, "start") == ["x"]


def test_the_conflict_is_minimal_and_separate_ones_are_set_apart(m):
    m.x, m.y, m.z = pyo.Var(), pyo.Var(), pyo.Var()
    m.low = pyo.Constraint([5, 6, 7], rule=lambda m, k: m.x + m.y >= k)
    m.cap_x, m.cap_y = pyo.Constraint(expr=m.x <= 1), pyo.Constraint(expr=m.y <= 1)
    m.a, m.b = pyo.Constraint(expr=m.z >= 1.1), pyo.Constraint(expr=m.z <= 1)
    m.f = pyo.Objective(expr=m.x**2)
    kind, names = first(m)
    assert (kind, sorted(name[:3] for name in names)) == ("conflict", ["cap", "cap", "low"])
    assert "separate conflicts: " in str(diagnose(m))


@SEEDED
@given(st.integers(0, 10**6))
def test_conflicts_of_linear_inequalities_are_irreducible(seed):
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    a, b = random.normal(size=(8, 3)), random.normal(size=8) - 1
    m.x = pyo.Var(range(3), initialize=1)
    m.c = pyo.Constraint(range(8), rule=lambda m, i: sum(a[i, j] * m.x[j] for j in m.x) <= b[i])
    m.f = pyo.Objective(expr=sum(x**2 for x in m.x.values()))

    def feasible(rows):
        return linprog(np.zeros(3), a[rows], b[rows], bounds=(None, None)).status == 0

    rows = [int(name[2:-1]) for name in found(diagnose(m), "conflict")]
    assert feasible(list(range(8))) == (not rows)
    if rows:
        assert not feasible(rows)
        assert all(feasible([i for i in rows if i != k]) for k in rows)


@SEEDED
@given(st.integers(0, 10**6))
def test_the_parts_are_those_that_leave_the_structural_rank_alone(seed):
    random = np.random.default_rng(seed)
    a = random.uniform(1, 2, (7, 7)) * (random.uniform(size=(7, 7)) < 0.2)
    a[np.arange(7), random.integers(7, size=7)] = random.uniform(1, 2, 7)
    a = a[:, a.any(axis=0)]
    report, rank = diagnose(linear(a), solve=False), structural_rank(csr_array(a))
    for kind, name, axis in (("overdetermined", "c", 0), ("underdetermined", "x", 1)):
        spare = (structural_rank(csr_array(np.delete(a, k, axis))) for k in range(a.shape[axis]))
        expected = [f"{name}[{k}]" for k, left in enumerate(spare) if left == rank]
        assert sorted(found(report, kind)) == expected


@SEEDED
@given(st.integers(0, 10**6))
def test_a_planted_dependence_is_found_whatever_the_units(seed):
    random = np.random.default_rng(seed)
    a, rows = random.normal(size=(9, 9)), random.choice(9, 3, replace=False)
    a[rows[0]] = 2 * a[rows[1]] - 3 * a[rows[2]]
    a *= 10.0 ** random.integers(-4, 5, (9, 1)) * 10.0 ** random.integers(-4, 5, 9)
    report = diagnose(linear(a), solve=False)
    assert sorted(found(report, "dependent")) == [f"c[{i}]" for i in sorted(rows)]


def test_a_long_ill_conditioned_chain_is_not_dependent(m):
    n = 20_000
    m.u = pyo.Var(range(n + 1), initialize=1)
    m.c = pyo.Constraint(range(1, n), rule=lambda m, k: m.u[k - 1] + m.u[k + 1] == 2 * m.u[k])
    m.u[0].fix()
    m.u[n].fix()
    assert diagnose(m, solve=False).findings == []


def test_a_singular_point_is_only_a_warning(m):
    m.flow, m.share = pyo.Var(initialize=0), pyo.Var(initialize=0.5)
    m.shut = pyo.Constraint(expr=m.flow == 0)
    m.part = pyo.Constraint(expr=m.flow * m.share == 0)
    report = diagnose(m)
    assert (sorted(found(report, "dependent")), report.ok) == (["part", "shut"], True)


def test_the_suggested_factors_cure_the_scaling(m):
    m.p, m.c = pyo.Var(initialize=2e7), pyo.Var(initialize=1e-6)
    m.zero = pyo.Var(initialize=1e-13)
    m.pressure = pyo.Constraint(expr=m.p == 2e7 + m.zero)
    m.henry = pyo.Constraint(expr=1e13 * m.c == m.p)
    m.rest = pyo.Constraint(expr=m.zero == 0)
    report = diagnose(m)
    factors = {component.name: factor for component, factor in report.scaling_factors.items()}
    assert factors == pytest.approx({"p": 1e-7, "c": 1e6, "pressure": 1e-7, "henry": 1e-7})
    assert set(found(report, "scaling")) == set(factors)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update(report.scaling_factors)
    assert diagnose(m).findings == []


def test_contradictions_in_the_data(m):
    m.a, m.b = pyo.Var(initialize=1), pyo.Var(bounds=(0, 1))
    m.same = pyo.Constraint(expr=m.a == m.b)
    m.a.fix()
    m.b.fix(2, skip_validation=True)
    assert first(m) == ("contradiction", ["same", "a", "b"])
    m.b.fix(1)
    assert first(m) == ("overdetermined", ["a", "b", "same"])
    m.b.unfix()
    m.b.setlb(3)
    assert first(m) == ("contradiction", ["b"])


def test_an_unbounded_objective(m):
    m.x, m.y = pyo.Var(initialize=1), pyo.Var(bounds=(0, 1))
    m.f = pyo.Objective(expr=m.y - m.x)
    assert first(m) == ("unbounded", ["x"])


def test_long_sums_inside_functions_add_no_variables_to_the_report(m):
    m.x = pyo.Var(range(300), initialize=1, bounds=(0, 2))
    m.gain = pyo.Var(initialize=1)
    m.gain.fix()
    m.need = pyo.Constraint(expr=pyo.sqrt(sum(m.gain * x for x in m.x.values())) >= 30)
    m.f = pyo.Objective(expr=m.x[0])
    report = diagnose(m)
    assert (report.variables, report.equations, report.inequalities) == (300, 0, 1)
    assert found(report, "conflict")[0] == "need"
    assert len(found(report, "conflict")) == 302
    assert len(str(report).splitlines()) < 20


class Square(ExternalGreyBoxModel):
    interrupts = False

    def input_names(self):
        return ["u"]

    def output_names(self):
        return ["y"]

    def set_input_values(self, values):
        self.u = values[0]

    def evaluate_outputs(self):
        if self.interrupts and self.u != 1:
            raise KeyboardInterrupt
        return np.array([self.u**2])

    def evaluate_jacobian_outputs(self):
        return coo_matrix(([2 * self.u], ([0], [0])))


def test_a_grey_box_and_ctrl_c(m):
    m.box = ExternalGreyBoxBlock(external_model=(square := Square()))
    m.box.inputs["u"].value = 1
    m.box.inputs["u"].bounds = 0.5, 2
    m.target = pyo.Constraint(expr=m.box.outputs["y"] == 9)
    assert set(found(diagnose(m), "conflict")[:2]) == {"box.inputs[u]", "target"}
    square.interrupts = True
    assert "interrupted" in diagnose(m).findings[-1].summary


def refusals():
    m = pyo.ConcreteModel()
    m.n = pyo.Var(domain=pyo.Integers)
    m.c = pyo.Constraint(expr=m.n == 1)
    yield m, "n is discrete"
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t)
    m.rate = DerivativeVar(m.x)
    m.c = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == 1)
    yield m, "has not been discretised"
    yield pyo.AbstractModel(), "is abstract"


@pytest.mark.parametrize(("model", "cause"), list(refusals()))
def test_a_refusal_is_a_finding(model, cause):
    report = diagnose(model)
    assert [one.kind for one in report.findings] == ["refused"]
    assert cause in report.findings[0].summary
    assert (report.ok, report.degrees_of_freedom) == (False, None)


def test_models_with_little_in_them(m):
    assert diagnose(m).ok
    m.x = pyo.Var(bounds=(1, 1))
    m.f = pyo.Objective(expr=m.x)
    assert diagnose(m).ok
    m.c = pyo.Constraint(expr=m.x >= 2)
    assert first(m)[0] == "conflict"


def test_the_time_limit_is_reported():
    m = evaporators()
    m.steam.fix(2)
    report = diagnose(m, time_limit=1e-9)
    assert [one.kind for one in report.findings] == ["incomplete"]
    assert not report.ok


@pytest.mark.parametrize(
    "options",
    [
        {"time_limit": 0},
        {"time_limit": "5"},
        {"solve": "no"},
        {"noise_level": -1},
        {"smoothing": "yes"},
    ],
)
def test_bad_options(m, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        diagnose(m, **options)


def test_something_that_is_no_model():
    with pytest.raises(TypeError, match="model or block"):
        diagnose("model.nl")


def test_an_indexed_block_is_diagnosed_as_a_whole(m):
    m.b = pyo.Block([1, 2])
    for b in m.b.values():
        b.x, b.y = pyo.Var(initialize=1), pyo.Var(initialize=1)
        b.c = pyo.Constraint(expr=b.x == b.y)
    assert diagnose(m.b).degrees_of_freedom == 2


def test_a_missing_external_library_is_a_finding(m):
    m.x = pyo.Var(initialize=1)
    m.steam = pyo.ExternalFunction(library="no_such_library.so", function="enthalpy")
    m.c = pyo.Constraint(expr=m.steam(m.x) == 1)
    assert "no_such_library" in diagnose(m).findings[0].summary


def test_a_later_solve_is_not_affected():
    outcomes = []
    for examine in (diagnose, id):
        m = evaporators()
        m.steam.fix(5)
        examine(m)
        m.steam.fix(2.5)
        results = pyo.SolverFactory("procopt_ip").solve(m, warmstart=True)
        outcomes.append((results.solver.iterations, m.solids[3].value))
    assert outcomes[0] == outcomes[1]


def test_a_value_fixed_outside_its_bounds_is_an_error_once_the_solve_fails(m):
    m.share, m.root = pyo.Var(bounds=(0, 1)), pyo.Var(initialize=1)
    m.c = pyo.Constraint(expr=m.root**2 == 2 - m.share)
    m.share.set_value(1.5, skip_validation=True)
    m.share.fix()
    assert diagnose(m).ok
    m.share.set_value(45, skip_validation=True)
    assert first(m) == ("contradiction", ["share"])
    assert diagnose(m).findings[0].severity == "error"


@pytest.mark.parametrize("whole_block", [False, True])
def test_a_deactivated_equation_is_named(m, whole_block):
    m.x, m.y, m.z = (pyo.Var(initialize=1) for _ in range(3))
    m.link = pyo.Block()
    m.link.c = pyo.Constraint(expr=m.x == 2 * m.y)
    m.total, m.level = pyo.Constraint(expr=m.x + m.y == 3), pyo.Constraint(expr=m.z == 1)
    m.unrelated = pyo.Constraint(expr=m.z == 2)
    m.unrelated.deactivate()
    (m.link if whole_block else m.link.c).deactivate()
    assert first(m) == ("underdetermined", ["link.c", "y", "x"])


def test_a_noisy_box_is_diagnosed_as_it_is_solved(m):
    random = np.random.default_rng(0)
    m.x, m.y = pyo.Var(initialize=2), pyo.Var(initialize=2)
    m.box = pyo.ExternalFunction(lambda x: float(np.exp(x) + random.uniform(-1e-5, 1e-5)))
    m.plant = pyo.Constraint(expr=m.y == m.box(m.x))
    m.cost = pyo.Objective(expr=(m.x - 1) ** 2 + m.y**2)
    assert diagnose(m, noise_level=1e-5).findings == []
    assert "noise_level" in unsolved(m, Status.TIME_LIMIT).remedy


def test_a_kink_is_diagnosed_as_it_is_solved(m):
    m.x, m.y = pyo.Var(initialize=5), pyo.Var(initialize=-3)
    m.cost = pyo.Objective(expr=abs(m.x + m.y - 1) + 3 * abs(m.x - 2 * m.y) + 0.1 * m.x**2)
    assert "give smoothing" in diagnose(m).findings[0].remedy
    assert diagnose(m, smoothing=1e-4).ok


def unsolved(m, status, feasible=False):
    """The finding if every solve of the model ends at its start, after many steps."""
    real = Trials.solve

    def stuck(trials, x, *limits, **named):
        result = real(trials, x, max_iter=0)
        return result._replace(status=status, iterations=500, x=x)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Trials, "solve", stuck)
        if not feasible:
            patch.setattr(failure, "first_least_violation", lambda *_: None)
        finding = diagnose(m).findings[0]
    assert finding.kind == "unsolved"
    return finding


def test_an_unexplained_failure_names_the_edited_value(m):
    m.p, m.drop = pyo.Var(range(11), initialize=lambda m, k: 20 - k), pyo.Var(range(10))
    m.pipe = pyo.Constraint(range(10), rule=lambda m, k: m.p[k + 1] == m.p[k] - m.drop[k])
    m.p[0].fix()
    m.drop.fix(1)
    m.drop[4].fix(90)
    assert unsolved(m, Status.TIME_LIMIT).components[0] is m.drop[4]


def test_the_start_is_blamed_only_if_another_solves():
    m = evaporators()
    m.steam.fix(2)
    assert "has a feasible point" in str(unsolved(m, Status.TIME_LIMIT, feasible=True))
