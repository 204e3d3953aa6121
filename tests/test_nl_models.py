"""Whole models: round trips through Pyomo's NL writer, names, and the forms of a file."""

import codecs
import gc
import operator
import pickle
import subprocess
import sys

import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from test_nl_samples import DATA, HS071, nl_text, objective_at, save, to_binary, write_with_pyomo

from pyomo_procopt.model.nl import read_nl, read_problem

quick = settings(max_examples=60, deadline=None, derandomize=True, database=None)

NUMBERS = st.integers(-30, 30).map(lambda k: k / 8)
UNARY = [
    operator.neg,
    abs,
    pyo.sin,
    pyo.atan,
    lambda a: pyo.log(1 + a**2),
    lambda a: pyo.exp(pyo.tanh(a)),
    lambda a: 2.5 * a - 1,
]
BINARY = [
    operator.add,
    operator.sub,
    operator.mul,
    lambda a, b: a / (2 + pyo.cos(b)),
    lambda a, b: pyo.Expr_if(a <= 0.123, a, b),
    lambda a, b: pyo.Expr_if(pyo.inequality(-0.987, a, 1.234), b, 2 * a),
]
NAMED = object()
TREES = st.recursive(
    st.integers(0, 3),
    lambda trees: (
        st.tuples(st.sampled_from([*UNARY, NAMED]), trees)
        | st.tuples(st.sampled_from(BINARY), trees, trees)
    ),
    max_leaves=8,
)
BOUNDS = st.sampled_from([(None, 1.5), (-2, None), (-1, 3), (0.25, 0.25)])
DOMAINS = st.sampled_from([pyo.Reals, pyo.Reals, pyo.Integers, pyo.Binary])


def grow(model, tree):
    if isinstance(tree, int):
        return model.x[tree]
    function, *branches = tree
    operands = [grow(model, branch) for branch in branches]
    if function is not NAMED:
        return function(*operands)
    model.e[len(model.e)] = operands[0]
    return model.e[len(model.e) - 1] * pyo.cos(model.e[len(model.e) - 1])


def slacks(constraint):
    return pytest.approx([constraint.lslack(), constraint.uslack()], abs=1e-9)


@quick
@given(
    variables=st.lists(st.tuples(NUMBERS, BOUNDS, DOMAINS), min_size=4, max_size=4),
    rows=st.lists(st.tuples(TREES, BOUNDS), max_size=4),
    goal=TREES,
    sense=st.sampled_from([pyo.minimize, pyo.maximize]),
    labels=st.booleans(),
    order=st.sampled_from([None, "<", ">"]),
)
def test_round_trip(tmp_path_factory, variables, rows, goal, sense, labels, order):
    original = pyo.ConcreteModel()
    original.x = pyo.Var(range(4))
    for x, (value, bounds, domain) in zip(original.x.values(), variables, strict=True):
        x.set_value(value)
        x.bounds, x.domain = bounds, domain
    original.e = pyo.Expression(pyo.Any)
    original.rows = pyo.ConstraintList()
    for tree, (lower, upper) in rows:
        original.rows.add((lower, grow(original, tree) + 0.01 * original.x[1], upper))
    original.goal = pyo.Objective(expr=grow(original, goal) + 0.01 * original.x[0], sense=sense)
    path, written = write_with_pyomo(original, tmp_path_factory.mktemp("nl"), labels)
    if order:
        path.write_bytes(to_binary(path.read_text(), order))

    problem = read_problem(path)
    for ours, theirs in zip(problem.variables, written.variables, strict=True):
        assert (ours.value, ours.bounds) == (theirs.value, theirs.bounds)
        assert ours.is_integer() == theirs.is_integer()
        assert not labels or ours.name == theirs.name
    for ours, theirs in zip(problem.constraints, written.constraints, strict=True):
        assert [ours.lslack(), ours.uslack()] == slacks(theirs)
        assert not labels or ours.name == theirs.name
    (objective,) = problem.model.component_data_objects(pyo.Objective)
    assert objective.sense == sense
    assert pyo.value(objective) == pytest.approx(pyo.value(original.goal), abs=1e-9)


def assert_is_hs071(model):
    assert [x.value for x in model.x.values()] == [1, 5, 5, 1]
    assert {x.bounds for x in model.x.values()} == {(1, 5)}
    rows = model.component_data_objects(pyo.Constraint)
    assert [(c.lb, c(), c.ub) for c in rows] == [(25, 25, None), (40, 52, 40)]
    assert objective_at(model) == 16


