"""Which NL problems count as solved, and how the objectives compare with the peers'."""

import csv
from dataclasses import dataclass
from pathlib import Path

VIOLATION_TOLERANCE = 1e-4  # relative to the larger of 1 and the value
OBJECTIVE_TOLERANCE = 1e-4  # relative to the larger of 1 and the peer's objective

Reference = dict[str, dict[str, float]]  # by peer, the objective of each problem that it solved


@dataclass
class Outcome:
    """One run on one problem. What was not obtained is None."""

    name: str
    variables: int | None = None
    message: str = ""
    code: int | None = None
    iterations: int | None = None
    seconds: float | None = None
    objective: float | None = None
    violation: float | None = None

    @property
    def claimed(self) -> bool:
        """Whether the solver ended as optimal or acceptable."""
        return self.code is not None and 0 <= self.code < 100

    @property
    def verdict(self) -> str:
        if not self.claimed:
            return "failed"
        if self.violation is None:
            return "unchecked"
        return "solved" if self.violation <= VIOLATION_TOLERANCE else "false optimum"


def read_reference(path: Path) -> Reference:
    """The columns PEER_objective of a CSV file, where a blank means not solved."""
    with path.open(newline="") as file:
        reader = csv.DictReader(file)
        rows = list(reader)
        columns = [name for name in reader.fieldnames or () if name.endswith("_objective")]
    return {
        column.removesuffix("_objective"): {
            row["name"]: float(row[column]) for row in rows if row[column]
        }
        for column in columns
    }


def peer_objectives(name: str, reference: Reference) -> dict[str, float]:
    return {peer: solved[name] for peer, solved in reference.items() if name in solved}


def ends_higher(outcome: Outcome, reference: Reference) -> bool:
    """Whether a solved problem ends higher than every peer that solved it, if any did."""
    highest = max(peer_objectives(outcome.name, reference).values(), default=None)
    if outcome.verdict != "solved" or highest is None:
        return False
    return outcome.objective - highest > OBJECTIVE_TOLERANCE * max(1.0, abs(highest))
