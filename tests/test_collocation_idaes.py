"""procopt.collocation on a dynamic IDAES flowsheet."""

import math

import pyomo.environ as pyo
import pytest
from test_dae_models import SCHEMES, collocate, solve

from pyomo_procopt import trajectory

core = pytest.importorskip("idaes.core")


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_tank_washes_out_exponentially(scheme):
    from idaes.models.properties.examples.saponification_thermo import (
        SaponificationParameterBlock,
    )
    from idaes.models.unit_models import Heater
    from pyomo.network import Arc

    m = pyo.ConcreteModel()
    m.fs = fs = core.FlowsheetBlock(dynamic=True, time_set=[0, 10], time_units=pyo.units.s)
    fs.water = SaponificationParameterBlock()
    fs.pipe = Heater(property_package=fs.water, dynamic=False, has_holdup=False)
    fs.tank = Heater(property_package=fs.water, has_holdup=True)
    fs.line = Arc(source=fs.pipe.outlet, destination=fs.tank.inlet)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    feed, tank = fs.pipe.inlet, fs.tank.control_volume
    feed.flow_vol.fix(1)
    feed.temperature.fix(300)
    feed.pressure.fix(1e5)
    feed.conc_mol_comp.fix(1)
    feed.conc_mol_comp[:, "H2O"].fix(55388)
    fs.pipe.heat_duty.fix(0)
    fs.tank.heat_duty.fix(0)
    tank.volume.fix(5)
    # At constant density the outflow replaces the water's holdup as the unknown of its balance.
    tank.properties_out[:].conc_water_eqn.deactivate()
    fs.pipe.control_volume.properties_out[:].conc_water_eqn.deactivate()
    tank.properties_out[:].flow_vol.fix(1)
    fs.pipe.outlet.flow_vol.fix(1)
    tank.properties_out[0].temperature.fix(300)
    tank.properties_out[0].conc_mol_comp.fix(3)
    solve(collocate(m, nfe=8, scheme=scheme), 1e-6)
    ethanol = trajectory(fs.tank.outlet.conc_mol_comp[:, "Ethanol"])
    assert ethanol(3.3) == pytest.approx(1 + 2 * math.exp(-3.3 / 5), rel=1e-3)
    assert ethanol(10) == pytest.approx(1 + 2 * math.exp(-2), rel=1e-6)
