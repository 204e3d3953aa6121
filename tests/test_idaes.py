"""Small flowsheets, initialised in each of the ways that IDAES has."""

import math

import pyomo.environ as pyo
import pytest
from pyomo.network import Arc, SequentialDecomposition
from scipy.optimize import brentq

from pyomo_procopt import replace_ipopt
from pyomo_procopt.plugins.registry import METHODS

idaes = pytest.importorskip("idaes")
core = pytest.importorskip("idaes.core")
initialization = pytest.importorskip("idaes.core.initialization")
solvers = pytest.importorskip("idaes.core.solvers")
units = pytest.importorskip("idaes.models.unit_models")

MAIN = [name for name in ("procopt_ip", "procopt_sqp", "procopt_rsqp") if name in METHODS]
RATE = 3.132e6 * math.exp(-43000 / (8.314462618 * 300))  # of the saponification, m3/(mol s)


@pytest.fixture(
    params=[(name, way) for name in MAIN for way in ("named", "replaced")], ids="-".join
)
def given(request, monkeypatch):
    """What to pass as `solver=`. Afterwards, checks that the chosen method did the work."""
    (name, way), used, run = request.param, set(), type(METHODS[MAIN[0]]).run
    monkeypatch.setattr(type(METHODS[name]), "run", lambda *a: used.add(a[2].solver) or run(*a))
    if way == "named":
        monkeypatch.setattr(idaes.cfg, "default_solver", name)
        yield name
    else:
        with replace_ipopt(name):
            yield None
    assert used == {name}


def solve(m, given):
    pyo.assert_optimal_termination(solvers.get_solver(given).solve(m))


def saponification(m, **options):
    from idaes.models.properties.examples import saponification_reactions, saponification_thermo

    fs = m.fs = core.FlowsheetBlock(**options)
    fs.water = saponification_thermo.SaponificationParameterBlock()
    fs.kinetics = saponification_reactions.SaponificationReactionParameterBlock(
        property_package=fs.water
    )
    fs.tank = units.CSTR(property_package=fs.water, reaction_package=fs.kinetics)
    return fs


def feed(port, flow=2e-3, temperature=300):
    port.flow_vol.fix(flow), port.temperature.fix(temperature), port.pressure.fix(1e5)
    for (_, species), level in port.conc_mol_comp.items():
        level.fix({"H2O": 55388, "NaOH": 50, "EthylAcetate": 50}.get(species, 1))


def ester_left(residence_time):
    """50 - c = RATE tau c^2"""
    return 100 / (1 + math.sqrt(1 + 200 * RATE * residence_time))


@pytest.fixture
def tank(m):
    tank = saponification(m, dynamic=False).tank
    feed(tank.inlet), tank.volume.fix(4e-3)
    return tank


def ester(port, time=0):
    return port.conc_mol_comp[time, "EthylAcetate"]


def test_initialize_then_optimise(m, tank, given):
    tank.initialize(solver=given, optarg={"tol": 1e-8, "linear_solver": "ma57"})
    assert ester(tank.outlet).value == pytest.approx(ester_left(2))
    tank.volume.unfix(), tank.volume.setlb(1e-4)
    m.purity = pyo.Constraint(expr=ester(tank.outlet) <= 5)
    m.size = pyo.Objective(expr=1e3 * tank.volume[0])
    solve(m, given)
    assert tank.volume[0].value == pytest.approx(2e-3 * 45 / (25 * RATE), rel=1e-5)


@pytest.mark.parametrize("kind", ["BlockTriangularization", "SingleControlVolumeUnit"])
def test_initializer_classes(tank, given, kind):
    keyword = "block_solver" if kind == "BlockTriangularization" else "solver"
    initializer = getattr(initialization, f"{kind}Initializer")(**{keyword: given} if given else {})
    if kind == "SingleControlVolumeUnit" and given:
        inner = initialization.BlockTriangularizationInitializer(block_solver=given)
        initializer.config.default_submodel_initializer = inner
    assert initializer.initialize(tank) == initialization.InitializationStatus.Ok
    assert ester(tank.outlet).value == pytest.approx(ester_left(2), rel=1e-5)


