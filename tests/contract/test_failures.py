"""A solve that fails names the cause; a model that cannot be accepted is left as it was."""

import math

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port
from support.models import disc, point, program, steep_bowl
from support.optimality import state

Stop, approx, kind = pyo.TerminationCondition, pytest.approx, pytest.mark.kind


def assert_stops(results, condition, *named):
    assert results.solver.termination_condition == condition, results.solver.message
    assert not pyo.check_optimal_termination(results)
    for name in named:
        assert name in results.solver.message


def test_conflicting_constraints_are_named_and_no_others(solver):
    m = disc()
    m.z = pyo.Var(initialize=0)
    m.order = pyo.Constraint(expr=m.x + 2 * m.y >= 15)
    m.innocent = pyo.Constraint(expr=m.z == m.x - m.y)
    results = solver.solve(m)
    assert_stops(results, Stop.infeasible, "rim", "order")
    assert "innocent" not in results.solver.message


def test_a_bound_in_the_conflict_is_named(solver):
    m = program([0, 0], None, lambda a, b: [a + b == 5], [(0, 1), (0, 3)])
    assert_stops(solver.solve(m), Stop.infeasible, "rows[1]", "x[0]", "x[1]")
    assert point(m) == approx([1, 3], abs=1e-3)


@kind("nonconvex")
@pytest.mark.parametrize(
    "rows",
    [
        lambda a, b: [a**2 + 1 == 0, b == 1],
        lambda a, b: [a + b == 1, a + b == 1.01],
        lambda a, b: [a == 1, b == 1, a * b == 2],
        lambda a, b: [1e9 * a >= 1e9 + 1e6, a <= 1],
        lambda a, b: [pyo.exp(a) + b**2 <= -0.01],
    ],
    ids=["no real root", "parallel", "overdetermined", "steep", "asymptote"],
)
def test_equations_without_a_solution(solver, rows):
    assert_stops(solver.solve(program([2, 3], None, rows)), Stop.infeasible, "rows[")


@pytest.mark.parametrize("crossed", ["x", "band"])
def test_crossed_bounds(solver, crossed):
    m = disc()
    m.band = pyo.Constraint(expr=(m.radius, m.y, 4 if crossed == "band" else 6))
    m.x.setlb(21 if crossed == "x" else 0)
    before = state(m)
    assert_stops(solver.solve(m), Stop.infeasible, f"{crossed} (")
    assert state(m) == before


@pytest.mark.parametrize("others_free", [False, True])
def test_a_constraint_on_fixed_variables_alone(solver, optimise, others_free):
    m = disc()
    m.z = pyo.Var(initialize=0)
    m.link = pyo.Constraint(expr=m.z == m.x - 3)
    m.x.fix(3)
    m.y.fix(4)
    m.z.fixed = not others_free
    optimise(m)
    m.y.fix(4.1)
    assert_stops(solver.solve(m), Stop.infeasible, "rim")


@kind("unbounded")
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("gain", [lambda x: x, pyo.log, pyo.sqrt], ids=["x", "log", "sqrt"])
def test_an_unbounded_objective_names_what_runs_away(m, solver, gain, sense):
    m.output, m.steady = pyo.Var(bounds=(1, None), initialize=2), pyo.Var(initialize=0)
    m.profit = pyo.Objective(expr=int(sense) * ((m.steady - 1) ** 2 - gain(m.output)), sense=sense)
    results = solver.solve(m)
    assert_stops(results, Stop.unbounded, "output")
    assert "steady" not in results.solver.message


@kind("unbounded")
def test_unbounded_along_a_constraint(solver):
    m = program([0, 0], lambda a, b: -a - b, lambda a, b: [a - 3 * b == 2])
    assert_stops(solver.solve(m), Stop.unbounded, "x[0]", "x[1]")


