"""The model benchmark's results as Markdown."""

from statistics import geometric_mean, median

from harness.markdown import bullets, figure, table
from harness.model_scores import ModelResult, Runs

Results = dict[str, ModelResult]


def report(results: Results, solvers: list[str], peers: list[str], repeats: int) -> str:
    parts = [_comparison(results, solvers, peers, repeats)]
    parts.append(bullets(_summary(results, solver, peers) for solver in solvers))
    parts.append(bullets(_notes(results, repeats)))
    parts.append(bullets(_faults(results), title="Runs that do not count:"))
    parts += [_breakdown(results, solver) for solver in solvers]
    return "\n\n".join(filter(None, parts))


def _comparison(results: Results, solvers: list[str], peers: list[str], repeats: int) -> str:
    compared = solvers if peers else []
    headings = ["model", "variables"]
    headings += [f"{solver}: iterations, s" for solver in solvers + peers]
    headings += [f"speed-up of {solver}" for solver in compared]
    rows = [
        [name, f"{result.variables:,}"]
        + [_cell(result, solver, repeats) for solver in solvers + peers]
        + [figure(result.speed_up(solver, peers)) for solver in compared]
        for name, result in results.items()
    ]
    return table(headings, rows)


def _cell(result: ModelResult, solver: str, repeats: int) -> str:
    runs = result.runs[solver]
    earlier = " †" if runs.reused else ""
    if result.fault(solver):
        return "does not count" + earlier
    once = " *" if len(runs.seconds) == 1 < repeats else ""
    return f"{figure(runs.iterations)}, {figure(runs.time)}{once}{earlier}"


def _summary(results: Results, solver: str, peers: list[str]) -> str:
    solved = sum(not result.fault(solver) for result in results.values())
    line = f"{solver} solves {solved} of {len(results)}."
    ratios = {name: result.speed_up(solver, peers) for name, result in results.items()}
    ratios = {name: ratio for name, ratio in ratios.items() if ratio is not None}
    if ratios:
        slowest = min(ratios, key=ratios.get)
        line += (
            f" Speed-up over the faster verified peer, on the {len(ratios)} that a peer also"
            f" solves: geometric mean {figure(geometric_mean(ratios.values()))},"
            f" minimum {figure(ratios[slowest])} ({slowest})."
        )
    return line


def _notes(results: Results, repeats: int) -> list[str]:
    everything = [item for result in results.values() for item in result.runs.items()]
    notes = [f"Times are medians of {repeats} runs." if repeats > 1 else "Times are single runs."]
    notes += dict.fromkeys(f"{solver}: {runs.description}." for solver, runs in everything)
    if any(runs.verified and len(runs.seconds) == 1 < repeats for _, runs in everything):
        notes.append("\\* Run once.")
    if any(runs.reused for _, runs in everything):
        notes.append("† From an earlier run, NOT this one: the speed-ups are only a guide.")
    return notes


def _faults(results: Results) -> list[str]:
    return [
        f"{name}, {solver}: {fault}"
        for name, result in results.items()
        for solver in result.runs
        if (fault := result.fault(solver))
    ]


def _breakdown(results: Results, solver: str) -> str:
    """Memory, time per iteration and time by phase, whether or not the run counts."""
    timed = {name: one.runs[solver] for name, one in results.items() if one.runs[solver].seconds}
    phases = list(dict.fromkeys(phase for runs in timed.values() for phase in runs.phases[0]))
    headings = [solver, "peak MB on top of the model", "ms per iteration (whole call)"]
    headings += [f"{phase}, s" for phase in phases]
    rows = [[name, *map(figure, _costs(runs, phases))] for name, runs in timed.items()]
    return table(headings, rows) if rows else ""


def _costs(runs: Runs, phases: list[str]) -> list[float | None]:
    per_iteration = 1e3 * runs.time / runs.iterations if runs.iterations else None
    by_phase = [median(repeat.get(phase, 0.0) for repeat in runs.phases) for phase in phases]
    return [round(1e3 * max(runs.memory)), per_iteration, *by_phase]
