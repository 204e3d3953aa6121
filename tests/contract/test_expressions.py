"""Whatever a continuous Pyomo model may be written with."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from support.models import disc, point, program
from support.optimality import assert_kkt, with_multipliers

approx, kind = pytest.approx, pytest.mark.kind
FUNCTIONS = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"


@kind("nonconvex")
@pytest.mark.parametrize("name", FUNCTIONS.split())
def test_every_function_is_inverted(m, optimise, name):
    root = 1.6 if name == "acosh" else 0.6
    m.x = pyo.Var(bounds=(root - 0.5, root + 0.35), initialize=root - 0.3)
    m.level = pyo.Constraint(expr=getattr(pyo, name)(m.x) == getattr(math, name)(root))
    optimise(m)
    assert m.x.value == approx(root, abs=1e-6)


@kind("nonconvex")
@pytest.mark.parametrize(
    "form",
    [lambda x: x**x, lambda x: 3**x, lambda x: x**-1.5, lambda x: (-x) ** 3, lambda x: 7 / x],
)
def test_powers_and_quotients(optimise, form):
    m = program([1.5], None, lambda x: [form(x) == form(2.0)], [(1, 4)])
    optimise(m)
    assert point(m) == approx([2], abs=1e-6)


def test_ceil_and_floor_of_data(m, optimise):
    m.p = pyo.Param(initialize=2.5, mutable=True)
    m.x, m.held = pyo.Var(), pyo.Var(initialize=-1.5)
    m.held.fix()
    m.miss = pyo.Objective(expr=(m.x - 10 * pyo.ceil(m.p) - pyo.floor(m.held)) ** 2)
    optimise(m)
    assert m.x.value == approx(28, abs=1e-5)


@kind("kinks")
@pytest.mark.parametrize(
    ("loss", "least"),
    [
        (lambda x: abs(x) + (x + 3) ** 2, -2.5),
        (lambda x: abs(x) ** 3 - 12 * x, 2),
        (lambda x: MaxExpression((x, 2 * x, -9)) + (x - 4) ** 2, 3),
        (lambda x: (x + 4) ** 2 - MinExpression((x, 2 * x, 9)), -3),
        (lambda x: pyo.Expr_if(x <= 0, x**2, 2 * x**2) - 8 * x, 2),
        (lambda x: pyo.Expr_if(pyo.inequality(-1, x, 1), x**2, 2 * abs(x) - 1) + (x - 5) ** 2, 4),
        (lambda x: pyo.Expr_if(x > 50, pyo.sqrt(x - 50) + x**3, (x - 7) ** 2), 7),
    ],
    ids=["abs", "abs cubed", "max", "min", "if", "if in a range", "undefined branch"],
)
def test_piecewise_functions(optimise, loss, least):
    m = program([0.5], loss)
    optimise(m)
    assert point(m) == approx([least], abs=1e-4)


def test_a_parameter_switches_the_branch(m, optimise):
    m.heating = pyo.Param(initialize=1, mutable=True)
    m.x, m.y = pyo.Var(initialize=0), pyo.Var(initialize=0)
    m.miss = pyo.Objective(expr=pyo.Expr_if(m.heating == 1, (m.x - 2) ** 2, (m.y - 3) ** 2))
    optimise(m)
    assert m.x.value == approx(2, abs=1e-5)
    m.heating = 0
    optimise(m)
    assert m.y.value == approx(3, abs=1e-5)


def test_named_expressions_and_an_objective_inside_a_constraint(m, optimise):
    m.x = pyo.Var([0, 1], initialize=0)
    m.offset = pyo.Expression([0, 1], rule=lambda m, k: m.x[k] - k)
    m.spread = pyo.Objective(expr=m.offset[0] ** 2 + m.offset[1] ** 2)
    m.spread.deactivate()
    m.budget = pyo.Constraint(expr=m.spread <= 2)
    m.gain = pyo.Objective(expr=m.offset[0] + m.offset[1], sense=pyo.maximize)
    optimise(m)
    assert point(m) == approx([1, 2], abs=1e-4)


def test_nesting_deeper_than_the_recursion_limit(m, optimise):
    m.x = pyo.Var(initialize=0)
    nested = m.x
    for _ in range(4000):
        nested = (nested + m.x) / 2
    m.miss = pyo.Objective(expr=(nested - 3) ** 2)
    optimise(m)
    assert m.x.value == approx(3, abs=1e-5)


def test_a_shared_expression_is_visited_once(m, optimise):
    m.x = pyo.Var(initialize=0)
    m.stage = pyo.Expression(range(60))
    m.stage[0] = m.x
    for k in range(1, 60):
        m.stage[k] = m.stage[k - 1] / 4 + 0.75 * m.stage[k - 1]
    m.miss = pyo.Objective(expr=(m.stage[59] - 3) ** 2)
    optimise(m)
    assert m.x.value == approx(3, abs=1e-5)


def test_the_square_of_a_long_sum(m, optimise):
    m.x = pyo.Var(range(49), initialize=0)
    total = sum(m.x.values())
    m.miss = pyo.Objective(expr=(total - 50) ** 2 + sum(v**2 for v in m.x.values()))
    m.cap = pyo.Constraint(expr=total**2 <= 24.5**2)
    optimise(with_multipliers(m))
    assert point(m) == approx([0.5] * 49, abs=1e-4)
    assert_kkt(m)


def test_units_and_numpy_numbers(m, optimise):
    units = pyo.units
    m.length = pyo.Var(initialize=1, units=units.m)
    m.wanted = pyo.Param(initialize=250, mutable=True, units=units.cm)
    m.floor = pyo.Constraint(expr=np.float32(2) * m.length >= np.int64(1) * units.m)
    m.miss = pyo.Objective(expr=(m.length - units.convert(m.wanted, units.m)) ** 2)
    optimise(m)
    assert m.length.value == approx(2.5, abs=1e-5)
    m.wanted = 0.2 * units.m
    optimise(m)
    assert m.length.value == approx(0.5, abs=1e-5)


@pytest.mark.parametrize(("target", "expected"), [(-7, 1), (2, 2), (9, 3)])
def test_a_range_holds_on_both_sides(optimise, target, expected):
    m = program([0], lambda x: (x - target) ** 2, lambda x: [pyo.inequality(3, 2 * x + 1, 7)])
    optimise(m)
    assert point(m) == approx([expected], abs=1e-5)
    assert_kkt(m)


def test_bounds_that_are_equal_infinite_or_from_a_domain(m, optimise):
    m.pinned = pyo.Var(bounds=(2, 2), initialize=0)
    m.share = pyo.Var(domain=pyo.UnitInterval, bounds=(-5, 5))
    m.loss = pyo.Var(domain=pyo.NonPositiveReals)
    m.wide, m.tied = pyo.Var(bounds=(-math.inf, 1e30)), pyo.Var()
    m.narrow = pyo.Constraint(expr=(4, m.tied + m.pinned, 4))
    m.idle = pyo.Constraint(expr=(None, m.wide, math.inf))
    m.miss = pyo.Objective(expr=sum((v - 6) ** 2 for v in m.component_data_objects(pyo.Var)))
    optimise(with_multipliers(m))
    assert point(m) == approx([2, 1, 0, 6, 2], abs=1e-5)
    assert_kkt(m)


def test_the_solution_never_leaves_its_bounds(optimise):
    m = program([5, 5, 5], lambda a, b, c: 1e3 * a - b + c, bounds=[(0, 9), (0, 3e6), (-1e4, 9)])
    optimise(m)
    assert point(m) == approx([0, 3e6, -1e4], rel=1e-7, abs=1e-6)
    assert all(v.lb <= v.value <= v.ub for v in m.x.values())


def test_maximisation(optimise):
    m = disc(pyo.maximize)
    results = optimise(m)
    assert point(m) == approx([3, 4], abs=1e-4)
    assert results.problem.lower_bound == approx(-25, abs=1e-4)


def test_without_an_objective_any_feasible_point_will_do(optimise):
    m = program([9, 9, None], None, lambda x, y, _: [x**2 + y**2 <= 4, x - y == 1])
    optimise(m)
    x, y, unused = point(m)
    assert x**2 + y**2 <= 4 + 1e-6
    assert x - y == approx(1, abs=1e-6)
    assert unused is None


def test_an_empty_model_and_a_constant_objective(m, optimise):
    assert optimise(m).solver.iterations == 0
    m.cost = pyo.Objective(expr=7)
    assert optimise(m).problem.upper_bound == 7


def test_fixed_variables_stay_even_if_discrete(optimise):
    m = disc()
    m.y.domain = pyo.Integers
    m.y.fix(3)
    optimise(m)
    assert point(m) == [approx(4, abs=1e-5), 3]


@kind("degenerate")
@pytest.mark.parametrize("spare", [False, True])
def test_redundant_equations(optimise, spare):
    def balances(a, b, c):
        return [a - b == 1, b + a == 5, 2 * a == 6, 3 * b - 3 * a == -3]

    m = program([0, 0, 0], (lambda a, b, c: (c - a) ** 2) if spare else None, balances)
    optimise(m)
    assert point(m) == approx([3, 2, 3 * spare], abs=1e-5)


def test_only_the_given_block_and_its_active_parts_count(m, optimise):
    m.feed = pyo.Var(initialize=0)
    m.elsewhere = pyo.Constraint(expr=m.feed == -1)
    m.unit = pyo.Block([1, 2])
    for k, unit in m.unit.items():
        unit.flow = pyo.Var(initialize=0)
        unit.split = pyo.Constraint(expr=unit.flow == k * m.feed)
    m.unit[2].inner, m.unit[2].off = pyo.Block(), pyo.Block()
    m.unit[2].inner.spec = pyo.Constraint(expr=m.unit[2].flow == 8)
    m.unit[2].off.spec = pyo.Constraint(expr=m.feed == 100)
    m.unit[2].off.deactivate()
    optimise(m.unit[2])
    assert point(m) == approx([4, 0, 8], abs=1e-6)
    optimise(m.unit)
    assert point(m) == approx([4, 4, 8], abs=1e-6)


@kind("multipliers")
def test_references_do_not_repeat_a_constraint(optimise):
    m = disc()
    m.alias, m.rim_again = pyo.Reference(m.x), pyo.Reference(m.rim)
    m.distance_again = pyo.Reference(m.distance)
    assert optimise(m).problem.number_of_constraints == 1
    assert m.dual[m.rim] == approx(-1, abs=1e-5)


def test_a_block_of_references_alone(m, optimise):
    m.unit = pyo.Block(range(3))
    for k, unit in m.unit.items():
        unit.x = pyo.Var()
        unit.spec = pyo.Constraint(expr=2 * unit.x == k)
    m.unit[1].spec.deactivate()
    view = pyo.Block(concrete=True)
    view.specs = pyo.Reference(m.unit[:].spec)
    optimise(view)
    assert point(m) == [approx(0, abs=1e-7), None, approx(1)]


@kind("nonconvex")
@pytest.mark.parametrize("holder", ["model", "block", "container"])
@pytest.mark.parametrize("solved", ["model", "block"])
def test_scaling_factors_from_any_block(m, optimise, holder, solved):
    m.cell = cell = pyo.Block()
    cell.ion = pyo.Var([1], bounds=(0, None), initialize=8e-10)
    cell.product = pyo.Constraint([1], rule=lambda b, k: b.ion[k] ** 3 == 27e-30)
    owner = m if holder == "model" else cell
    owner.scaling_factor = factors = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for component, factor in ((cell.ion, 1e10), (cell.product, 1e29)):
        factors.set_value(
            component if holder == "container" else component[1], factor, expand=False
        )
    optimise(m if solved == "model" else cell)
    assert cell.ion[1].value * 1e10 == approx(3, rel=1e-6)


@kind("nonconvex")
def test_a_square_system_that_holds_is_not_moved(optimise):
    start = [3e-11, 2.0]
    m = program(start, None, lambda a, b: [a * b == 6e-11, b**2 == 4], [(0, 1), (0, 2)])
    optimise(m)
    assert point(m) == approx(start, rel=1e-9, abs=0)


@kind("nonconvex")
def test_unset_variables_start_where_the_model_is_defined(optimise):
    m = program(
        [None] * 3, None, lambda a, b, c: [1 / a == 4, pyo.log(b) == a, pyo.sqrt(c - 2) == 1]
    )
    optimise(m)
    assert point(m) == approx([0.25, math.exp(0.25), 3], abs=1e-5)


def test_a_start_outside_the_bounds_is_moved_in(optimise):
    m = program([1], lambda x: x * pyo.log(x), bounds=[(0.01, 5)])
    m.x[0].set_value(-3, skip_validation=True)
    optimise(m)
    assert point(m) == approx([1 / math.e], abs=1e-4)


def test_a_step_into_undefined_ground_is_cut_back(optimise):
    m = program([100], lambda x: x - 4 * pyo.sqrt(x))
    optimise(m)
    assert point(m) == approx([4], abs=1e-4)
