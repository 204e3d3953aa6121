"""Run the tests that idaes-pse ships, with our solver and with POUNCE standing in for Ipopt.

Many of them need IDAES's compiled extensions, and fail or skip with any solver.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections import Counter
from importlib.util import find_spec
from pathlib import Path

FOLDERS = (
    "models/unit_models",
    "models/properties",
    "core/initialization",
    "core/util/tests/test_initialization.py",
    "core/solvers/tests/test_homotopy.py",
)


def run(solver, paths, time_cap):
    """The outcome and the reason for each test, by its name."""
    root = Path(find_spec("idaes").origin).parent
    with tempfile.TemporaryDirectory() as scratch:
        outcomes = Path(scratch, "outcomes.json")
        environment = {
            **os.environ,
            "STAND_IN": solver,
            "OUTCOMES_FILE": str(outcomes),
            "PYTHONPATH": str(Path(__file__).parent.resolve()),
        }
        command = [sys.executable, "-m", "pytest", "-p", "idaes_stand_in", "-p", "no:cacheprovider"]
        command += ["--rootdir", root, "--tb=line", "--continue-on-collection-errors"]
        command += [root / path for path in paths]
        subprocess.run(
            command, cwd=scratch, env=environment, stdout=subprocess.DEVNULL, timeout=time_cap
        )
        return json.loads(outcomes.read_text(encoding="utf-8"))


def summary(solver, outcomes):
    counts = Counter(outcome for outcome, _ in outcomes.values())
    return f"| {solver} | {counts['passed']} | {counts['failed']} | {counts['skipped']} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", default=FOLDERS, help="within the idaes package")
    parser.add_argument("--solver", default="procopt_ip")
    parser.add_argument("--time-cap", type=float, default=3600, help="seconds for each solver")
    parser.add_argument("--peer-json", type=Path, help="keeps POUNCE's outcomes between runs")
    given = parser.parse_args()

    ours = run(given.solver, given.paths, given.time_cap)
    if given.peer_json and given.peer_json.exists():
        peer = json.loads(given.peer_json.read_text(encoding="utf-8"))
    else:
        peer = run("pounce", given.paths, given.time_cap)
        if given.peer_json:
            given.peer_json.write_text(json.dumps(peer), encoding="utf-8")
    peer = {name: peer[name] for name in ours if name in peer}

    print("| standing in for Ipopt | passed | failed | skipped |\n|---|---|---|---|")
    print(summary(given.solver, ours), summary("pounce", peer), sep="\n")
    lost = [n for n in peer if peer[n][0] == "passed" != ours[n][0]]
    print(f"\n{len(lost)} pass with POUNCE and not with {given.solver}:\n")
    for name in lost:
        print(f"- {name}: {ours[name][1]}")


if __name__ == "__main__":
    main()
