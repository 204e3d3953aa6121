"""Options: their declarations, and how values are read and refused."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_procopt.methods.ip.options import InteriorPointOptions
from pyomo_procopt.methods.options import declared, parse
from pyomo_procopt.plugins.registry import METHODS


def read(**given):
    return parse(InteriorPointOptions, given)


def test_every_default_is_valid_as_a_string_and_has_a_meaning(method):
    options = METHODS[method].options
    spelt = {one.name: "" if one.default == () else str(one.default) for one in declared(options)}
    assert parse(options, spelt) == options()
    assert all(one.meaning.endswith(".") and one.domain for one in declared(options))


def test_the_defaults_for_resuming_are_options(method):
    options, resuming = METHODS[method].options, METHODS[method].resuming
    assert vars(parse(options, resuming)) == {**vars(options()), **resuming}


def test_defaults_that_ipopts_users_rely_on():
    ipopt = {"tol": 1e-8, "max_iter": 3000, "constr_viol_tol": 1e-4, "acceptable_tol": 1e-6}
    ipopt |= {"mu_init": 0.1, "bound_push": 0.01, "nlp_scaling_method": "gradient-based"}
    assert {name: getattr(read(), name) for name in ipopt} == ipopt


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("tol", "1e-6", 1e-6),
        ("tol", " 1D-6 ", 1e-6),
        ("tol", np.float32(0.5), 0.5),
        ("tol", None, 1e-8),
        ("max_wall_time", math.inf, math.inf),
        ("bound_relax_factor", 0, 0.0),
        ("bound_frac", 0.5, 0.5),
        ("max_iter", "1e3", 1000),
        ("max_iter", np.int64(0), 0),
        ("mu_strategy", "Adaptive", "adaptive"),
        ("warm_start_init_point", "YES", True),
        ("warm_start_init_point", 1, True),
        ("square_newton", "no", False),
        ("square_newton", False, False),
    ],
)
def test_values_in_any_usual_spelling(name, given, expected):
    found = getattr(read(**{name: given}), name)
    assert found == expected
    assert type(found) is type(expected)


@pytest.mark.parametrize(
    ("name", "given", "remedy"),
    [
        ("tol", 0, "a number > 0"),
        ("tol", math.nan, "a number > 0"),
        ("tol", "tight", "a number > 0"),
        ("tol", [1e-6], "a number > 0"),
        ("bound_frac", 0.6, "<= 0.5"),
        ("bound_relax_factor", -1e-9, ">= 0"),
        ("max_iter", 2.5, "whole number"),
        ("max_iter", -1, "whole number"),
        ("max_iter", math.inf, "whole number"),
        ("mu_strategy", "fast", "monotone, adaptive"),
        ("square_newton", "maybe", "yes or no"),
    ],
)
def test_a_bad_value_is_refused_with_what_to_give(name, given, remedy):
    with pytest.raises(ValueError, match=f"option {name}=.*{remedy}"):
        read(**{name: given})


@pytest.mark.parametrize(
    ("spelt", "hint"),
    [("maxiter", "max_iter"), ("TOL", "tol"), ("linear_solvr", "linear_solver"), ("zzz", "--help")],
)
def test_an_unknown_name_gets_a_hint(spelt, hint):
    with pytest.raises(ValueError, match=f"'{spelt}'.*{hint}"):
        read(**{spelt: 1})


def test_pyomos_prefix_for_option_files():
    assert read(OF_mu_init=3).mu_init == 3


def test_options_about_ipopts_linear_solvers_have_no_effect():
    assert read(linear_solver="ma57", ma57_pivtol=1e-4, halt_on_ampl_error="yes") == read()


def test_only_compiling_during_a_solve_extends_its_time_limit():
    from pyomo_procopt._timing import book_compiling
    from pyomo_procopt.methods.monitor import Monitor
    from pyomo_procopt.methods.options import CommonOptions
    from pyomo_procopt.methods.result import Stopped

    book_compiling(1e3)
    monitor = Monitor(CommonOptions(max_wall_time=0.0))
    with pytest.raises(Stopped):
        monitor.check_time()
    book_compiling(1e3)
    assert monitor.seconds_left() > 900


def test_another_solvers_option_is_refused_as_such():
    with pytest.raises(ValueError, match="'hessian' in procopt_ip; it belongs to procopt_sqp"):
        pyo.SolverFactory("procopt_ip").solve(pyo.ConcreteModel(), options={"hessian": "sr1"})
