"""The ``procopt`` command, called directly, as a process, and by Pyomo's ASL interface."""

import io
import os
import shutil
import signal
import subprocess
import sysconfig

import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.common import Executable
from pyomo.contrib.solver.solvers.asl_sol_reader import parse_asl_sol_file
from test_nl_samples import DATA, HS071, nl_text, objective_text, save, to_binary, write_with_pyomo

from pyomo_procopt import __version__
from pyomo_procopt.methods.options import declared
from pyomo_procopt.plugins import command
from pyomo_procopt.plugins.command import main
from pyomo_procopt.plugins.command_line import parse
from pyomo_procopt.plugins.registry import METHODS

SCRIPTS = sysconfig.get_path("scripts")
EXECUTABLE = shutil.which("procopt", path=SCRIPTS)

# Hock and Schittkowski (1981), problem 71.
SOLUTION = [1, 4.7429994, 3.8211503, 1.3794082]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    for file in DATA.glob("hs071.*"):
        shutil.copy(file, tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("procopt_options", raising=False)
    return tmp_path


def solution(stub="hs071"):
    with open(f"{stub}.sol") as file:
        return parse_asl_sol_file(file)


@pytest.mark.parametrize(
    ("arguments", "environment", "expected"),
    [
        (["a=1", "b", "2", "c", "=", "3", "d=", "4"], "", {"a": "1", "b": "2", "c": "3", "d": "4"}),
        (["a", "-1", "b=two words", "c='x=y'"], "", {"a": "-1", "b": "two words", "c": "x=y"}),
        ([], " a=1 b 2\n c = -3 ", {"a": "1", "b": "2", "c": "-3"}),
        ([], r"""a="x y" b 'C:\t u' c=D:\v""", {"a": "x y", "b": r"C:\t u", "c": r"D:\v"}),
        (["a=1", "wantsol=1"], "a=2 b=3", {"a": "1", "b": "3"}),
    ],
)
def test_option_syntax(arguments, environment, expected):
    assert parse(["stub", "-AMPL", *arguments], environment).options == expected


@settings(max_examples=50, deadline=None, derandomize=True, database=None)
@given(st.dictionaries(st.text("ab_", min_size=1), st.text("1a -=\\'", min_size=1)))
def test_quoted_values_survive(options):
    text = " ".join(f'{name}="{value}"' for name, value in options.items())
    assert parse(["stub"], text).options == options


@pytest.mark.parametrize(
    ("arguments", "environment", "solver"),
    [
        ([], "", "procopt_ip"),
        (["solver=procopt"], "", "procopt_ip"),
        (["solver=procopt"], "solver=other", "other"),
        (["subsolver=other", "solver=procopt"], "", "other"),
        (["solver=other"], "subsolver=third", "other"),
    ],
)
def test_choice_of_solver(arguments, environment, solver):
    request = parse(["stub", *arguments], environment)
    assert (request.solver, request.options) == (solver, {})


@pytest.mark.parametrize("flag", ["-v", "--version"])
def test_version(capsys, flag):
    assert main([flag]) == 0
    assert capsys.readouterr().out == f"procopt {__version__}\n"


@pytest.mark.parametrize("flag", ["--help", "-="])
def test_help_lists_every_option(capsys, flag):
    assert main([flag]) == 0
    page = capsys.readouterr().out
    assert ("usage:" in page) == (flag == "--help")
    for name, method in METHODS.items():
        assert name in page
        assert all(f"  {option.name} " in page for option in declared(method.options))


@pytest.mark.parametrize("arguments", ["hs071.nl -AMPL solver=procopt_ip", "hs071"])
def test_solution_satisfies_the_optimality_conditions(capsys, arguments):
    assert main(arguments.split()) == 0
    assert "inf_pr" in capsys.readouterr().out
    sol = solution()
    assert sol.solve_code == 0
    assert sol.primals == pytest.approx(SOLUTION, abs=1e-6)
    a, b, c, d = x = sol.primals
    gradient = [d * (2 * a + b + c), a * d, a * d + 1, a * (a + b + c)]
    for j in range(4):
        rows = sol.duals[0] * a * b * c * d / x[j] + sol.duals[1] * 2 * x[j]
        bounds = sum(suffix.get(j, 0) for suffix in sol.var_suffixes.values())
        assert gradient[j] == pytest.approx(rows + bounds, abs=1e-6)


def test_binary_file_in_silence(folder, capsys):
    save(folder, to_binary(HS071, ">"), "a.b.nl")
    assert main(["a.b", "print_level=0"]) == 0
    assert capsys.readouterr() == ("", "")
    assert solution("a.b").primals == pytest.approx(SOLUTION, abs=1e-6)


@pytest.mark.parametrize("sense", [0, 1])
@pytest.mark.parametrize("bound", ["2 3", "1 -3", "4 3", "0 3 9"])
def test_dual_is_the_slope_of_the_objective_in_the_bound(folder, bound, sense):
    """Minimise x**2 or maximise -x**2 with x held at 3 or -3, beside a free row."""
    body = f"C0; v0; C1; o41; v0; O0 {sense}; {'o16;' * sense} o77; v0; r; {bound}; 3"
    assert main([str(save(folder, nl_text(body, variables=1, constraints=2)))]) == 0
    slope = 2 * float(bound.split()[1]) * (-1) ** sense
    assert solution("problem").duals == pytest.approx([slope, 0], abs=1e-5)


@pytest.mark.parametrize(
    ("terms", "minimiser"),
    [
        ("o0 o77 o1 o48 v1 v0 n2.5 o77 o1 o0 o77 v0 o77 v1 n1", [-0.8011436, 0.5984721]),
        ("o0 o77 o1 o12 2 v0 n-5 n2 o77 o1 o6 v1 n-1 n4", [2, 3]),
        ("o35 o21 o29 v0 n-9 o34 o22 v1 n-9 o0 o77 o1 v0 n1 o77 o1 v1 n2 n500", [1, 2]),
        ("o0 o77 o1 o4 v0 n7 n2 o77 o1 o64 2 n1 n-4 n2 v1 n3", [2, 1.5]),
    ],
    ids=["atan2", "max and less", "logic", "mod and piecewise"],
)
def test_composed_operators_can_be_solved(folder, terms, minimiser):
    text = objective_text(terms) + "x2\n0 0.1\n1 1\n"
    assert main([str(save(folder, text))]) == 0
    assert solution("problem").primals == pytest.approx(minimiser, abs=1e-5)


def test_command_line_overrides_the_environment(monkeypatch):
    monkeypatch.setenv("procopt_options", "max_iter 1")
    assert main(["hs071"]) == 0
    assert solution().solve_code // 100 == 4
    assert main(["hs071", "max_iter=100"]) == 0
    assert solution().solve_code == 0


def test_infeasible_problem_is_explained_by_name(folder):
    save(folder, HS071.replace("4 40", "4 400"), "hs071.nl")
    assert main(["hs071"]) == 0
    assert solution().solve_code // 100 == 2
    assert "sphere" in solution().message


def test_names_that_the_terminal_cannot_show(folder, monkeypatch):
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(io.BytesIO(), encoding="ascii"))
    save(folder, HS071.replace("4 40", "4 400"), "hs071.nl")
    save(folder, "produit\nsphère\ncoût\n", "hs071.row")
    assert main(["hs071"]) == 0
    assert solution().solve_code // 100 == 2


