"""The .sol writer against Pyomo's parser."""

import pytest
from pyomo.contrib.solver.solvers.asl_sol_reader import parse_asl_sol_file
from test_nl_samples import HS071, nl_text, save

from pyomo_procopt.model.nl import declare_multipliers, read_problem, write_sol


def prepared(folder, text=HS071):
    problem = read_problem(save(folder, text))
    declare_multipliers(problem.model)
    return problem


def written(problem, message="done", code=0):
    write_sol(problem, message, code)
    with open(problem.stub + ".sol", encoding="ascii") as file:
        return parse_asl_sol_file(file)


def test_every_part_comes_back_exactly(tmp_path):
    problem = prepared(tmp_path)
    m = problem.model
    m.x[1].value = 10 / 3
    m.dual[m.c[1]] = -1 / 7
    m.ipopt_zL_out[m.x[0]] = 1e-300
    m.ipopt_zU_out[m.x[3]] = -2.5
    sol = written(problem, "first\n\nOptions\ndébit", 401)
    assert sol.message == "first\nd\\xe9bit"
    assert (sol.objno, sol.solve_code) == (0, 401)
    assert (sol.primals, sol.duals) == ([1, 10 / 3, 5, 1], [0, -1 / 7])
    assert sol.var_suffixes == {"ipopt_zL_out": {0: 1e-300}, "ipopt_zU_out": {3: -2.5}}


@pytest.mark.parametrize(
    ("first", "options"),
    [
        ("g3 0 1 0", [0, 1, 0]),
        ("g3 1 3 0 1e-7", [1, 3, 0, 1e-7]),
        ("g9 0 1 0 4 20120406 0 4 0 240", [0, 1, 0, 4, 20120406, 0, 4, 0, 240]),
        ("g", [1, 1, 0]),
    ],
)
def test_options_are_repeated(tmp_path, first, options):
    sol = written(prepared(tmp_path, nl_text("O0 0; n0; x1; 1 8", first=first)))
    assert (sol.ampl_options, sol.primals) == (options, [0, 8])


def test_variables_that_no_solver_saw_are_within_their_bounds(tmp_path):
    problem = prepared(tmp_path, nl_text("O0 0; n0; x1; 2 9; b; 2 3; 1 -4; 0 0 1", variables=3))
    problem.model.x[2].stale = True
    assert written(problem).primals == [3, -4, 1]


def test_old_bound_multipliers_are_not_passed_on(tmp_path):
    problem = prepared(tmp_path, nl_text("S4 1 ipopt_zL_out; 0 5; O0 0; n0"))
    assert problem.model.ipopt_zL_out.import_enabled()
    assert written(problem).var_suffixes == {}
