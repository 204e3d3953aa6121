"""Every opcode against Python's own arithmetic."""

import itertools
import math
import shutil
import subprocess

import numpy as np
import pyomo.environ as pyo
import pytest
from test_nl_samples import DATA, nl_text, objective_at, objective_text, save, to_binary

from pyomo_procopt.model.nl import read_nl

GRID = [-7.31, -2.0, -0.4, 0.0, 0.4, 2.0, 3.0, 126.77]
X_POSITIVE, Y_POSITIVE = "o29 v0 n0", "o29 v1 n0"
POSITIVES = f"o59 2 {X_POSITIVE} {Y_POSITIVE}"


def piecewise(x):
    points = [-10, -1, 2, 200]
    return np.interp(x, points, [26.5, -0.5, 1, 793])


ON_THE_GRID = {
    "o0 v0 v1": lambda x, y: x + y,
    "o1 v0 v1": lambda x, y: x - y,
    "o1 v0 n3": lambda x, y: x - 3,
    "o2 v0 v1": lambda x, y: x * y,
    "o2 n3 v1": lambda x, y: 3 * y,
    "o3 v0 v1": lambda x, y: x / y,
    "o4 v0 v1": lambda x, y: math.fmod(x, y) if y else 1 / y,
    "o5 o15 v0 v1": lambda x, y: abs(x) ** y,
    "o6 v0 v1": lambda x, y: max(x - y, 0),
    "o11 3 v0 v1 n1": lambda x, y: min(x, y, 1),
    "o12 3 v0 v1 n1": lambda x, y: max(x, y, 1),
    "o12 1 v0": lambda x, y: x,
    "o16 v0": lambda x, y: -x,
    f"o20 {X_POSITIVE} {Y_POSITIVE}": lambda x, y: x > 0 or y > 0,
    f"o21 {X_POSITIVE} {Y_POSITIVE}": lambda x, y: x > 0 and y > 0,
    "o21 v0 v1": lambda x, y: bool(x and y),
    "o22 v0 v1": lambda x, y: x < y,
    "o23 v0 v1": lambda x, y: x <= y,
    "o24 v0 v1": lambda x, y: x == y,
    "o28 v0 v1": lambda x, y: x >= y,
    "o29 v0 v1": lambda x, y: x > y,
    "o30 v0 v1": lambda x, y: x != y,
    "o34 o30 v0 v1": lambda x, y: x == y,
    "o35 v0 v1 n9": lambda x, y: y if x else 9,
    "o35 n0 v0 v1": lambda x, y: y,
    f"o35 o35 {X_POSITIVE} n2 n3 v0 v1": lambda x, y: x,
    f"o35 o21 {X_POSITIVE} o34 {Y_POSITIVE} v0 v1": lambda x, y: x if x > 0 >= y else y,
    "o48 v0 v1": math.atan2,
    "o48 o2 n2 v0 o0 v1 n1": lambda x, y: math.atan2(2 * x, y + 1),
    "o54 4 v0 v1 s-3 l100000": lambda x, y: x + y + 99997,
    "o55 v0 v1": lambda x, y: math.trunc(x / y),
    "o56 v0 n2": lambda x, y: float(f"{x:.2g}"),
    "o57 v0 n1": lambda x, y: round(x, 1),
    "o57 v0 n-1": lambda x, y: round(x, -1),
    "o58 v0 n1": lambda x, y: math.trunc(10 * x) / 10,
    POSITIVES: lambda x, y: (x > 0) + (y > 0),
    "o60 4 v0 v1 n2 n3": lambda x, y: [y, 2, 3].count(x),
    f"o62 n1 {POSITIVES}": lambda x, y: x > 0 or y > 0,
    f"o63 n1 {POSITIVES}": lambda x, y: x <= 0 or y <= 0,
    "o64 3 n-3 n-1 n0.5 n2 n4 v0": lambda x, y: piecewise(x),
    f"o66 n1 {POSITIVES}": lambda x, y: (x > 0) != (y > 0),
    f"o67 n1 {POSITIVES}": lambda x, y: x <= 0 and y <= 0,
    f"o68 n1 {POSITIVES}": lambda x, y: x > 0 and y > 0,
    f"o69 n1 {POSITIVES}": lambda x, y: (x > 0) == (y > 0),
    f"o70 3 {X_POSITIVE} {Y_POSITIVE} o22 v0 v1": lambda x, y: 0 < x < y,
    f"o71 3 {X_POSITIVE} {Y_POSITIVE} o22 v0 v1": lambda x, y: x > 0 or y > 0 or x < y,
    f"o72 {X_POSITIVE} {Y_POSITIVE} n1": lambda x, y: x <= 0 or y > 0,
    f"o73 {X_POSITIVE} {Y_POSITIVE}": lambda x, y: (x > 0) == (y > 0),
    "o76 v0 n3": lambda x, y: x**3,
    "o77 v0": lambda x, y: x**2,
    "o78 n2 v0": lambda x, y: 2**x,
}

FUNCTIONS = {
    13: np.floor, 14: np.ceil, 15: np.abs, 37: np.tanh, 38: np.tan, 39: np.sqrt, 40: np.sinh,
    41: np.sin, 42: np.log10, 43: np.log, 44: np.exp, 45: np.cosh, 46: np.cos, 47: np.arctanh,
    49: np.arctan, 50: np.arcsinh, 51: np.arcsin, 52: np.arccosh, 53: np.arccos,
}  # fmt: skip


