"""The order of the runs on one model: solvers take turns, and each new point is checked."""

from harness.command_line import progress
from harness.contenders import PEERS
from harness.markdown import figure, one_line
from harness.model_scores import ModelResult, Runs
from harness.worker import Worker, WorkerError

SLOW_PEER_SECONDS = 15.0


def time_model(
    name: str, result: ModelResult, workers: dict[str, Worker], repeats: int, time_cap: float
) -> None:
    """Add to `result` the runs of each worker whose solver it does not have yet."""
    solvers = [solver for solver in workers if solver not in result.runs]
    result.runs |= {solver: Runs(workers[solver].call("description")) for solver in solvers}
    for _ in range(repeats):
        for solver in solvers:
            runs = result.runs[solver]
            if runs.seconds and solver in PEERS and runs.seconds[0] > SLOW_PEER_SECONDS:
                continue
            if runs.failure or (runs.verified and result.fault(solver)):
                continue
            try:
                _repeat(name, result.sense, runs, workers[solver], time_cap)
            except WorkerError as error:
                runs.failure = str(error)
            progress(f"{name}, {solver}: {_outcome(runs)}")


def _repeat(name: str, sense: int, runs: Runs, worker: Worker, time_cap: float) -> None:
    worker.call("build", name)
    try:
        worker.call("prepare")
    except WorkerError as error:
        raise WorkerError(f"in the untimed set-up: {error}") from None
    solve, memory = worker.call("solve", time_cap=time_cap)
    runs.seconds.append(solve.seconds)
    runs.phases.append(solve.phases)
    runs.memory.append(memory)
    runs.iterations, runs.failure = solve.iterations, solve.failure
    if solve.failure:
        return
    objective = worker.call("objective")
    if objective == runs.objective:  # a deterministic solver, back at the point that was checked
        return
    residuals = worker.call("residuals")
    runs.residuals = residuals._asdict()
    if faults := residuals.faults():
        runs.failure = "called optimal, but the check finds " + ", ".join(faults)
    if runs.objective is None or sense * objective > sense * runs.objective:
        runs.objective = objective


def _outcome(runs: Runs) -> str:
    if runs.failure:
        return one_line(runs.failure)
    return (
        f"{figure(runs.seconds[-1])} s, {figure(runs.iterations)} iterations, "
        f"objective {runs.objective:.10g}"
    )
