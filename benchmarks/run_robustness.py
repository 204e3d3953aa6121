"""Count how often solvers succeed on a folder of models from bad starts, and badly scaled.

A start multiplies each free variable by 1 + 0.3 N(0, 1), within its bounds. A rescaling multiplies
each variable and each row by a power of ten drawn evenly from --decades on either side of 1. A
solve succeeds if it claims an optimum, and its point, in the original units, violates nothing by
more than 1e-4 and is within 0.1 % of the reference objective.
"""

import json
from collections import Counter
from contextlib import ExitStack
from functools import partial

import numpy as np
import pyomo.environ as pyo
from harness import command_line, markdown
from harness.contenders import PEERS, contender
from harness.optimality import import_multipliers, objective, residuals
from harness.suite_folder import load_suite
from harness.warm_up import warm_up_model
from harness.worker import Worker, WorkerError

TRIALS = ("starts", "rescaled")


def members(model, kind):
    return list(model.component_data_objects(kind, active=True))


def perturb(model, random):
    for variable in (v for v in members(model, pyo.Var) if not v.fixed):
        moved = (variable.value or 0.0) * (1 + 0.3 * random.normal())
        lower, upper = variable.bounds
        moved = max(moved, -np.inf if lower is None else lower)
        variable.set_value(float(min(moved, np.inf if upper is None else upper)))


def rescale(model, random, decades):
    """The variables' factors. No suffix is left to tell the solver of them."""
    variables, rows = members(model, pyo.Var), members(model, pyo.Constraint)
    factors = (10 ** random.uniform(-decades, decades, len(variables) + len(rows))).tolist()
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    model.scaling_factor.update(zip([*variables, *rows], factors, strict=True))
    pyo.TransformationFactory("core.scale_model").apply_to(model, rename=False)
    model.del_component("scaling_factor")
    return factors[: len(variables)]


class Trials:
    def __init__(self, folder, solver, options, decades):
        self._suite, self._decades = load_suite(folder), decades
        self._solver = contender(solver, options)
        self._model = warm_up_model()
        self._prepare()
        self._solver.solve(self._model)

    def pose(self, name, trial, seed):
        self._name, self._factors = name, None
        self._model, random = self._suite.builders[name](), np.random.default_rng(seed)
        if trial == "starts":
            perturb(self._model, random)
        else:
            self._factors = rescale(self._model, random, self._decades)
        self._prepare()

    def solve(self):
        try:
            return not self._solver.solve(self._model).failure
        except ValueError:  # how Pyomo reports a peer's error status
            return False

    def point_is_right(self):
        model = self._model
        if self._factors is not None:
            model = self._suite.builders[self._name]()
            pairs = zip(members(model, pyo.Var), members(self._model, pyo.Var), strict=True)
            for (own, scaled), factor in zip(pairs, self._factors, strict=True):
                if not own.fixed and scaled.value is not None:
                    own.set_value(scaled.value / factor, skip_validation=True)
            import_multipliers(model)
        (expression, sense), reference = objective(model), self._suite.objectives[self._name]
        loss = sense * (pyo.value(expression) - reference) / abs(reference)
        return residuals(model).violation <= 1e-4 and loss <= 1e-3

    def _prepare(self):
        import_multipliers(self._model)
        self._solver.prepare(self._model)


def verdict(worker, name, trial, seed, time_cap):
    worker.call("pose", name, trial, seed)
    try:
        claimed = worker.call("solve", time_cap=time_cap)
    except WorkerError:
        return "failed"
    return "failed" if not claimed else "right" if worker.call("point_is_right") else "wrong"


def main():
    parser = command_line.argument_parser(__doc__, time_cap=20.0)
    add, names = parser.add_argument, command_line.names
    add("--solvers", type=names, default="procopt_ip,pounce,ipopt")
    add("--trials", type=names, default=",".join(TRIALS))
    add("--seeds", type=command_line.positive(int), default=20)
    add("--decades", type=command_line.positive(float), default=3.0)
    add("--spare-peers", action="store_true", help="skip them where ours always succeed")
    args = parser.parse_args()
    suite, rows = load_suite(args.folder), []
    chosen = command_line.selected(suite.builders, args.only)
    chosen = [n for n in chosen if suite.sizes.get(n, 0) <= (args.max_variables or np.inf)]
    with ExitStack() as stack:
        workers = {}
        for solver in args.solvers:
            options = {} if solver in PEERS else dict(args.option)
            trials = partial(Trials, args.folder, solver, options, args.decades)
            workers[solver] = stack.enter_context(Worker(trials, args.memory_cap))
        for trial, name in ((t, n) for t in args.trials for n in chosen):
            row, perfect = [name, trial], args.spare_peers
            for solver, worker in workers.items():
                if perfect and solver in PEERS:
                    row.append("not run")
                    continue
                run = partial(verdict, worker, name, trial, time_cap=args.time_cap)
                counts = Counter(map(run, range(args.seeds)))
                perfect &= counts["right"] == args.seeds
                row.append(f"{counts['right']}" + f" ({counts['wrong']})" * bool(counts["wrong"]))
            rows.append(row)
            command_line.progress(" ".join(row))
            if args.json:
                args.json.write_text(json.dumps(rows), encoding="utf-8")
    print(markdown.table(["model", "trial", *args.solvers], rows))
    print(f"\nSuccesses of {args.seeds}; in brackets, claimed optima that were not right.")


if __name__ == "__main__":
    command_line.run(main)
