"""Break IDAES flowsheets in known ways, and see whether `diagnose` names the cause first.

FOLDER holds flowsheets.py. A report counts if its first finding is of the right kind, and that
finding's first component is the one that was broken. With --scale, time large models instead.
"""

import argparse
import runpy
import sys
import time
from pathlib import Path

import pyomo.environ as pyo
from harness.markdown import figure, table

import pyomo_procopt
from pyomo_procopt import diagnose


def constrain(relation):
    def edit(m, variable):
        m.added = pyo.Constraint(expr=relation(variable))
        return m.added

    return edit


def call(method, *arguments):
    def edit(m, variable):
        getattr(variable, method)(*arguments)
        return variable

    return edit


def demand(least):
    def edit(m, constraint):
        constraint.set_value(constraint.body >= least)
        return constraint

    return edit


PURITY, MISSING = (
    ("impossible purity", {"conflict"}),
    ("missing specification", {"underdetermined"}),
)
DUPLICATE, BOUND = ("duplicated specification", {"overdetermined"}), ("wrong bound", {"conflict"})
START = "bad start", {"start", "evaluation"}
FLASH_OUT = "fs.flash.control_volume.properties_out[0]"
#: The fault, the flowsheet, the component, and what is done to it.
FIVE = [
    (PURITY, "btx_column", "top_purity", demand(0.9999)),
    (MISSING, "recycle_loop", "fs.heater.heat_duty[0]", call("unfix")),
    (DUPLICATE, "btx_flash", f"{FLASH_OUT}.temperature", call("fix", 370)),
    (BOUND, "heat_exchanger", "fs.hx.area", call("setub", 5)),
    (
        START,
        "btx_column",
        "fs.column.feed_tray.properties_out[0].pressure_sat_comp[toluene]",
        call("set_value", 0),
    ),
]
MORE = [
    (PURITY, "btx_column", "bottom_purity", demand(0.9999)),
    (
        PURITY,
        "btx_flash",
        "fs.flash.vap_outlet.mole_frac_comp[0,benzene]",
        constrain(lambda v: v >= 0.9),
    ),
    (
        PURITY,
        "recycle_loop",
        "fs.flash.vap_outlet.mole_frac_comp[0,benzene]",
        constrain(lambda v: v >= 0.8),
    ),
    (
        PURITY,
        "cstr_design",
        "fs.reactor.outlet.conc_mol_comp[0,Ethanol]",
        constrain(lambda v: v >= 99.9),
    ),
    (MISSING, "btx_flash", "fs.flash.inlet.temperature[0]", call("unfix")),
    (MISSING, "btx_flash", "fs.flash.deltaP[0]", call("unfix")),
    (MISSING, "heat_exchanger", "fs.hx.overall_heat_transfer_coefficient[0]", call("unfix")),
    (MISSING, "recycle_loop", "fs.splitter.split_fraction[0,recycle]", call("unfix")),
    (MISSING, "pfr_rating", "fs.reactor.inlet.flow_vol[0]", call("unfix")),
    (DUPLICATE, "recycle_loop", "fs.splitter.split_fraction[0,purge]", call("fix", 0.4)),
    (DUPLICATE, "recycle_loop", "fs.heater.outlet.temperature[0]", call("fix", 368)),
    (DUPLICATE, "heat_exchanger", "fs.hx.cold_side_outlet.temperature[0]", call("fix", 320)),
    (DUPLICATE, "btx_flash", f"{FLASH_OUT}.pressure", constrain(lambda v: v == 101325)),
    (DUPLICATE, "pfr_rating", "fs.reactor.outlet.temperature[0]", call("fix", 305)),
    (BOUND, "btx_flash", f"{FLASH_OUT}.temperature", call("setub", 360)),
    (BOUND, "btx_column", "fs.column.condenser.reflux_ratio", call("setub", 1)),
    (BOUND, "recycle_loop", "fs.mixer.recycle.flow_mol[0]", call("setub", 0.3)),
    (BOUND, "cstr_design", "fs.reactor.volume[0]", call("setub", 2e-4)),
    (BOUND, "cstr_startup", "fs.reactor.outlet.conc_mol_comp[20,Ethanol]", call("setlb", 150)),
    (
        START,
        "heat_exchanger",
        "fs.hx.cold_side.properties_out[0].temperature",
        call("set_value", 3e4),
    ),
    (
        START,
        "heat_exchanger",
        "fs.hx.hot_side.properties_in[0].temperature_bubble",
        call("set_value", 0),
    ),
    (START, "recycle_loop", "fs.heater.outlet.temperature[0]", call("set_value", 3e6)),
    (
        START,
        "recycle_loop",
        "fs.splitter.mixed_state[0].pressure_sat_comp[benzene]",
        call("set_value", 1.5e7),
    ),
]


