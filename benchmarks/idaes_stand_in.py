"""A pytest plugin that lets another solver stand in for Ipopt, and records each test's outcome."""

import json
import os
import sys

OUTCOMES = {}


def pytest_configure(config):
    stand_in = os.environ["STAND_IN"]
    if stand_in != "pounce":
        import pyomo_procopt

        pyomo_procopt.replace_ipopt(stand_in)
        return
    import pyomo_pounce  # noqa: F401
    from pyomo.contrib.solver.common.factory import SolverFactory as ContribFactory
    from pyomo.environ import SolverFactory

    SolverFactory.register("ipopt")(SolverFactory.get_class("pounce"))
    SolverFactory.register("ipopt_v2")(SolverFactory.get_class("pounce_v2"))
    ContribFactory._cls["ipopt"] = ContribFactory.get_class("pounce")


def pytest_runtest_logreport(report):
    if report.when == "call" or not report.passed:
        crash = getattr(report.longrepr, "reprcrash", None)
        reason = crash.message.splitlines()[0][:200] if crash and crash.message else ""
        OUTCOMES.setdefault(report.nodeid, (report.outcome, reason))
        print(len(OUTCOMES), "tests", end="\r", file=sys.__stderr__)


def pytest_sessionfinish():
    with open(os.environ["OUTCOMES_FILE"], "w", encoding="utf-8") as file:
        json.dump(OUTCOMES, file)
