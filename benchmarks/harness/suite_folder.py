"""A folder of models: its suite.py, and the reference figures that come with it."""

import importlib
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple


class Suite(NamedTuple):
    builders: dict[str, Callable[[], Any]]
    objectives: dict[str, float]  # of the models that have a reference
    sizes: dict[str, float]  # numbers of variables, where known without building


def load_suite(folder: Path) -> Suite:
    """Import `SUITE` from suite.py. Its `REFERENCE` goes before a table in README.md."""
    sys.path.insert(0, str(folder))
    sys.dont_write_bytecode, before = True, sys.dont_write_bytecode  # leave the folder as it is
    try:
        module = importlib.import_module("suite")
    finally:
        sys.dont_write_bytecode = before
    readme = folder / "README.md"
    text = readme.read_text(encoding="utf-8") if readme.exists() else ""
    objectives = table_column(text, "objective") | getattr(module, "REFERENCE", {})
    return Suite(module.SUITE, objectives, table_column(text, "variables"))


def table_column(markdown: str, heading: str) -> dict[str, float]:
    """The numbers under `heading` in every table that has it, by the first cell of their row."""
    numbers, headings = {}, None
    for line in markdown.splitlines():
        if not line.startswith("|"):
            headings = None
            continue
        cells = [cell.strip(" `") for cell in line.strip().strip("|").split("|")]
        if headings is None:
            headings = cells
        else:
            with suppress(ValueError, IndexError):  # no such column, or no number in it
                numbers[cells[0]] = float(cells[headings.index(heading)].replace(",", ""))
    return numbers