def broken_flowsheets(builders, cases, solver, verbose):
    built = {}
    for (fault, kinds), name, path, edit in cases:
        if name not in built:
            built[name] = builders[name](solver)
        m = built[name].clone()
        cause = edit(m, m.find_component(path))
        began = time.perf_counter()
        report = diagnose(m)
        seconds = time.perf_counter() - began
        print(f"{name}, {fault}: {cause.name}", *[report, ""] * verbose, sep="\n", file=sys.stderr)
        first = report.findings[0] if report.findings else None
        places = [k for k, one in enumerate(first.components if first else (), 1) if one is cause]
        place = places[0] if places and first.kind in kinds else None
        kind = first.kind if first else "-"
        yield [
            name,
            fault,
            "yes" if report.solves else "no",
            kind,
            str(place or "-"),
            figure(seconds),
        ]
    if verbose:
        for name, m in built.items():
            print(name, "intact", diagnose(m), file=sys.stderr)


def train(stages, broken):
    """A chain of coolers; one bound in its middle can be too tight."""
    m = pyo.ConcreteModel()
    m.t = pyo.Var(range(stages + 1), bounds=(250, 500), initialize=350)
    m.q = pyo.Var(range(stages), initialize=0)
    m.t[0].fix(400)
    m.loss = pyo.Constraint(range(stages), rule=lambda m, k: m.q[k] == (m.t[k] / 300) ** 4 - 1)
    m.heat = pyo.Constraint(range(stages), rule=lambda m, k: m.t[k + 1] == m.t[k] - m.q[k])
    if broken:
        m.t[stages // 2].setlb(320)
    return m


def large_models():
    diagnose(train(5, True))
    for stages in (5_000, 50_000):
        for broken, solve in ((False, False), (False, True), (True, True)):
            m = train(stages, broken)
            began = time.perf_counter()
            report = diagnose(m, solve=solve)
            seconds = time.perf_counter() - began
            first = [f"{f.kind} {[c.name for c in f.components[:1]]}" for f in report.findings]
            lines = len(str(report).splitlines())
            row = 2 * stages, broken, solve, ", ".join(first) or "-", lines, figure(seconds)
            yield list(map(str, row))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", metavar="FOLDER")
    parser.add_argument("--more", action="store_true", help="add further faults to the five")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="use these flowsheets alone")
    parser.add_argument("--reports", action="store_true", help="print each report")
    parser.add_argument("--scale", action="store_true", help="time large models")
    arguments = parser.parse_args()
    if arguments.scale:
        print(table(["variables", "broken", "solve", "findings", "lines", "s"], large_models()))
        return
    if arguments.folder is None or not (arguments.folder / "flowsheets.py").is_file():
        parser.error("give the FOLDER that holds flowsheets.py, or --scale")
    builders = runpy.run_path(str(arguments.folder / "flowsheets.py"))["FLOWSHEETS"]
    cases = FIVE + MORE * arguments.more
    cases = [case for case in cases if not arguments.only or case[1] in arguments.only]
    with pyomo_procopt.replace_ipopt():
        rows = list(broken_flowsheets(builders, cases, "ipopt_v2", arguments.reports))
    print(table(["flowsheet", "fault", "solves", "first finding", "place of the cause", "s"], rows))
    print(f"\nThe cause is first in {sum(row[4] == '1' for row in rows)} of {len(rows)} reports.")


if __name__ == "__main__":
    main()
