"""AMPL imported functions, from a library that the tests build."""

import math
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from support.optimality import state

from pyomo_procopt import read_nl
from pyomo_procopt.model import compiled
from pyomo_procopt.model.problem import ModelProblem

SOURCE = Path(__file__).parent / "data" / "compiled" / "properties.c"
HEADERS = Path("/usr/include/ampl-netlib-solvers")
REAL_HEADER = "-DREAL_HEADER", f"-I{HEADERS}"


def build(source, target, *flags):
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    if "-DREAL_HEADER" in flags and not (HEADERS / "funcadd.h").exists():
        pytest.skip("needs funcadd.h, from libamplsolver-dev")
    subprocess.run(["cc", *flags, "-o", target, source, "-lm"], check=True)
    return str(target)


@pytest.fixture(scope="module", params=[(), REAL_HEADER], ids=["own_header", "real_header"])
def library(request, tmp_path_factory):
    target = tmp_path_factory.mktemp("a library") / "properties.so"
    return build(SOURCE, target, "-shared", "-fPIC", "-DTABLES", *request.param)


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=1.5), pyo.Var(initialize=0.7)
    return m


def imported(m, library, name):
    m.add_component(name, pyo.ExternalFunction(library=library, function=name))
    return m.component(name)


def solve(m):
    return pyo.SolverFactory("procopt_ip").solve(m).solver


def derivatives(m, expr):
    """The value, gradient and Hessian, in the order x, y."""
    m.del_component("objective")
    m.objective = pyo.Objective(expr=expr)
    problem = ModelProblem(m)
    x, order = problem.x_start, np.argsort([v.name for v in problem.variables])
    entries = problem.hessian(x, 1.0, np.zeros(0))
    rows = [problem.hessian_pattern.symmetric_times(entries, unit) for unit in np.eye(len(x))]
    hessian = np.array(rows)[np.ix_(order, order)]
    return np.hstack((problem.values(x)[0], problem.derivatives(x)[0][order], hessian.ravel()))


def test_the_layouts_are_those_of_the_real_header(tmp_path):
    call = "n nr at ra sa derivs hes dig funcinfo AE f Errmsg TMI".split()
    places = [f"offsetof(AmplExports, {name})" for name in compiled._EXPORTS]
    places += ["sizeof(AmplExports)", *(f"offsetof(arglist, {name})" for name in call)]
    prints = "".join(f'printf("%zu ", {place});' for place in [*places, "sizeof(arglist)"])
    source = tmp_path / "layout.c"
    source.write_text(
        '#include <stddef.h>\n#define No_AE_redefs\n#include "funcadd.h"\n'
        f"#undef printf\nint printf(const char *, ...);\nint main() {{{prints}}}"
    )
    found = subprocess.check_output([build(source, tmp_path / "layout", *REAL_HEADER)]).split()
    width = compiled.ctypes.sizeof(compiled.c_void_p)
    ours = [width * k for k in range(len(compiled._EXPORTS) + 1)]
    ours += [getattr(compiled._Call, name).offset for name, _ in compiled._Call._fields_]
    assert list(map(int, found)) == [*ours, compiled.ctypes.sizeof(compiled._Call)]


@pytest.mark.parametrize(
    ("name", "arguments", "formula"),
    [
        ("monomial", lambda x, y: (x, y), lambda x, y: x**2 * y**3),
        ("monomial", lambda x, y: (x * y, x), lambda x, y: x**5 * y**2),
        ("monomial", lambda x, y: (y, y), lambda x, y: y**5),
        ("monomial", lambda x, y: (3, y), lambda x, y: 9 * y**3),
        ("monomial", lambda x, y: (x, 0.5), lambda x, y: x**2 / 8),
        ("spelt", lambda x, y: (x, "2.5", y, "7"), lambda x, y: 2.5 * x**2 * y**3 + 7),
        ("spelt", lambda x, y: (2, "-1", y, "0"), lambda x, y: -4 * y**3),
        ("growth", lambda x, y: (x,), lambda x, y: pyo.exp(2 * x)),
        ("decay", lambda x, y: (x,), lambda x, y: pyo.exp(-3 * x)),
        ("entropy", lambda x, y: (x * y,), lambda x, y: pyo.log(x * y)),
        ("median", lambda x, y: (9, x**2, -1.0, 20, x), lambda x, y: x**2),
    ],
)
def test_derivatives_match_the_formula(m, library, name, arguments, formula):
    found = derivatives(m, imported(m, library, name)(*arguments(m.x, m.y)))
    assert found == pytest.approx(derivatives(m, formula(m.x, m.y)), rel=1e-8, abs=1e-9)