def test_multipliers_in_the_file_give_a_warm_start(folder, capsys):
    def iterations(*options):
        assert main(["hs071", "mu_init=1e-9", *options]) == 0
        return sum(line[:4].strip().isdigit() for line in capsys.readouterr().out.splitlines())

    iterations()
    sol = solution()
    segments = {"x4": enumerate(sol.primals), "d2": enumerate(sol.duals)}
    for name, values in sol.var_suffixes.items():
        segments[f"S4 {len(values)} {name.replace('out', 'in')}"] = values.items()
    extra = "".join(
        f"{head}\n" + "".join(f"{i} {value}\n" for i, value in values)
        for head, values in segments.items()
    )
    save(folder, HS071 + extra, "hs071.nl")
    pushes = [f"warm_start_{k}_push=1e-9" for k in ("bound", "slack_bound", "mult_bound")]
    assert iterations("warm_start_init_point=yes", *pushes) <= 3 < iterations()


@pytest.mark.parametrize(
    ("arguments", "environment", "cause"),
    [
        ("", "", "no NL file"),
        ("absent", "", "absent.nl: No such"),
        ("hs071.row", "", "hs071.row, line 1: this is not an NL file"),
        ("hs071 --fast", "", "'--fast' is not a known flag"),
        ("hs071 tol", "", "'tol' is not a whole option"),
        ("hs071 tol=small", "", "small"),
        ("hs071 max_itre=3", "", "max_itre"),
        ("hs071 solver=simplex", "", "no solver 'simplex'; choose from"),
        ("hs071", "tol='1", "$procopt_options cannot be read"),
        ("integer", "", "x[3]"),
    ],
)
def test_refusal_is_one_line(folder, capsys, monkeypatch, arguments, environment, cause):
    save(folder, HS071.replace("0 0 0 0 0\t# discrete", "0 0 1 0 0\t#"), "integer.nl")
    monkeypatch.setenv("procopt_options", environment)
    assert main(arguments.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("procopt: ")
    assert cause in line
    assert not list(folder.glob("*.sol"))


def test_unwritable_solution_is_refused_before_the_solve(capsys, monkeypatch):
    monkeypatch.setattr(os, "access", lambda path, mode: False)
    assert main(["hs071"]) == 1
    output = capsys.readouterr()
    assert "hs071.sol cannot be written" in output.err
    assert not output.out


def test_interrupt_while_reading(capsys, monkeypatch):
    monkeypatch.setattr(command, "read_problem", lambda path: signal.default_int_handler(2, None))
    assert main(["hs071"]) == 130
    assert "interrupted" in capsys.readouterr().err


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_interrupt_writes_the_best_point(folder):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4000), initialize=-1.2)
    links = (100 * (m.x[i + 1] - m.x[i] ** 2) ** 2 + (1 - m.x[i]) ** 2 for i in range(3999))
    m.chain = pyo.Objective(expr=sum(links))
    path, info = write_with_pyomo(m, folder, labels=False)
    with subprocess.Popen(
        [EXECUTABLE, path, "max_iter=100000"],
        stdout=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        next(line for line in process.stdout if line.split()[:1] == [b"5"])
        process.send_signal(signal.SIGINT)
        process.communicate(timeout=60)
    assert process.returncode == 0
    sol, start = solution("problem"), pyo.value(m.chain)
    assert sol.solve_code // 100 == 4
    for variable, value in zip(info.variables, sol.primals, strict=True):
        variable.value = value
    assert pyo.value(m.chain) < start


@pytest.mark.parametrize(
    ("name", "keywords", "options"),
    [
        ("asl:procopt", {}, {"subsolver": "procopt_ip", "tol": 1e-9}),
        ("procopt", {}, {}),
        ("asl", {"executable": EXECUTABLE}, {"solver": "procopt"}),
    ],
)
def test_pyomo_drives_the_command(monkeypatch, name, keywords, options):
    monkeypatch.setenv("PATH", SCRIPTS + os.pathsep + os.environ["PATH"])
    Executable("procopt").rehash()
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(None, 1))
    m.y = pyo.Var()
    m.budget = pyo.Constraint(expr=m.x + m.y <= 3)
    m.gain = pyo.Objective(expr=-((m.x - 5) ** 2) - (m.y - 3) ** 2, sense=pyo.maximize)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.ipopt_zU_out = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solver = pyo.SolverFactory(name, **keywords)
    solver.options.update(options)
    pyo.assert_optimal_termination(solver.solve(m))
    found = [m.x.value, m.y.value, m.dual[m.budget], m.ipopt_zU_out[m.x]]
    assert found == pytest.approx([1, 2, 2, 6], abs=1e-5)
    assert __version__.startswith(".".join(map(str, solver.version()[:3])))
