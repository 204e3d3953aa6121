"""What was measured on a model, which runs count, and the speed-up that follows."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from statistics import median

OBJECTIVE_TOLERANCE = 1e-5  # relative to the larger of 1 and the reference


@dataclass
class Runs:
    """The repeats of one solver on one model."""

    description: str = ""
    seconds: list[float] = field(default_factory=list)
    memory: list[float] = field(default_factory=list)  # GB on top of the built model
    phases: list[dict[str, float]] = field(default_factory=list)
    iterations: int | None = None
    objective: float | None = None  # the worst of the repeats
    residuals: dict[str, float] = field(default_factory=dict)
    failure: str = ""  # why the solver or the check rejected a repeat
    reused: bool = False  # taken from an earlier run's file

    @property
    def verified(self) -> bool:
        return self.objective is not None and not self.failure

    @property
    def time(self) -> float:
        return median(self.seconds)


@dataclass
class ModelResult:
    variables: int
    sense: int  # 1 to minimise, -1 to maximise
    reference: float | None
    runs: dict[str, Runs]

    def target(self) -> float | None:
        """The objective to reach: the reference, else the best that was verified."""
        if self.reference is not None:
            return self.reference
        reached = [runs.objective for runs in self.runs.values() if runs.verified]
        return min(reached, key=lambda value: self.sense * value, default=None)

    def fault(self, solver: str) -> str:
        """Why the solver's time does not count; empty when it does."""
        runs = self.runs[solver]
        if not runs.verified:
            return runs.failure or "not run"
        target = self.target()
        if self.sense * (runs.objective - target) <= OBJECTIVE_TOLERANCE * max(1, abs(target)):
            return ""
        return f"objective {runs.objective:.10g} is worse than {target:.10g}"

    def speed_up(self, solver: str, peers: list[str]) -> float | None:
        """Over the faster of the peers that count; None when there is nothing to compare."""
        times = [self.runs[peer].time for peer in peers if not self.fault(peer)]
        return min(times) / self.runs[solver].time if times and not self.fault(solver) else None


def save_results(path: Path, results: dict[str, ModelResult]) -> None:
    path.write_text(json.dumps({name: asdict(one) for name, one in results.items()}, indent=1))


def earlier_runs(path: Path, solvers: list[str]) -> dict[str, dict[str, Runs]]:
    """The runs of `solvers` in a file from `save_results`, by model, marked as reused."""
    return {
        name: {
            solver: Runs(**runs | {"reused": True})
            for solver, runs in result["runs"].items()
            if solver in solvers
        }
        for name, result in json.loads(path.read_text()).items()
    }