@pytest.mark.parametrize("encode", [str, to_binary], ids=["text", "binary"])
@pytest.mark.parametrize("terms", ON_THE_GRID)
def test_operator(tmp_path, terms, encode):
    model = read_nl(save(tmp_path, encode(objective_text(terms))))
    for point in itertools.product(GRID, GRID):
        try:
            expected = float(ON_THE_GRID[terms](*point))
        except ZeroDivisionError:
            continue
        if terms.startswith("o4 ") and abs(math.remainder(*point)) < 1e-12:
            continue  # on a jump, up to rounding
        assert objective_at(model, *point) == pytest.approx(expected, abs=1e-12), point


@pytest.mark.parametrize("opcode", FUNCTIONS)
def test_function(tmp_path, opcode):
    x = 1.7 if FUNCTIONS[opcode] is np.arccosh else 0.7
    model = read_nl(save(tmp_path, objective_text(f"o{opcode} v0")))
    assert objective_at(model, x) == pytest.approx(FUNCTIONS[opcode](x))


def test_constants_are_not_evaluated_while_reading(tmp_path):
    model = read_nl(save(tmp_path, objective_text("o35 o22 v0 n0 o43 n0 o3 n1 n0")))
    assert "log(0.0)" in str(model.objective[0].expr)


def test_depth_has_no_limit(tmp_path):
    depth = 100_000
    node = read_nl(save(tmp_path, objective_text("o41 " * depth + "v0"))).objective[0].expr
    for _ in range(depth):
        (node,) = node.args
    assert node.name == "x[0]"


def test_operands_that_are_used_twice_are_named(tmp_path):
    """Otherwise a walker would take 2**depth steps through nested calls."""
    depth = 200
    model = read_nl(save(tmp_path, objective_text("o48 " * depth + "v0" + " v1" * depth)))

    def size(node):
        is_leaf = type(node) is float or node.is_component_type()
        return 1 if is_leaf else 1 + sum(map(size, node.args))

    named = [model.objective[0], *model.component_data_objects(pyo.Expression)]
    assert sum(size(each.expr) for each in named) < 100 * depth


def test_defined_variables_are_shared_and_may_build_on_each_other(tmp_path):
    body = "V2 1 0; 0 3; o77; v1; V3 2 0; 1 1; 2 -2; n5; O0 0; o2; v2; v3"
    model = read_nl(save(tmp_path, nl_text(body, defined="1 0 0 0 1")))
    first = 3 * 2 + 4**2
    assert objective_at(model, 2, 4) == first * (4 - 2 * first + 5)
    assert model.objective[0].expr.args[0] is model.defined[0]


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    path = tmp_path_factory.mktemp("a library") / "functions.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", path, DATA / "functions.c"], check=True)
    return path


@pytest.fixture
def library(compiled, monkeypatch):
    monkeypatch.setenv("AMPLFUNC", f"missing.so\n{compiled}\n")
    monkeypatch.delenv("PYOMO_AMPLFUNC", raising=False)
    return compiled


def calling(call):
    return nl_text(f"F0 1 -1 cube; F1 1 -1 times_length; O0 0; {call}", functions="0 2 0 1")


@pytest.mark.parametrize("encode", [str, to_binary], ids=["text", "binary"])
def test_imported_functions(tmp_path, library, encode):
    model = read_nl(save(tmp_path, encode(calling("f1 2; h6:a #b c; f0 1; o0; v0; n1"))))
    assert objective_at(model, 2) == 6 * 27
    assert model.cube.ctype is pyo.ExternalFunction


@pytest.mark.parametrize(
    ("written", "meant"),
    [("h4:a\n\nb\t# c", "a\n\nb"), ("h0:", ""), ("h3:µm", "µm"), ("h2:µm", "µm")],
)
def test_strings(tmp_path, library, written, meant):
    model = read_nl(save(tmp_path, calling("f1 2; STRING; v0").replace("STRING", written)))
    assert pyo.value(model.objective[0].expr.args[0]) == meant


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        ("f0 2; v0; v1", "'cube' is given 2 arguments, but takes 1"),
        ("f0 0", "'cube' is given 0 arguments"),
        ("f0 1; h1:a", "'cube' is given a string"),
        ("f0 -1", "called with -1 arguments"),
        ("f1 2; h1:abc; v0", "longer than it says"),
        ("f1 2; h999:abc; v0", "ends inside a string"),
    ],
)
def test_wrong_calls_are_refused(tmp_path, library, call, cause):
    with pytest.raises(ValueError, match=cause):
        read_nl(save(tmp_path, calling(call)))


def test_unknown_function_says_where_it_was_sought(tmp_path, library, monkeypatch):
    monkeypatch.setenv("PYOMO_AMPLFUNC", str(save(tmp_path, "text", "broken.so")))
    with pytest.raises(ValueError, match="line 11: the imported function 'gamma'") as raised:
        read_nl(save(tmp_path, nl_text("F0 1 -1 gamma; O0 0; n0", functions="0 1 0 1")))
    for finding in ("missing.so does not exist", "does not define it", "broken.so cannot be"):
        assert finding in str(raised.value)