@pytest.mark.parametrize(
    ("operation", "word"),
    [
        (lambda x: pyo.log(x - 3), "log"),
        (lambda x: pyo.sqrt(-x), "sqrt"),
        (lambda x: pyo.acos(x), "acos"),
        (lambda x: 1 / (x - 2), "/"),
        (lambda x: (1 - x) ** 0.3, "**"),
        (lambda x: pyo.exp(500 * x), "exp"),
    ],
)
@pytest.mark.parametrize("place", ["constraint", "objective", "fixed", "fixed in the objective"])
def test_an_undefined_start_is_located(m, solver, operation, word, place):
    m.x, m.y = pyo.Var(initialize=2), pyo.Var(initialize=1)
    m.x.fixed = "fixed" in place
    m.sound = pyo.Constraint(expr=m.y >= 0)
    if "objective" in place:
        m.culprit = pyo.Objective(["top"], rule=lambda m, _: operation(m.x) + m.y)
    else:
        m.culprit = pyo.Constraint(["top"], rule=lambda m, _: operation(m.x) <= m.y)
    results = solver.solve(m)
    assert_stops(results, Stop.error, "culprit[top]", word)
    assert "sound" not in results.solver.message
    assert point(m) == [2, 1]


@kind("iterates")
def test_the_iteration_limit_keeps_the_best_point(solver):
    m, seen = steep_bowl(), []
    start = pyo.value(m.height)
    results = solver.solve(m, options={"max_iter": 3}, callback=lambda p: seen.append(p.objective))
    assert_stops(results, Stop.maxIterations, "max_iter")
    assert results.solver.iterations == 3
    assert pyo.value(m.height) == approx(min(seen))
    assert pyo.value(m.height) < start


@pytest.mark.parametrize(
    "limit",
    [
        {"timelimit": 1e-9},
        {"options": {"max_wall_time": 1e-9}},
        {"options": {"max_cpu_time": 1e-9}},
    ],
)
def test_a_time_limit_that_has_passed(solver, limit):
    assert_stops(solver.solve(steep_bowl(), **limit), Stop.maxTimeLimit, "time")


def test_the_time_limit_of_one_solve_overrides_the_lasting_one(solver):
    solver.options["max_wall_time"] = 1000
    assert_stops(solver.solve(steep_bowl(), timelimit=1e-9), Stop.maxTimeLimit)


@kind("iterates")
def test_ctrl_c_in_a_callback_keeps_the_best_point(solver, optimise):
    m, seen = steep_bowl(), []

    def interrupt(progress):
        seen.append(progress.objective)
        if progress.iteration == 3:
            raise KeyboardInterrupt

    assert_stops(solver.solve(m, callback=interrupt), Stop.userInterrupt, "interrupted")
    assert pyo.value(m.height) == approx(min(seen))
    assert min(seen) < seen[0]
    optimise(m)
    assert point(m) == approx([1, -2], abs=1e-4)


