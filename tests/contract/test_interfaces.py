"""Results, multipliers and output, through both of Pyomo's solver interfaces."""

import io
import json
import re

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from support.models import disc, point, program, steep_bowl
from support.optimality import assert_kkt, residuals, state

approx, kind = pytest.approx, pytest.mark.kind
both_senses = pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])


@kind("multipliers")
@both_senses
@pytest.mark.parametrize("scaled", [False, True])
def test_multipliers_are_the_slopes_of_the_optimum_in_each_bound(optimise, sense, scaled):
    sign = int(sense)
    m = program(
        [1] * 7,
        lambda *x: sign * 100 * sum(v**2 for v in x),
        lambda *x: [x[0] == 1, x[1] >= 2, x[2] <= -3, (4, x[3], 9), x[4] <= 50],
        [(None, None)] * 5 + [(0.5, 9), (-9, 9)],
    )
    m.objective.sense = sense
    m.x[6].setub(-6)
    if scaled:
        m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        for k, component in enumerate([m.objective, *m.rows.values(), *m.x.values()]):
            m.scaling_factor[component] = [0.1, 4, 0.5][k % 3]
    optimise(m)
    found = [m.dual[row] for row in m.rows.values()]
    found += m.ipopt_zL_out[m.x[5]], m.ipopt_zU_out[m.x[6]]
    assert found == approx([200 * sign * at for at in (1, 2, -3, 4, 0, 0.5, -6)], abs=1e-2)


@kind("multipliers")
@both_senses
@pytest.mark.parametrize(
    "relation",
    [
        lambda x, y: x + 1 <= y,
        lambda x, y: y >= x + 1,
        lambda x, y: x + 1 == y,
        lambda x, y: pyo.inequality(1, y - x),
        lambda x, y: pyo.inequality(-5, x - y, -1),
    ],
)
def test_a_multiplier_belongs_to_the_body_that_pyomo_chose(optimise, relation, sense):
    m = program([0, 0], lambda x, y: int(sense) * (x**2 + y**2), lambda *x: [relation(*x)])
    m.objective.sense = sense
    optimise(m)
    assert abs(m.dual[m.rows[1]]) == approx(1, abs=1e-5)
    assert_kkt(m)


@kind("multipliers")
def test_multipliers_of_a_square_system(optimise):
    m = program([0, 0], lambda a, b: a**2 + 3 * b, lambda a, b: [a + b == 3, a - b == 1])
    optimise(m)
    assert [m.dual[row] for row in m.rows.values()] == approx([3.5, 0.5], abs=1e-5)


@kind("multipliers")
def test_the_checker_rejects_a_wrong_point_and_a_wrong_sign(optimise):
    m = disc()
    optimise(m)
    assert_kkt(m)
    m.x = 3.5
    assert min(residuals(m)) > 0.1
    m.x, m.y, m.dual[m.rim] = 3, 4, 1
    assert min(residuals(m)[1:]) > 0.1


def test_old_multipliers_are_cleared_and_export_suffixes_left_alone(optimise):
    m = disc()
    m.ipopt_zL_out.direction = pyo.Suffix.EXPORT
    optimise(m)
    m.rim.deactivate()
    optimise(m)
    assert m.rim not in m.dual
    assert not m.ipopt_zL_out


@kind("multipliers")
@both_senses
def test_a_solution_loaded_later(optimise, sense):
    m = disc(sense)
    m.x.setub(1.4)
    m.held = pyo.Var(initialize=7)
    m.held.fix()
    before = state(m)
    results = optimise(m, load_solutions=False)
    assert state(m) == before
    m.solutions.load_from(results)
    assert point(m) == approx([1.4, 4.8, 7], abs=1e-4)
    assert_kkt(m)


@kind("iterates")
def test_the_point_at_a_limit_can_be_loaded_later(solver):
    m = steep_bowl()
    start = pyo.value(m.height)
    results = solver.solve(m, load_solutions=False, options={"max_iter": 3})
    assert pyo.value(m.height) == start
    m.solutions.load_from(results)
    assert pyo.value(m.height) < start


def test_only_the_variables_of_the_solve_are_fresh(optimise):
    m = disc()
    m.unused = pyo.Var(initialize=1)
    optimise(m)
    assert (m.x.stale, m.y.stale, m.unused.stale) == (False, False, True)


def test_the_results_describe_the_solve(optimise, method):
    results = optimise(disc())
    assert results.solver.name == method
    assert (results.problem.number_of_variables, results.problem.number_of_constraints) == (2, 1)
    assert results.problem.upper_bound == approx(25, abs=1e-4)
    phases = dict(results.solver.timing)
    total = phases.pop("total")
    assert {"reading", "functions", "derivatives", "method", "loading"} <= set(phases)
    assert min(phases.values()) >= 0
    assert sum(phases.values()) <= total


def test_the_results_can_be_written(optimise):
    results, text = optimise(disc()), io.StringIO()
    results.write(ostream=text, format="json")
    assert json.loads(text.getvalue())["Solver"][0]["Termination condition"] == "optimal"