@pytest.mark.parametrize("name", ["hs071.nl", "hs071"])
def test_path_with_or_without_extension(name):
    model = read_nl(str(DATA / name))
    assert_is_hs071(model)
    assert model.name == "hs071"
    assert model.sphere.equality


def test_model_can_be_copied():
    model = read_nl(DATA / "hs071")
    assert_is_hs071(model.clone())
    assert_is_hs071(pickle.loads(pickle.dumps(model)))


FORMS = {
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n \n"),
    "padding": lambda text: text.replace("\n", " \t\n  "),
    "no final line break": str.rstrip,
    "dos end mark": lambda text: text + "\x1a",
    "utf-8 mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "utf-16 big-endian": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms(tmp_path, form):
    for name in ("hs071.nl", "hs071.row", "hs071.col"):
        save(tmp_path, FORMS[form]((DATA / name).read_text()), name)
    model = read_nl(tmp_path / "hs071.nl")
    assert_is_hs071(model)
    assert (list(model.x), model.product.name, model.cost.name) == ([1, 2, 3, 4], "product", "cost")


@pytest.mark.parametrize("order", "<>")
def test_binary(tmp_path, order):
    assert_is_hs071(read_nl(save(tmp_path, to_binary(HS071, order))))


def test_comments_may_have_any_encoding(tmp_path):
    text = "# a note\n" + HS071.replace("#cost", "#coût\n# more")
    assert_is_hs071(read_nl(save(tmp_path, text.encode("cp1252"))))


def test_last_number_that_may_be_cut_is_pointed_out(tmp_path, caplog):
    read_nl(save(tmp_path, HS071.rstrip()))
    assert "no final line break" in caplog.text


@pytest.mark.parametrize("terms", ["v0", "o16; v0", "n3"])
def test_rows_keep_their_side(tmp_path, terms):
    """A row that Pyomo turned round would get a dual of the opposite sign."""
    rows = "".join(f"C{i}; {terms};" for i in range(6))
    body = rows + "r; 0 1 2; 1 2; 2 1; 3; 4 5; 0 -Infinity 7; x1; 0 3"
    model = read_nl(save(tmp_path, nl_text(body, constraints=6, objectives=0)))
    bounds = [(1, 2), (None, 2), (1, None), (None, None), (5, 5), (None, 7)]
    assert [(c.lb, c.ub) for c in model.c.values()] == bounds
    assert {pyo.value(c.body) for c in model.c.values()} == {-3 if "o16" in terms else 3}


def test_only_the_first_objective_is_active(tmp_path):
    body = "O1 0; v1; O0 1; n2; G0 1; 0 4"
    model = read_nl(save(tmp_path, nl_text(body, objectives=2, nonzeros="0 1")))
    assert objective_at(model, 10, 1) == 42
    assert [o.sense for o in model.objective.values()] == [pyo.maximize, pyo.minimize]


def test_empty_problem(tmp_path):
    model = read_nl(save(tmp_path, nl_text("k-1", variables=0, objectives=0)))
    assert not list(model.component_objects())


def test_starts_are_kept_as_given(tmp_path, caplog):
    model = read_nl(save(tmp_path, nl_text("O0 0; n0; x1; 1 9; b; 2 1; 4 2")))
    assert [(x.value, x.bounds, x.fixed) for x in model.x.values()] == [
        (None, (1, None), False),
        (9, (2, 2), False),
    ]
    assert not caplog.text


def test_discrete_variables_end_each_group(tmp_path):
    text = nl_text("O0 0; n0", variables=10, nonlinear="4 6 2", discrete="2 1 1 1 1")
    domains = [x.domain.name[0] for x in read_nl(save(tmp_path, text)).x.values()]
    assert "".join(domains) == "RIRIRIRBBI"


@pytest.mark.parametrize("binary", [False, True])
def test_suffixes(tmp_path, binary):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], bounds=(0, 1))
    m.limit = pyo.Constraint(expr=m.x[1] * m.x[2] >= 0.1)
    m.cost = pyo.Objective(expr=m.x[1] + m.x[2])
    given = {
        "scaling_factor": {"x[2]": 1e-3, "limit": 10.0, "cost": 0.5},
        "ipopt_zL_in": {"x[1]": 0.25},
        "ipopt_zU_in": {"x[2]": -0.75},
        "dual": {"limit": 1.5},
        "priority": {"x[1]": 3},
    }
    for name, values in given.items():
        datatype = pyo.Suffix.INT if name == "priority" else pyo.Suffix.FLOAT
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.EXPORT, datatype=datatype))
        m.component(name).update((m.find_component(key), v) for key, v in values.items())
    m.priority[m] = 7
    path, _ = write_with_pyomo(m, tmp_path)
    if binary:
        path.write_bytes(to_binary(path.read_text()))

    model = read_nl(path)
    assert model.priority.pop(model) == 7
    for name, values in given.items():
        suffix = model.component(name)
        assert {key.name: value for key, value in suffix.items()} == values
        assert suffix.datatype == m.component(name).datatype
    assert model.dual.import_enabled()


