"""Time our solvers beside POUNCE and Ipopt on a folder of Pyomo models.

FOLDER has a suite.py with SUITE = {name: builder}. The time is that of the whole `solve` call on
a freshly built model in a warm process, and the solvers take turns. A run counts only if the
point passes an independent check and its objective is as good as the reference: REFERENCE in
suite.py, else the "objective" column of a table in README.md, else the best verified in the run.
A solver that fails is not repeated, nor is a peer that takes over 15 s.
"""

import argparse
import math
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from harness import command_line
from harness.contenders import PEERS
from harness.model_bench import ModelBench
from harness.model_report import report
from harness.model_scores import ModelResult, earlier_runs, save_results
from harness.model_timing import time_model
from harness.suite_folder import load_suite
from harness.worker import Worker


def parse_arguments() -> argparse.Namespace:
    parser = command_line.argument_parser(__doc__, time_cap=120.0)
    add, names = parser.add_argument, command_line.names
    add("--solvers", type=names, default="procopt_ip", help="or none (default: %(default)s)")
    add("--peers", type=names, default=",".join(PEERS), help="or none (default: %(default)s)")
    add("--repeats", type=command_line.positive(int), default=3, help="(default: %(default)s)")
    add(
        "--reuse-peers",
        type=Path,
        metavar="FILE",
        help="take the peers' figures from an earlier --json file, for a quick look",
    )
    args = parser.parse_args()
    if not (args.folder / "suite.py").is_file():
        parser.error(f"{args.folder} has no suite.py")
    if set(args.peers) - set(PEERS) or set(args.solvers) & set(PEERS):
        parser.error(f"the peers are {' and '.join(PEERS)}; name them in --peers only")
    if not args.solvers and (args.reuse_peers or not args.peers):
        parser.error("there is no solver to run")
    if args.reuse_peers and not args.reuse_peers.is_file():
        parser.error(f"there is no file {args.reuse_peers}")
    return args


def start_workers(
    stack: ExitStack, solvers: list[str], args: argparse.Namespace
) -> dict[str, Worker]:
    workers = {}
    for solver in solvers:
        command_line.progress(f"warming up {solver}")
        options = {} if solver in PEERS else dict(args.option)
        bench = partial(ModelBench, args.folder, solver, options)
        workers[solver] = stack.enter_context(Worker(bench, args.memory_cap))
    return workers


def main() -> None:
    args = parse_arguments()
    suite = load_suite(args.folder)
    largest = args.max_variables or math.inf
    names = command_line.selected(suite.builders, args.only)
    names = [name for name in names if suite.sizes.get(name, 0) <= largest]
    earlier = earlier_runs(args.reuse_peers, args.peers) if args.reuse_peers else {}
    peers = [p for p in args.peers if any(p not in earlier.get(name, ()) for name in names)]
    results = {}
    with ExitStack() as stack:
        workers = start_workers(stack, args.solvers + peers, args)
        for name in names:
            variables, sense = next(iter(workers.values())).call("build", name)
            if variables > largest:
                continue
            reference = suite.objectives.get(name)
            results[name] = ModelResult(variables, sense, reference, earlier.get(name, {}))
            time_model(name, results[name], workers, args.repeats, args.time_cap)
            if args.json:
                save_results(args.json, results)
    print(report(results, args.solvers, args.peers, args.repeats))


if __name__ == "__main__":
    command_line.run(main)
