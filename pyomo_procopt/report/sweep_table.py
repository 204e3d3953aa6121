"""The table that a parameter sweep returns."""

import csv
import os
from dataclasses import dataclass, field
from typing import Any

#: A spreadsheet takes text that begins with one of these for a formula.
_FORMULA_STARTS = "=", "+", "-", "@", "\t", "\r"
_MOST_SHOWN = 60


@dataclass(frozen=True)
class SweepTable:
    """One row for each point, and ``table[name]`` is a column."""

    #: The parameters, "status", "objective", the outputs, "iterations" and "message".
    columns: list[str]
    rows: list[dict[str, Any]] = field(repr=False)
    #: Whether every point was solved.
    converged: bool
    message: str

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, column: Any) -> list[Any]:
        name = getattr(column, "name", column)
        if name not in self.columns:
            raise KeyError(f"there is no column {name!r}; list it among the outputs of the sweep")
        return [row[name] for row in self.rows]

    def __str__(self) -> str:
        names = self.columns[:-1]
        lines = [names, *([_shown(row[n]) for n in names] for row in self.rows[:_MOST_SHOWN])]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        text = ["  ".join(map(str.rjust, line, widths)) for line in lines]
        hidden = len(self.rows) - _MOST_SHOWN
        return "\n".join(text + [f"and {hidden} more rows"] * (hidden > 0))

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        with open(path, "w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(map(_inert, self.columns))
            writer.writerows([_inert(row[name]) for name in self.columns] for row in self.rows)


def _shown(cell: Any) -> str:
    return f"{cell:.6g}" if isinstance(cell, float) else str(cell)


def _inert(cell: Any) -> Any:
    is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
    return "'" + cell if is_formula else cell
