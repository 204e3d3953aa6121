"""Draw the performance profile (Dolan and Moré 2002) of --json files from run_models.py."""

import argparse
import json
import math
from pathlib import Path

import matplotlib.pyplot as plt
from harness.model_scores import ModelResult, Runs

NAMES = {"pounce": "POUNCE", "ipopt": "Ipopt"}


def times(path):
    """For each model, each solver's seconds; infinite where its run does not count."""
    for saved in json.loads(path.read_text()).values():
        runs = {solver: Runs(**fields) for solver, fields in saved["runs"].items()}
        result = ModelResult(**saved | {"runs": runs})
        yield {solver: math.inf if result.fault(solver) else runs[solver].time for solver in runs}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    args = parser.parse_args()
    models = [model for path in args.files for model in times(path)]
    ratios = {
        solver: sorted(model[solver] / min(model.values()) for model in models)
        for solver in models[0]
    }
    end = 1.3 * max(ratio for own in ratios.values() for ratio in own if ratio < math.inf)
    figure, axes = plt.subplots(figsize=(7, 3.4), layout="constrained")
    for solver, own in ratios.items():
        finite = [ratio for ratio in own if ratio < math.inf]
        counts = [*range(len(finite) + 1), len(finite)]
        axes.step([1, *finite, end], counts, where="post", label=NAMES.get(solver, solver), lw=2)
    ticks = [tick for tick in (1, 2, 3, 5, 10, 20, 30, 50, 100) if tick < end]
    axes.set(xscale="log", xlim=(0.95, end), ylim=(0, len(models) + 1))
    axes.set(xlabel="time of the whole solve, as a multiple of the fastest solver's")
    axes.set(ylabel=f"models solved, of {len(models)}", yticks=range(0, len(models) + 1, 3))
    axes.set_xticks(ticks, map(str, ticks))
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(args.out, dpi=110)


if __name__ == "__main__":
    main()
