"""Run an AMPL solver on a folder of NL files, check its points, and score it.

A problem is solved when the .sol code is below 100 and no bound or constraint is violated by
more than 1e-4, relative to the larger of 1 and its value. Such a code at a point that violates
more is a false optimum. FOLDER/reference.csv, if there is one, has the columns `name` and
`PEER_objective`, the minimum that each peer found, blank where it failed.
"""

import argparse
import json
import os
import shlex
import shutil
import sys
from contextlib import ExitStack
from dataclasses import asdict
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from threading import Thread

from harness import command_line
from harness.ampl_files import count_variables
from harness.markdown import figure
from harness.nl_bench import NlBench
from harness.nl_report import report
from harness.nl_scores import Outcome, read_reference
from harness.worker import Worker, WorkerError


def parse_arguments() -> argparse.Namespace:
    parser = command_line.argument_parser(__doc__, time_cap=25.0)
    add = parser.add_argument
    add("--solver", help="procopt's method (default: procopt_ip)")
    add("--jobs", type=command_line.positive(int), default=1, metavar="N", help="runs at a time")
    how = parser.add_mutually_exclusive_group()
    how.add_argument("--command", help="any AMPL solver, such as pounce, in place of procopt")
    how.add_argument(
        "--warm",
        action="store_true",
        help="call procopt's main function in a reused process, which saves its start-up",
    )
    args = parser.parse_args()
    if not any(args.folder.glob("*.nl")):
        parser.error(f"{args.folder} has no NL files")
    if not args.command:
        args.solver = args.solver or "procopt_ip"
    return args


def resolve(command: str) -> list[str]:
    """The command's words, its program found on PATH or else beside this Python."""
    program, *words = shlex.split(command)
    found = shutil.which(program) or shutil.which(program, path=Path(sys.executable).parent)
    if found is None:
        sys.exit(f"error: there is no command {program}")
    return [os.path.abspath(found), *words]


def attempt(worker: Worker, nl_file: Path, time_cap: float) -> Outcome:
    outcome = Outcome(nl_file.stem, count_variables(nl_file))
    try:
        solution, outcome.iterations, outcome.seconds = worker.call(
            "solve", nl_file, time_cap=time_cap
        )
        outcome.message, outcome.code = solution.message, solution.code
        if len(solution.x) == outcome.variables:
            outcome.objective, outcome.violation = worker.call("evaluate", solution.x)
        else:
            outcome.message += f" [{len(solution.x)} values for {outcome.variables} variables]"
    except WorkerError as error:
        outcome.message += f" [check: {error}]" if outcome.message else str(error)
    return outcome


def run_all(files: list[Path], workers: list[Worker], args: argparse.Namespace) -> list[Outcome]:
    """Each worker takes the next file when it is free."""
    waiting, finished = iter(files), SimpleQueue()

    def feed(worker: Worker) -> None:
        try:
            for file in waiting:
                finished.put(attempt(worker, file, args.time_cap))
        except Exception as error:  # noqa: BLE001 - raised again in the main thread
            finished.put(error)

    for worker in workers:
        Thread(target=feed, args=(worker,), daemon=True).start()
    outcomes = []
    for count in range(1, len(files) + 1):
        if isinstance(outcome := finished.get(), Exception):
            raise outcome
        outcomes.append(outcome)
        command_line.progress(
            f"{count}/{len(files)} {outcome.name}: {outcome.verdict}, "
            f"{figure(outcome.iterations)} iterations, {figure(outcome.seconds)} s"
        )
        if args.json:
            records = [asdict(one) | {"verdict": one.verdict} for one in outcomes]
            args.json.write_text(json.dumps(records, indent=1))
    return sorted(outcomes, key=lambda outcome: outcome.name)


def main() -> None:
    args = parse_arguments()
    available = {file.stem: file for file in sorted(args.folder.glob("*.nl"))}
    files = [available[name] for name in command_line.selected(available, args.only)]
    if args.max_variables:
        files = [file for file in files if (count_variables(file) or 0) <= args.max_variables]
    table = args.folder / "reference.csv"
    reference = read_reference(table) if table.exists() else {}
    options = [f"{name}={value}" for name, value in args.option]
    chosen = [f"solver={args.solver}"] if args.solver else []
    command = None if args.warm else resolve(args.command or "procopt")
    bench = partial(NlBench, command, chosen + options)
    command_line.progress("warming up")
    with ExitStack() as stack:
        workers = [stack.enter_context(Worker(bench, args.memory_cap)) for _ in range(args.jobs)]
        outcomes = run_all(files, workers, args)
    conditions = (
        f"{' '.join(options) or 'Default options'}, {args.time_cap:g} s and {args.memory_cap:g} GB"
        f" each, {args.jobs} at a time, in {'a warm process' if args.warm else 'new processes'}."
    )
    print(report(args.command or args.solver, outcomes, reference, conditions))


if __name__ == "__main__":
    command_line.run(main)