def test_a_recycle_by_sequential_decomposition(m, given):
    fs = saponification(m, dynamic=False)
    fs.mix = units.Mixer(
        property_package=fs.water, momentum_mixing_type=units.MomentumMixingType.none
    )
    fs.split = units.Separator(property_package=fs.water)
    fs.a = Arc(source=fs.mix.outlet, destination=fs.tank.inlet)
    fs.b = Arc(source=fs.tank.outlet, destination=fs.split.inlet)
    fs.back = Arc(source=fs.split.outlet_1, destination=fs.mix.inlet_2)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    feed(fs.mix.inlet_1), fs.mix.outlet.pressure.fix(1e5), fs.tank.volume.fix(4e-3)
    fs.split.split_fraction[0, "outlet_1"].fix(0.25)
    sequence = SequentialDecomposition(iterLim=1, tear_set=[fs.back])
    guesses = {name: var.extract_values() for name, var in fs.mix.inlet_1.vars.items()}
    sequence.set_guesses_for(fs.mix.inlet_2, guesses)
    sequence.run(m, lambda unit: unit.initialize(solver=given))
    solve(m, given)
    assert fs.tank.outlet.flow_vol[0].value == pytest.approx(2e-3 / 0.75, rel=1e-5)
    assert ester(fs.split.outlet_2).value == pytest.approx(ester_left(2), rel=1e-5)


def test_initialize_by_time_element(m, given):
    from idaes.core.util.initialization import initialize_by_time_element

    fs = saponification(m, dynamic=True, time_set=[0, 3], time_units=pyo.units.s)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=3, wrt=fs.time)
    feed(fs.tank.inlet), fs.tank.volume.fix(4e-3)
    start = fs.tank.control_volume.properties_out[0]
    start.temperature.fix(300), start.flow_vol.fix(2e-3)
    for species in ("NaOH", "EthylAcetate", "SodiumAcetate", "Ethanol"):
        start.conc_mol_comp[species].fix(1)
    initialize_by_time_element(fs, fs.time, solver=solvers.get_solver(given))
    level = 1.0
    for time in (1, 2, 3):  # implicit Euler
        level = brentq(lambda c, old: (50 - c) / 2 - RATE * c * c - (c - old), 0, 50, (level,))
        assert ester(fs.tank.outlet, time).value == pytest.approx(level, rel=1e-5)


@pytest.mark.parametrize("name", MAIN)
@pytest.mark.parametrize("volume", [0.1, 4e-3 + 1e-13], ids=["far", "already_solved"])
def test_homotopy(m, tank, name, volume):
    from idaes.core.solvers.homotopy import homotopy

    with replace_ipopt(name):
        tank.initialize()
        stop, progress, _ = homotopy(m, [tank.volume[0]], [volume])
    assert (stop, progress) == (pyo.TerminationCondition.optimal, 1)
    assert ester(tank.outlet).value == pytest.approx(ester_left(volume / 2e-3), rel=1e-5)


def test_an_exchanger_with_underwoods_cube_roots(m):
    from idaes.models.unit_models.heat_exchanger import delta_temperature_underwood_callback

    fs = saponification(m, dynamic=False)
    fs.del_component(fs.tank)
    hx = fs.hx = units.HeatExchanger(
        hot_side={"property_package": fs.water},
        cold_side={"property_package": fs.water},
        delta_temperature_callback=delta_temperature_underwood_callback,
    )
    feed(hx.hot_side_inlet, 1e-3, 320), feed(hx.cold_side_inlet, 2e-3, 300)
    hx.area.fix(10), hx.overall_heat_transfer_coefficient.fix(400)
    with replace_ipopt():
        hx.initialize()
        solve(m, None)
        assert 4000 * pyo.value(hx.delta_temperature[0]) == pytest.approx(hx.heat_duty[0].value)
    capacity = 1e-3 * pyo.value(fs.water.dens_mol * fs.water.cp_mol)
    decay = math.exp(-0.5 * 4000 / capacity)
    effectiveness = (1 - decay) / (1 - 0.5 * decay)
    assert hx.heat_duty[0].value == pytest.approx(20 * capacity * effectiveness, rel=1e-4)


def test_a_failed_initialisation_raises_the_error_of_idaes(tank, given):
    from idaes.core.util.exceptions import InitializationError

    tank.impossible = pyo.Constraint(expr=ester(tank.outlet) >= 60)
    with pytest.raises(InitializationError):
        tank.initialize(solver=given)
    assert all(math.isfinite(v.value or 0) for v in tank.component_data_objects(pyo.Var))
