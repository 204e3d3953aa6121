"""The benchmarks' checks, scoring and caps: each must be able to say no."""

import math
import subprocess
import sys
from functools import partial
from pathlib import Path

import pyomo.environ as pyo
import pytest

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"
sys.path.insert(0, str(BENCHMARKS))

from harness import model_report, nl_point, nl_report  # noqa: E402
from harness.ampl_files import count_variables, read_sol  # noqa: E402
from harness.contenders import Solve, logged_iterations  # noqa: E402
from harness.model_scores import ModelResult, Runs, earlier_runs, save_results  # noqa: E402
from harness.model_timing import time_model  # noqa: E402
from harness.nl_scores import Outcome, ends_higher, read_reference  # noqa: E402
from harness.optimality import Residuals, import_multipliers, residuals  # noqa: E402
from harness.suite_folder import table_column  # noqa: E402
from harness.worker import Worker, WorkerError  # noqa: E402

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="the caps read /proc")


def solved_model(sense=pyo.minimize):
    """min x^2 + y^2 subject to x + y >= 4 and y <= 1, at its solution; or max of the negative."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=3), pyo.Var(bounds=(None, 1), initialize=1)
    m.unused = pyo.Var()
    m.cost = pyo.Objective(expr=int(sense) * (m.x**2 + m.y**2), sense=sense)
    m.row = pyo.Constraint(expr=m.x + m.y >= 4)
    import_multipliers(m)
    m.dual[m.row], m.ipopt_zU_out[m.y] = 6 * int(sense), -4 * int(sense)
    return m


def unmet(model):
    return [fault.split()[0] for fault in residuals(model).faults()]


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_kkt_point_is_accepted(sense):
    assert residuals(solved_model(sense)) == (0, 0, 0)


def test_violated_constraints_and_bounds_are_measured():
    m = solved_model()
    m.x.value = 2.5
    assert residuals(m).violation == 0.5
    m.y.set_value(3, skip_validation=True)
    assert residuals(m).violation == 2


def test_a_wrong_multiplier_is_rejected():
    m = solved_model()
    m.dual[m.row] = 6.001
    assert unmet(m) == ["stationarity"]


def test_multipliers_cannot_excuse_a_point_that_is_not_optimal():
    m = solved_model()
    m.x.value = 5
    m.dual[m.row], m.ipopt_zU_out[m.y] = 10, -8
    assert unmet(m) == ["complementarity"]


def test_multipliers_of_the_wrong_sign_are_rejected():
    m = solved_model()
    m.cost.sense = pyo.maximize
    assert unmet(m) == ["complementarity"]


@pytest.mark.parametrize("value", [None, math.nan, -1.0])
def test_a_point_that_cannot_be_evaluated_is_rejected(value):
    m = solved_model()
    m.z = pyo.Var()
    m.z.set_value(value, skip_validation=True)
    m.logarithm = pyo.Constraint(expr=pyo.log(m.z) <= 1)
    assert residuals(m).violation == math.inf


def test_functions_that_pyomo_cannot_differentiate_are_checked():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=math.asinh(2))
    m.cost = pyo.Objective(expr=pyo.cosh(m.x) - 2 * m.x)
    import_multipliers(m)
    assert unmet(m) == []
    m.x.value += 0.01
    assert unmet(m) == ["stationarity"]


def test_references_are_read_from_the_tables_that_have_them():
    text = (
        "| model | variables | objective |\n|---|---|---|\n| a | 6,003 | -1.5 |\n| b | 2 | ? |\n"
        "\n| other | x | y |\n|---|---|---|\n| a | 1 | 2 |\n"
    )
    assert table_column(text, "objective") == {"a": -1.5}
    assert table_column(text, "variables") == {"a": 6003, "b": 2}


def runs(*seconds, objective=1.0, failure=""):
    count = len(seconds)
    return Runs("", list(seconds), [0.1] * count, [{}] * count, 10, objective, {}, failure)


def test_the_speed_up_is_over_the_faster_peer_that_counts():
    peers = {
        "slow": runs(8),
        "fast": runs(3, 4, 50),
        "worse": runs(0.1, objective=1.1),
        "rejected": runs(0.1, objective=0.0, failure="violation"),
    }
    result = ModelResult(5, 1, None, {"ours": runs(2), **peers})
    assert result.speed_up("ours", list(peers)) == 2
    assert result.speed_up("ours", ["worse", "rejected"]) is None
    assert result.speed_up("worse", ["slow"]) is None


@pytest.mark.parametrize(("sense", "counts"), [(1, "low"), (-1, "high")])
def test_an_objective_must_be_as_good_as_the_reference(sense, counts):
    result = ModelResult(5, sense, 1.0, {"low": runs(1, objective=0), "high": runs(1, objective=2)})
    assert [solver for solver in result.runs if not result.fault(solver)] == [counts]


def test_the_report_gives_the_geometric_mean_and_marks_reused_figures(tmp_path):
    results = {
        name: ModelResult(5, 1, 1.0, {"ours": ours, "pounce": runs(8)})
        for name, ours in {"a": runs(1), "b": runs(4), "c": runs(1, failure="stuck")}.items()
    }
    text = model_report.report(results, ["ours"], ["pounce"], repeats=1)
    assert "solves 2 of 3" in text
    assert "geometric mean 4, minimum 2 (b)" in text
    assert "c, ours: stuck" in text
    assert "earlier run" not in text
    save_results(tmp_path / "run.json", results)
    results["a"].runs |= earlier_runs(tmp_path / "run.json", ["pounce"])["a"]
    text = model_report.report(results, ["ours"], ["pounce"], repeats=1)
    assert "| a | 5 | 10, 1 | 10, 8 † | 8 |" in text
    assert "earlier run" in text


class ScriptedWorker:
    """Stands in for a worker, and notes its solves in a shared log."""

    def __init__(self, name, log, seconds=1.0, objectives=(1, 1, 1), violations=(0,)):
        self.name, self.log, self.seconds = name, log, seconds
        self.objectives, self.violations = iter(objectives), iter(violations)

    def call(self, method, *args, time_cap=None):
        if method == "solve":
            self.log.append(self.name)
            if self.seconds > time_cap:
                raise WorkerError("hit the time cap")
            return Solve(self.seconds, 5, "", {}), 0.0
        if method == "residuals":
            return Residuals(next(self.violations), 0, 0)
        return next(self.objectives) if method == "objective" else ""


def time_scripted(**scripts):
    log, result = [], ModelResult(5, 1, 1.0, {})
    workers = {name: ScriptedWorker(name, log, **script) for name, script in scripts.items()}
    time_model("model", result, workers, repeats=3, time_cap=60)
    return log, result


def test_solvers_take_turns():
    assert time_scripted(ours={}, pounce={})[0] == ["ours", "pounce"] * 3


def test_slow_and_failed_peers_run_once():
    log, result = time_scripted(ours={"seconds": 20}, pounce={"seconds": 20}, ipopt={"seconds": 99})
    assert log == ["ours", "pounce", "ipopt", "ours", "ours"]
    assert [result.fault(solver) for solver in result.runs] == ["", "", "hit the time cap"]


def test_a_repeat_that_ends_elsewhere_is_checked_again():
    _, result = time_scripted(ours={"objectives": (1, 0.5), "violations": (0, 0.1)})
    assert "violation 1.0e-01" in result.fault("ours")


def test_iterations_are_found_in_a_log_or_a_message():
    assert logged_iterations("Number of Iterations....: 17\n") == 17
    assert logged_iterations("optimal after 4 iterations") == 4
    assert logged_iterations("optimal") is None


SOL = "done\n\nOptions\n3\n0\n1\n0\n1\n1\n2\n2\n6\n{}\n{}\nobjno 0 {}\nsuffix 4 1 2 0 0\nz\n0 1\n"


@pytest.mark.parametrize(
    "counts", ["3 0 1 0 1 1 2 2", "9 0 1 0 9 20120328 0 4 0 4 1 1 2 2", "5 0 3 0 1 1 2 2 1e-9"]
)
def test_a_sol_file_is_read(counts):
    text = SOL.replace("3\n0\n1\n0\n1\n1\n2\n2", counts.replace(" ", "\n"))
    assert read_sol(text.format(3, 1e-3, 200)) == ("done", [3, 1e-3], 200)


@pytest.mark.parametrize("text", ["", SOL[:30], SOL.format(3, "", 0)])
def test_a_damaged_sol_file_is_refused(text):
    with pytest.raises(ValueError, match="sol file"):
        read_sol(text)


@pytest.mark.parametrize(
    ("row", "violation"),
    [
        ((0, 0.5, 1), 0),
        ((0, -0.5, None), 0.5),
        ((None, 1000, 999), 1e-3),
        ((-math.inf, math.nan, math.inf), math.inf),
    ],
)
def test_nl_violations_are_relative_to_the_value(row, violation):
    assert nl_point.relative_violation([(0, 0, 0), row]) == violation


@pytest.mark.parametrize("branches", [False, True])
def test_an_nl_file_is_evaluated_at_a_point(tmp_path, branches):
    m = solved_model()
    if branches:
        m.cost.expr += pyo.Expr_if(m.x >= 100, m.x, 0)
    m.write(str(tmp_path / "m.nl"))
    assert count_variables(tmp_path / "m.nl") == 2
    assert nl_point.evaluate(tmp_path / "m.nl", [3.0, 1.0]) == (10, 0)
    assert nl_point.evaluate(tmp_path / "m.nl", [1.0, 1.0]) == (2, 1)
    assert nl_point.evaluate(tmp_path / "m.nl", [3.0, 2.0]) == (13, 0.5)


@pytest.mark.parametrize(
    ("code", "violation", "verdict"),
    [
        (0, 1e-4, "solved"),
        (99, 0.0, "solved"),
        (0, 2e-4, "false optimum"),
        (0, math.nan, "false optimum"),
        (0, None, "unchecked"),
        (100, 0.0, "failed"),
        (None, None, "failed"),
    ],
)
def test_nl_verdicts(code, violation, verdict):
    assert Outcome("p", code=code, violation=violation).verdict == verdict


def test_nl_outcomes_are_compared_with_the_peers(tmp_path):
    table = tmp_path / "reference.csv"
    table.write_text("name,one_objective,two_objective\na,1,2\nb,0,\nc,,\nd,1,1\ne,1,1\n")
    reference = read_reference(table)
    outcomes = [
        Outcome(name, code=0, seconds=1.0, objective=objective, violation=0.0)
        for name, objective in {"a": 1.5, "b": 1.0, "c": 9.0}.items()
    ]
    outcomes.append(Outcome("d", code=0, objective=5.0, violation=1.0, message="all is well"))
    assert [ends_higher(outcome, reference) for outcome in outcomes] == [False, True, False, False]
    text = nl_report.report("ours", outcomes, reference, "")
    assert "| ours | 3 |\n| one (reference) | 3 |\n| two (reference) | 2 |" in text
    assert "False optima: 1." in text
    assert "| d | - | false optimum | 0 | 1.0e+00 | one, two | all is well |" in text


@linux_only
def test_a_worker_reports_an_exception_and_keeps_its_object():
    with Worker(list, memory_cap=1) as worker:
        with pytest.raises(WorkerError, match="IndexError"):
            worker.call("pop")
        worker.call("append", 7)
        assert worker.call("pop") == 7


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] not in "ZX"
    except OSError:
        return False


@linux_only
def test_the_time_cap_kills_children_and_the_worker_starts_again(tmp_path):
    with Worker(partial(__import__, "os"), memory_cap=1) as worker:
        first = worker.call("getpid")
        with pytest.raises(WorkerError, match="time cap"):
            worker.call("system", f"echo $$ > {tmp_path}/child; exec sleep 30", time_cap=0.5)
        assert worker.call("getpid") != first
        assert not is_running(int((tmp_path / "child").read_text()))
        with pytest.raises(WorkerError, match="exit code 3"):
            worker.call("_exit", 3)


@linux_only
def test_the_memory_cap_counts_children():
    hog = [sys.executable, "-c", "import time; held = b'x' * 400_000_000; time.sleep(30)"]
    with (
        Worker(partial(__import__, "subprocess"), memory_cap=0.3) as worker,
        pytest.raises(WorkerError, match="memory cap"),
    ):
        worker.call("call", hog, time_cap=20)


@linux_only
def test_the_nl_command_exposes_a_solver_that_lies(tmp_path):
    solved_model().write(str(tmp_path / "m.nl"))
    liar = tmp_path / "liar.py"
    liar.write_text(f"open('problem.sol', 'w').write({SOL.format(1, 1, 0)!r})")
    command = [sys.executable, BENCHMARKS / "run_nl.py", tmp_path]
    command += ["--command", f"{sys.executable} {liar}"]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "False optima: 1." in text