@kind("black_box", "iterates")
def test_ctrl_c_in_any_evaluation(m, solver, optimise):
    calls = {"made": 0, "fatal": 0}

    def fgh(args, order, fixed):
        calls["made"] += 1
        if calls["made"] == calls["fatal"]:
            raise KeyboardInterrupt
        return math.cosh(args[0]), [math.sinh(args[0])], [math.cosh(args[0])]

    m.cosh = pyo.ExternalFunction(fgh=fgh)
    m.x = pyo.Var(initialize=3)
    m.height = pyo.Objective(expr=m.cosh(m.x))
    optimise(m)
    total = calls["made"]
    for fatal in sorted({*range(1, 6), total // 2, *range(total - 3, total + 1)}):
        m.x, calls["made"], calls["fatal"] = 3, 0, fatal
        try:
            results = solver.solve(m)
        except KeyboardInterrupt:
            pytest.fail(f"the interrupt escaped from evaluation {fatal} of {total}")
        if not pyo.check_optimal_termination(results):
            assert_stops(results, Stop.userInterrupt)
        assert abs(m.x.value) <= (3 if fatal < total - 3 else 0.1)
        calls["fatal"] = 0
        optimise(m)
        assert m.x.value == approx(0, abs=1e-4)


def special_ordered_set(m):
    m.pick = pyo.Var([1, 2], bounds=(0, 1))
    m.culprit = pyo.SOSConstraint(var=m.pick, sos=1)


def disjunction(m):
    m.culprit = Disjunction(expr=[[m.x <= 0], [m.y <= 0]])


def logical_constraint(m):
    m.on = pyo.BooleanVar()
    m.culprit = pyo.LogicalConstraint(expr=~m.on)


def complementarity(m):
    m.culprit = Complementarity(expr=complements(m.x >= 0, m.y >= 0))


def arc(m):
    m.inlet, m.outlet = Port(initialize={"flow": m.x}), Port(initialize={"flow": m.y})
    m.culprit = Arc(source=m.outlet, destination=m.inlet)


def derivative(m):
    m.t = ContinuousSet(bounds=(0, 1))
    m.holdup = pyo.Var(m.t)
    m.culprit = DerivativeVar(m.holdup)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.culprit[t] == -m.holdup[t])


def second_objective(m):
    m.culprit = pyo.Objective(expr=m.x)


def used(m, component):
    m.culprit = component
    m.use = pyo.Constraint(expr=m.x + m.culprit <= 30)
    return component


def parameter_of_nan(m):
    used(m, pyo.Param(initialize=math.nan, mutable=True))


def parameter_without_value(m):
    used(m, pyo.Param(mutable=True))


def fixed_without_value(m):
    used(m, pyo.Var()).fixed = True


def start_of_nan(m):
    used(m, pyo.Var(initialize=math.nan))


def bound_of_nan(m):
    used(m, pyo.Var(bounds=(math.nan, 1)))


def empty_expression(m):
    used(m, pyo.Expression())


def coefficient_of_nan(m):
    m.culprit = pyo.Constraint(expr=m.x + math.nan * m.y <= 1)


def variable_in_the_bound_of_a_range(m):
    m.culprit = pyo.Constraint(expr=pyo.inequality(m.y, m.x, 9))


def scaling_factor_of_zero(m):
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[used(m, pyo.Var())] = 0


def integer(m):
    used(m, pyo.Var(domain=pyo.Integers))


def binary(m):
    used(m, pyo.Var(domain=pyo.Binary))


@pytest.mark.parametrize("solved_before", [False, True])
@pytest.mark.parametrize(
    "spoil",
    [
        *(special_ordered_set, disjunction, logical_constraint, complementarity, arc, derivative),
        *(second_objective, parameter_of_nan, parameter_without_value, fixed_without_value),
        *(start_of_nan, bound_of_nan, empty_expression, coefficient_of_nan),
        *(variable_in_the_bound_of_a_range, scaling_factor_of_zero),
        *(pytest.param(one, marks=kind("discrete_refused")) for one in (integer, binary)),
    ],
)
def test_a_refusal_names_the_component_and_changes_nothing(solver, spoil, solved_before):
    m = disc()
    if solved_before:
        solver.solve(m)
    spoil(m)
    before = state(m)
    with pytest.raises(ValueError, match="culprit"):
        solver.solve(m)
    assert state(m) == before


@kind("discrete_refused")
def test_a_variable_that_turns_discrete_between_solves(solver, optimise):
    m = disc()
    optimise(m)
    m.y.domain = pyo.Integers
    with pytest.raises(ValueError, match="y is discrete"):
        solver.solve(m)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"options": {"constr_vio_tol": 1e-6}}, "constr_viol_tol"),
        ({"options": {"tol": -1}}, "tol=-1"),
        ({"max_iter": 5}, "max_iter"),
    ],
)
def test_a_bad_option_changes_nothing(solver, keywords, words):
    m = disc()
    before = state(m)
    with pytest.raises(ValueError, match=words):
        solver.solve(m, **keywords)
    assert state(m) == before


def test_what_is_not_a_concrete_model(solver):
    with pytest.raises(ValueError, match="create_instance"):
        solver.solve(pyo.AbstractModel())
    with pytest.raises(TypeError, match="str"):
        solver.solve("model.nl")


def test_one_indexed_constraint_does_not_crowd_out_the_others(solver, m):
    m.x = pyo.Var(range(30), bounds=(0, 1), initialize=0.5)
    m.many = pyo.Constraint(range(1, 30), rule=lambda m, k: m.x[k] >= 5)
    m.single = pyo.Constraint(expr=m.x[0] >= 2)
    message = solver.solve(m).solver.message
    assert "single" in message
    assert message.count("many[") == 4