def read_with_names(folder, columns, rows=("goal",)):
    save(folder, "\n".join(columns), "problem.col")
    save(folder, "\n".join(rows), "problem.row")
    return read_problem(save(folder, nl_text("O0 0; n0", variables=len(columns))))


def test_names_rebuild_blocks_and_indices(tmp_path):
    names = ["fs.tank[1].level[0.5,a]", "fs.tank[2].T", "fs.flow['H2O',-3]", "S['it''s']"]
    problem = read_with_names(tmp_path, names)
    m = problem.model
    found = [m.fs.tank[1].level[0.5, "a"], m.fs.tank[2].T, m.fs.flow["H2O", -3], m.S["it's"]]
    assert all(map(operator.is_, found, problem.variables))
    with pytest.raises(KeyError):
        m.fs.flow["CO2", -3]


INDEX_ITEMS = (
    st.integers(-1000, 1000)
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.text("ab1.,[]()'\"\\: -é", min_size=1, max_size=5)
)


@quick
@given(st.lists(st.tuples(INDEX_ITEMS, INDEX_ITEMS), min_size=1, max_size=4, unique=True))
def test_pyomo_names_come_back_unchanged(tmp_path_factory, indices):
    m = pyo.ConcreteModel()
    m.unit = pyo.Block(list(dict.fromkeys(first for first, _ in indices)))
    for block in m.unit.values():
        block.add_component("flow.in", pyo.Var(indices))
    names = [x.name for x in m.component_data_objects(pyo.Var)]
    problem = read_with_names(tmp_path_factory.mktemp("nl"), names)
    assert [x.name for x in problem.variables] == names


def test_names_that_clash_or_do_not_parse_stay_recognisable(tmp_path):
    names = ["name", "dual", "y", "y", "y[1]", "y[1]", "y.z", "a[", "b." * 2000 + "b", "goal"]
    problem = read_with_names(tmp_path, names)
    got = [x.local_name for x in problem.variables]
    assert got == ["name_2", "dual_2", "y", "y_2", "y_3[1]", "y[1]", "z", *names[7:]]
    assert problem.model.goal_2.ctype is pyo.Objective


def test_names_that_pyomo_reserves_on_indexed_blocks(tmp_path):
    problem = read_with_names(tmp_path, ["b[1].values", "b[1].doc"])
    assert [x.name for x in problem.variables] == ["b[1].values_2", "b[1].doc_2"]


def test_default_names_give_way(tmp_path):
    save(tmp_path, "c\nx\nobjective\ndefined\n", "problem.col")
    model = read_nl(save(tmp_path, HS071))
    assert (model.c.ctype, model.c_2.ctype) == (pyo.Var, pyo.Constraint)


def test_names_of_defined_variables(tmp_path):
    save(tmp_path, "a\nb\nc\nd\nends\n", "problem.col")
    assert pyo.value(read_nl(save(tmp_path, HS071)).ends) == 1


def test_names_of_another_problem_are_left_out(tmp_path, caplog):
    save(tmp_path, "a\nb\n", "problem.col")
    assert_is_hs071(read_nl(save(tmp_path, HS071)))
    assert "problem.col are not used: it has 2" in caplog.text


def test_names_in_a_legacy_code_page(tmp_path, caplog):
    save(tmp_path, "débit\nb\nc\nd\n".encode("cp1252"), "problem.col")
    assert read_nl(save(tmp_path, HS071)).component("débit").value == 1
    assert "not UTF-8" in caplog.text


def test_garbage_collector_runs_again_after_an_error(tmp_path):
    with pytest.raises(ValueError, match="line"):
        read_nl(save(tmp_path, HS071.replace("o54", "o99")))
    assert gc.isenabled()


def test_reading_loads_neither_numba_nor_scipy():
    code = (
        "import sys; from pyomo_procopt.model.nl import read_nl; read_nl(sys.argv[1]);"
        "assert not {'numba', 'scipy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, DATA / "hs071.nl"], check=True)