def test_keywords_meant_for_other_solvers_are_accepted(solver, optimise, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    m = disc()
    optimise(m, keepfiles=True, symbolic_solver_labels=True, warmstart=True, timelimit=500)
    assert point(m) == approx([3, 4], abs=1e-4)
    assert solver.available()
    assert not list(tmp_path.iterdir())


@kind("iterates")
def test_options_of_one_solve_do_not_last(solver):
    solver.options["max_iter"] = 2
    for keywords, iterations in [
        ({"options": {"max_iter": "1"}}, 1),
        ({"options_string": "max_iter=3 tol=1e-7"}, 3),
        ({}, 2),
    ]:
        assert solver.solve(steep_bowl(), **keywords).solver.iterations == iterations


@kind("iterates")
@both_senses
def test_the_table_has_a_row_for_each_iteration(optimise, capsys, tmp_path, sense):
    results = optimise(disc(sense), tee=True, logfile=str(tmp_path / "log"))
    printed = capsys.readouterr().out
    rows = re.findall(r"^ *(\d+)[ r] *(-?\d\.\d+e[-+]\d+) ", printed, re.MULTILINE)
    assert [int(number) for number, _ in rows] == list(range(results.solver.iterations + 1))
    assert float(rows[-1][1]) == approx(25 * int(sense), abs=1e-4)
    assert re.search(r"iter +objective +inf_pr +inf_du", printed)
    assert f"EXIT: {results.solver.message}" in printed
    assert (tmp_path / "log").read_text() in printed


@pytest.mark.parametrize("keywords", [{}, {"tee": True, "options": {"print_level": 0}}])
def test_silence(optimise, capsys, keywords):
    optimise(disc(), **keywords)
    assert not capsys.readouterr().out


@kind("iterates")
@both_senses
def test_the_callback_sees_each_iterate_in_the_models_terms(optimise, sense):
    m, seen = disc(sense), []
    m.held = pyo.Var(initialize=7)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x], m.scaling_factor[m.distance] = 2, 0.1
    results = optimise(m, callback=seen.append)
    assert [p.iteration for p in seen] == list(range(results.solver.iterations + 1))
    for p in seen:
        distance = (p.value(m.x) - 6) ** 2 + (p.value(m.y) - 8) ** 2
        assert p.objective == approx(int(sense) * distance)
        assert p.value(m.held) == 7


@kind("iterates")
def test_a_callback_stops_the_solve(solver):
    results = solver.solve(steep_bowl(), callback=lambda progress: progress.iteration == 2)
    assert results.solver.termination_condition == pyo.TerminationCondition.userInterrupt
    assert results.solver.iterations == 2
    assert "callback" in results.solver.message


def test_a_callback_may_solve_another_model(solver, optimise):
    outer, inner = disc(), steep_bowl()

    def nested(progress):
        if progress.iteration == 1:
            solver.solve(inner)

    optimise(outer, callback=nested)
    assert point(outer) + point(inner) == approx([3, 4, 1, -2], abs=1e-4)


@both_senses
def test_the_new_interface_solves(method, sense):
    m, log = disc(sense), io.StringIO()
    results = SolverFactory(method).solve(m, tee=log, solver_options={"tol": 1e-8})
    assert results.termination_condition == TerminationCondition.convergenceCriteriaSatisfied
    assert results.solution_status == SolutionStatus.optimal
    assert results.incumbent_objective == approx(25 * int(sense), abs=1e-4)
    assert point(m) == approx([3, 4], abs=1e-4)
    assert "EXIT" in log.getvalue()
    assert results.solver_log == log.getvalue()
    assert results.timing_info.wall_time > 0


@kind("multipliers")
def test_the_new_interface_loads_on_request(method):
    m = disc()
    m.x.setub(1.4)
    loader = SolverFactory(method).solve(m, load_solutions=False).solution_loader
    assert loader.get_vars()[m.y] == approx(4.8, abs=1e-5)
    assert loader.get_duals()[m.rim] == approx(-2 / 3, abs=1e-5)
    assert loader.get_reduced_costs([m.x])[m.x] == approx(-22 / 3, abs=1e-4)
    assert point(m) == [1, -1]
    loader.load_vars([m.y])
    assert point(m) == approx([1, 4.8], abs=1e-5)
    loader.load_solution()
    assert_kkt(m)


def test_the_new_interface_raises_on_failure_unless_told_not_to(method):
    m, solver = disc(), SolverFactory(method)
    m.order = pyo.Constraint(expr=m.x >= 6)
    with pytest.raises(NoOptimalSolutionError, match="order"):
        solver.solve(m)
    assert point(m) == [1, -1]
    results = solver.solve(m, raise_exception_on_nonoptimal_result=False)
    assert results.termination_condition == TerminationCondition.locallyInfeasible
    assert results.incumbent_objective is None


@kind("iterates")
@pytest.mark.parametrize(
    ("keywords", "condition"),
    [
        ({"solver_options": {"max_iter": 1}}, TerminationCondition.iterationLimit),
        ({"time_limit": 1e-9}, TerminationCondition.maxTimeLimit),
        ({"callback": lambda progress: True}, TerminationCondition.interrupted),
    ],
)
def test_limits_in_the_new_interface_hold_for_one_solve(method, keywords, condition):
    solver = SolverFactory(method)
    results = solver.solve(steep_bowl(), raise_exception_on_nonoptimal_result=False, **keywords)
    assert results.termination_condition == condition
    assert results.solution_status == SolutionStatus.feasible
    assert solver.solve(steep_bowl()).solution_status == SolutionStatus.optimal
