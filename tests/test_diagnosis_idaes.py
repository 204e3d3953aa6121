"""diagnose and the slack relaxation on an IDAES flash that is broken in five ways."""

import pyomo.environ as pyo
import pytest

from pyomo_procopt import diagnose, replace_ipopt

core = pytest.importorskip("idaes.core")


@pytest.fixture(scope="module")
def initialised():
    from idaes.models.properties.activity_coeff_models.BTX_activity_coeff_VLE import (
        BTXParameterBlock,
    )
    from idaes.models.unit_models import Flash

    m = pyo.ConcreteModel()
    m.fs = core.FlowsheetBlock(dynamic=False)
    m.fs.thermo = BTXParameterBlock(valid_phase=("Liq", "Vap"), activity_coeff_model="Ideal")
    m.fs.drum = drum = Flash(property_package=m.fs.thermo)
    for member, number in (("flow_mol", 3), ("temperature", 355), ("pressure", 1.1e5)):
        getattr(drum.inlet, member).fix(number)
    drum.inlet.mole_frac_comp[0, "benzene"].fix(0.35)
    drum.inlet.mole_frac_comp[0, "toluene"].fix(0.65)
    drum.heat_duty.fix(4e4)
    drum.deltaP.fix(-5e3)
    with replace_ipopt():
        drum.initialize()
    return m


@pytest.fixture
def plant(initialised):
    return initialised.clone()


@pytest.fixture
def drum(plant):
    return plant.fs.drum


def assert_first(drum, kind, cause):
    finding = diagnose(drum.model()).findings[0]
    assert (finding.kind, finding.components[0].name) == (kind, cause.name)


def test_the_intact_flash_has_no_errors(drum):
    for part in (drum.model(), drum):
        report = diagnose(part)
        assert (report.ok, report.solves, report.degrees_of_freedom) == (True, True, 0)


def test_an_impossible_purity(drum):
    m = drum.model()
    m.fs.pure = pyo.Constraint(expr=drum.vap_outlet.mole_frac_comp[0, "benzene"] >= 0.95)
    assert_first(drum, "conflict", m.fs.pure)
    pyo.TransformationFactory("procopt.slack_relaxation").apply_to(m, constraints=m.fs.pure)
    pyo.assert_optimal_termination(pyo.SolverFactory("procopt_ip").solve(m))
    assert [one.component for one in m.slack_relaxation.violations()] == [m.fs.pure]


def test_a_missing_specification(drum):
    drum.inlet.pressure.unfix()
    assert_first(drum, "underdetermined", drum.inlet.pressure[0])


def test_a_duplicated_specification(drum):
    (temperature := drum.control_volume.properties_out[0].temperature).fix(372)
    assert_first(drum, "overdetermined", temperature)


def test_a_wrong_bound(drum):
    (flow := drum.control_volume.properties_out[0].flow_mol_phase["Vap"]).setub(0.1)
    assert_first(drum, "conflict", flow)


def test_a_bad_start(drum):
    (pressure := drum.control_volume.properties_out[0].pressure_sat_comp["toluene"]).value = -1
    assert_first(drum, "evaluation", pressure)


def test_a_balance_that_the_model_implies_is_listed_first(drum):
    m = drum.model()
    outflow = drum.vap_outlet.flow_mol[0] + drum.liq_outlet.flow_mol[0]
    m.fs.overall = pyo.Constraint(expr=outflow == drum.inlet.flow_mol[0])
    drum.heat_duty.unfix()
    (finding,) = (one for one in diagnose(m).findings if one.kind == "dependent")
    assert finding.components[0] is m.fs.overall
