"""`replace_ipopt`, and the option sets and helpers that were written for Ipopt."""

import dataclasses
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.common.config import ConfigDict
from pyomo.contrib.solver.common.factory import SolverFactory as ContribFactory
from pyomo.core.base.external import AMPLExternalFunction
from pyomo.util.calc_var_value import calculate_variable_from_constraint

from pyomo_procopt import replace_ipopt
from pyomo_procopt.methods.ip.options import InteriorPointOptions
from pyomo_procopt.model import suffixes
from pyomo_procopt.plugins.registry import METHODS

MAIN = [name for name in ("procopt_ip", "procopt_sqp", "procopt_rsqp") if name in METHODS]


@pytest.fixture(params=MAIN)
def name(request):
    with replace_ipopt(request.param):
        yield request.param


@pytest.fixture
def root(m):
    m.x = pyo.Var(initialize=1)
    m.row = pyo.Constraint(expr=m.x**2 == 2)
    return m


def meanings():
    classic = [pyo.SolverFactory.get_class(one) for one in ("ipopt", "ipopt_v2")]
    return *classic, ContribFactory.get_class("ipopt"), AMPLExternalFunction._evaluate


def test_every_name_of_ipopt_is_replaced(name, root):
    for one in ("ipopt", "ipopt_v2"):
        assert pyo.SolverFactory(one).available()
        assert pyo.SolverFactory(one).solve(root).solver.name == name
    assert ContribFactory("ipopt").solve(root).solver_name == name
    assert root.x.value == pytest.approx(2**0.5)


def test_replacements_nest_and_end():
    before = meanings()
    with replace_ipopt():
        outer = meanings()
        with pytest.raises(KeyError), replace_ipopt(MAIN[-1]) as inner:
            raise KeyError
        assert meanings() == outer != before
    inner.restore()
    assert meanings() == before


def test_an_unknown_solver_changes_nothing():
    before = meanings()
    with pytest.raises(ValueError, match="no solver 'ipopt'; choose one of procopt_ip"):
        replace_ipopt("ipopt")
    assert meanings() == before


def test_it_may_come_before_any_other_import():
    code = "import pyomo_procopt as p; p.replace_ipopt(); import pyomo.environ as e;"
    code += "print(e.SolverFactory('ipopt').name, e.SolverFactory('ipopt_v2').name)"
    assert subprocess.check_output([sys.executable, "-c", code]).split() == [b"procopt_ip"] * 2


@pytest.mark.parametrize("prefix", ["", "OF_"])
def test_the_options_and_keywords_of_idaes(name, root, prefix, tmp_path):
    wanted = {
        "tol": 1e-6, "max_iter": 200, "acceptable_tol": 1e-5, "max_cpu_time": 60,
        "nlp_scaling_method": "gradient-based", "output_file": str(tmp_path / "log"),
        "halt_on_ampl_error": "yes", "linear_solver": "ma57", "ma57_automatic_scaling": "yes",
    }  # fmt: skip
    options, writer = ConfigDict(implicit=True), ConfigDict(implicit=True)
    options.set_value({prefix + key: setting for key, setting in wanted.items()})
    writer.set_value({"scale_model": True, "linear_presolve": True})
    solver = pyo.SolverFactory("ipopt_v2", options=options, writer_config=writer)
    assert solver.config.writer_config.linear_presolve is True
    stop = solver.solve(root, symbolic_solver_labels=True, export_defined_variables=False).solver
    assert stop.status == pyo.SolverStatus.ok
    assert "Optimal Solution Found" in stop.message == stop.termination_message
    assert "Number of Iterations....:" in (tmp_path / "log").read_text()
    root.x, solver.options = 50, {prefix + "max_iter": 1}
    assert solver.solve(root).solver.iterations == 1
    solver.options[prefix + "max_iter"] = 2
    assert solver.solve(root).solver.iterations == 2


def test_an_option_set_for_the_interior_point_method_suits_every_solver(name, root):
    defaults = dataclasses.asdict(InteriorPointOptions())
    del defaults["max_step"], defaults["square_newton"]  # Ipopt has neither
    options = {key: setting for key, setting in defaults.items() if setting not in (None, "")}
    options["resto.tol"] = 1e-4
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(root, options=options))


