"""Threads, processes and a Dask cluster on loopback give the result of a serial run."""

import multiprocessing
import os
import threading
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.dae import ContinuousSet, DerivativeVar
from support.models import point
from support.search_models import camel, haverly, ridge

from pyomo_procopt import sweep
from pyomo_procopt.search.dispatch import Dispatcher

SPAWN = multiprocessing.get_context("spawn")


@pytest.fixture(scope="module", params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "dask":
        distributed = pytest.importorskip("distributed")
        local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
        local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        with (
            distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
            distributed.Client(cluster) as client,
        ):
            yield client
    else:
        threads = request.param == "threads"
        with ThreadPoolExecutor(2) if threads else ProcessPoolExecutor(2, SPAWN) as pool:
            yield pool


def search(m, **options):
    found = pyo.SolverFactory("procopt_multistart").solve(m, options=options).solver
    return found.starts, found.optima, point(m)


@pytest.mark.parametrize(
    ("model", "options"),
    [(lambda: haverly(2), {}), (ridge, {"variables": "design"})],
    ids=["cold", "homotopy"],
)
def test_a_search_gives_the_same_result(executor, model, options):
    assert search(model(), executor=executor, **options) == search(model(), **options)


def test_a_sweep_gives_the_same_result(executor):
    m = camel()
    arguments = m, [(m.weight, np.linspace(0, 2, 12))], {"sum": m.x + m.y}
    assert sweep(*arguments, executor=executor).rows == sweep(*arguments).rows


def test_a_block_travels_with_its_parents_through_the_new_interface(executor):
    m = pyo.ConcreteModel()
    m.unit = camel()
    m.floor = pyo.Param(initialize=0.5, mutable=True)
    m.unit.limit = pyo.Constraint(rule=lambda unit: unit.y >= m.floor)
    SolverFactory("procopt_multistart").solve(m.unit, solver_options={"executor": executor})
    assert point(m) == pytest.approx([-0.089842, 0.712656], abs=1e-5)


def test_a_model_with_derivatives_and_units_travels():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.rate = pyo.Param(initialize=1, mutable=True)
    m.x = pyo.Var(m.t, initialize=1)
    m.dx = DerivativeVar(m.x)
    m.decay = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.rate * m.x[t])
    m.x[0].fix()
    pyo.TransformationFactory("procopt.multiple_shooting").apply_to(m, intervals=2)
    m.units, m.registry = pyo.units, pyo.units.pint_registry
    m.config = ConfigDict()
    m.config.declare("never_read", ConfigValue(default=1))
    with ThreadPoolExecutor(1) as pool:
        table = sweep(m, {"rate": [1, 2]}, [m.x[1]], executor=pool)
    assert table["x[1]"] == pytest.approx(np.exp([-1, -2]), rel=1e-5)


def test_an_idaes_flowsheet_travels():
    core = pytest.importorskip("idaes.core")
    from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
    from idaes.models.unit_models import Heater

    m = pyo.ConcreteModel()
    m.fs = core.FlowsheetBlock(dynamic=False)
    m.fs.water = SaponificationParameterBlock()
    m.fs.heater = heater = Heater(property_package=m.fs.water)
    heater.inlet.fix()
    heater.inlet.conc_mol_comp[0, "H2O"].fix(55388)
    heater.inlet.flow_vol.fix(1)
    heater.inlet.temperature.fix(300)
    heater.heat_duty.fix(0)
    arguments = m, [(heater.heat_duty, [1e6, 2e6])], {"T": heater.outlet.temperature[0]}
    with ThreadPoolExecutor(1) as pool:
        table = sweep(*arguments, executor=pool)
    assert table.rows == sweep(*arguments).rows
    assert table["T"][0] < table["T"][1]


def test_a_killed_worker_loses_no_start(executor, tmp_path):
    """The last test of each executor, since it breaks a process pool."""
    if isinstance(executor, ThreadPoolExecutor):
        pytest.skip("a thread cannot be killed")
    parent, mark = os.getpid(), tmp_path / "killed"

    def deadly(x):
        if x > 2 and os.getpid() != parent and not mark.exists():
            mark.touch()
            os._exit(1)
        return x

    def model():
        m = camel()
        m.same = pyo.ExternalFunction(deadly, lambda *_: [1.0], lambda *_: [0.0])
        m.limit = pyo.Constraint(expr=m.same(m.x) <= 5)
        return m

    assert search(model(), executor=executor) == search(model())
    assert mark.exists()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_only_the_task_that_always_kills_its_worker_is_given_up():
    pool = ProcessPoolExecutor(2, multiprocessing.get_context("fork"))
    with pool, Dispatcher(lambda k, _: os._exit(1) if k == 3 else -k, pool, np.inf) as dispatcher:
        found = dict(dispatcher.run((k, k) for k in range(9)))
    assert found == {k: None if k == 3 else -k for k in range(9)}


def test_an_executor_that_is_broken_for_good():
    class Broken(Executor):
        def submit(self, *arguments):
            raise BrokenExecutor

    solver = pyo.SolverFactory("procopt_multistart")
    found = solver.solve(camel(), options={"executor": Broken()}).solver
    assert found.starts == search(camel())[0]
    assert "the rest ran in this process" in found.message


def test_a_model_that_cannot_travel_is_refused():
    m = camel()
    m.guard = threading.Lock()
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match=r"cannot be sent.*lock"):
        search(m, executor=pool)