@pytest.mark.kind("black_box", "nonconvex")
def test_an_optimum(m, library, optimise):
    m.x.setlb(0.1), m.y.setlb(0.1)
    m.level = pyo.Constraint(expr=imported(m, library, "spelt")(m.x, "1", m.y, "2") == 110)
    m.cost = pyo.Objective(expr=m.x + m.y)
    optimise(m)
    assert (m.x.value, m.y.value) == pytest.approx((2, 3), abs=1e-4)


def test_an_error_shortens_the_step(m, library):
    m.x.set_value(50)
    m.level = pyo.Constraint(expr=imported(m, library, "entropy")(m.x) == -2)
    solve(m)
    assert m.x.value == pytest.approx(math.exp(-2))


def test_an_error_at_the_start_is_quoted(m, library):
    m.level = pyo.Constraint(expr=imported(m, library, "entropy")(m.x - 4) == 0)
    stop = solve(m)
    assert stop.termination_condition == pyo.TerminationCondition.error
    assert "level" in stop.message
    assert "pressure -2.5 is not positive" in stop.message


@pytest.mark.parametrize(
    ("name", "arguments", "cause"),
    [
        ("monomial", (), "monomial is called with 1 arguments; give it 2"),
        ("monomial", ("water",), "monomial is called with a string"),
        ("enthalpy", (), "function enthalpy .* has only monomial, spelt, .*; correct the name"),
    ],
)
def test_wrong_calls_are_refused(m, library, name, arguments, cause):
    m.level = pyo.Constraint(expr=imported(m, library, name)(m.x, *arguments) == 1)
    with pytest.raises(ValueError, match=cause):
        solve(m)


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        (None, "not installed; .*idaes get-extensions"),
        ("absent.so", "absent.so, which cannot be found; give the library's path"),
        ("text.so", "text.so, which cannot be loaded .*; rebuild it"),
    ],
)
def test_a_missing_library_is_named(m, tmp_path, path, cause):
    (tmp_path / "text.so").write_text("not a library")
    m.steam = pyo.ExternalFunction(library=path and str(tmp_path / path), function="h_liq")
    m.level = pyo.Constraint(expr=m.steam(m.x) == 1)
    before = state(m)
    with pytest.raises(ValueError, match=f"steam needs the function h_liq from .*{cause}"):
        solve(m)
    assert state(m) == before


def test_an_nl_file_with_imported_functions(m, tmp_path, monkeypatch):
    library = build(SOURCE, tmp_path / "plain.so", "-shared", "-fPIC")
    monkeypatch.setenv("AMPLFUNC", library)
    monkeypatch.setenv("PYOMO_AMPLFUNC", "")
    m.first = pyo.Constraint(expr=imported(m, library, "growth")(m.x) == math.exp(4))
    m.second = pyo.Constraint(expr=imported(m, library, "spelt")(m.x, "2", m.y, "1") == 9)
    m.write(str(tmp_path / "model.nl"), io_options={"symbolic_solver_labels": True})
    read = read_nl(tmp_path / "model.nl")
    solve(read)
    assert (read.x.value, read.y.value) == pytest.approx((2, 1))


@pytest.mark.parametrize("root", [2.0, -2.0])
def test_cbrt_needs_no_library(m, root):
    cbrt, x = imported(m, None, "cbrt"), root**3
    m.x.set_value(x)
    assert derivatives(m, cbrt(m.x)) == pytest.approx([root, 1 / 12, -2 * root / (9 * x**2)])
    m.objective.deactivate()
    m.level = pyo.Constraint(expr=cbrt(m.x) == 1.5 * root)
    solve(m)
    assert m.x.value == pytest.approx(3.375 * x)