@pytest.mark.parametrize("typo", ["linear_solvr", "OF_max_itr", "mu_int"])
def test_a_misspelt_option_is_refused(name, root, typo):
    with pytest.raises(ValueError, match=typo.removeprefix("OF_")):
        pyo.SolverFactory("ipopt").solve(root, options={typo: 1})


@pytest.mark.parametrize(
    ("scale_model", "options", "scaled"),
    [(True, {}, True), (False, {}, False), (False, {"nlp_scaling_method": "user-scaling"}, True)],
)
def test_scale_model_decides_on_scaling_factors(root, monkeypatch, scale_model, options, scaled):
    asked = []
    monkeypatch.setattr(suffixes, "has_scaling", lambda *given: asked.append(given))
    solver = pyo.SolverFactory("procopt_ip", options=options)
    solver.config.writer_config.scale_model = scale_model
    solver.solve(root)
    assert bool(asked) == scaled


def test_pyomo_evaluates_cbrt_without_its_library(root):
    root.cbrt = pyo.ExternalFunction(library=None, function="cbrt")
    root.cube = pyo.Constraint(expr=root.cbrt(root.x) == 1.5)
    with replace_ipopt():
        value, (slope,), (curvature,) = root.cbrt.evaluate_fgh([-8.0])
        assert (value, slope, curvature) == pytest.approx((-2, 1 / 12, 1 / 144))
        assert pyo.value(root.cbrt(root.x - 1)) == 0
        calculate_variable_from_constraint(root.x, root.cube)
    assert root.x.value == pytest.approx(3.375)


HOURS = np.arange(1.0, 9.0)
LOG_LEVELS = 2 - 0.3 * HOURS + np.random.default_rng(0).normal(0, 0.05, 8)


@pytest.fixture
def estimator():
    """log(level) is linear in the parameters, so least squares has a closed form."""
    pytest.importorskip("pandas")
    from pyomo.contrib.parmest import parmest
    from pyomo.contrib.parmest.experiment import Experiment

    class Sample(Experiment):
        def __init__(self, hour, measured):
            m = self.model = pyo.ConcreteModel()
            m.start, m.rate = pyo.Var(initialize=1), pyo.Var(initialize=0.1)
            m.level, m.y = pyo.Var(initialize=1, bounds=(1e-6, None)), pyo.Var(initialize=0)
            m.start.fix(), m.rate.fix()
            m.decay = pyo.Constraint(expr=m.level == pyo.exp(m.start - m.rate * hour))
            m.sensor = pyo.Constraint(expr=m.y == pyo.log(m.level))
            m.experiment_outputs, m.measurement_error = pyo.Suffix(), pyo.Suffix()
            m.experiment_outputs[m.y], m.measurement_error[m.y] = measured, 0.05
            m.unknown_parameters = pyo.Suffix()
            m.unknown_parameters.update((p, pyo.ComponentUID(p)) for p in (m.start, m.rate))

        def get_labeled_model(self):
            return self.model

    samples = map(Sample, HOURS.tolist(), LOG_LEVELS.tolist())
    return parmest.Estimator(list(samples), obj_function="SSE")


@pytest.mark.parametrize("covariance", ["finite_difference", "reduced_hessian"])
def test_parmest_agrees_with_linear_regression(name, estimator, covariance):
    if covariance == "reduced_hessian":
        from pyomo.contrib.pynumero.asl import AmplInterface

        if not AmplInterface.available():
            pytest.skip("parmest needs PyNumero's ASL library for this method")
    design = np.column_stack((np.ones(8), -HOURS))
    _, theta = estimator.theta_est()
    assert [theta["start"], theta["rate"]] == pytest.approx(np.linalg.lstsq(design, LOG_LEVELS)[0])
    found = estimator.cov_est(method=covariance).to_numpy()
    assert found == pytest.approx(0.05**2 * np.linalg.inv(design.T @ design), rel=1e-3)
