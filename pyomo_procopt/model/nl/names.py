"""The names in .row and .col files, and their parts."""

import logging
import re
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path

from pyomo_procopt.model.nl.files import load
from pyomo_procopt.model.nl.header import Header

logger = logging.getLogger(__name__)

#: A component's name on its block, and an index into it or None.
Step = tuple[str, Hashable]

_MAX_DEPTH = 50  # Pyomo walks nested blocks by recursion
_QUOTED = r"""(?:'(?:[^'\\]|\\.|'')*+'|"(?:[^"\\]|\\.|"")*+")"""
_ITEM = rf"""(?:{_QUOTED}|[^][,'"]++)"""
_STEP = re.compile(rf"""({_QUOTED}|[^][.'"]++)(?:\[({_ITEM}(?:,{_ITEM})*+)\])?(?:\.(?!$)|$)""")
_ITEMS = re.compile(_ITEM)
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_REAL = re.compile(r"-?[0-9]++(?:\.[0-9]++)?(?:e[-+]?[0-9]{1,3})?")


@dataclass(frozen=True)
class Names:
    """The names of each kind in file order; a list is empty where they are not known."""

    variables: list[str]
    defined_variables: list[str]
    constraints: list[str]
    objectives: list[str]


def read_names(stub: str, header: Header) -> Names:
    """The names in ``stub.col`` and ``stub.row``. A file that does not fit is left out."""
    columns = _read_list(Path(stub + ".col"), header.variables, header.defined_variables)
    rows = _read_list(Path(stub + ".row"), header.constraints, header.objectives)
    return Names(*columns, *rows)


def split_name(name: str) -> list[Step]:
    """``fs.tank[1].level[0.5,'a']`` as ``("fs", None), ("tank", 1), ("level", (0.5, "a"))``.

    A name of any other form is a single step.
    """
    steps: list[Step] = []
    position = 0
    while position < len(name):
        match = _STEP.match(name, position)
        if match is None or len(steps) == _MAX_DEPTH:
            return [(name, None)]
        index = tuple(map(_index_item, _ITEMS.findall(match[2] or "")))
        steps.append((_unquoted(match[1]), index[0] if len(index) == 1 else index or None))
        position = match.end()
    return steps


def _index_item(text: str) -> Hashable:
    if _INTEGER.fullmatch(text):
        return int(text)
    return float(text) if _REAL.fullmatch(text) else _unquoted(text)


def _unquoted(text: str) -> str:
    """Undo Pyomo's backslashes and AMPL's doubled quotes."""
    quote = text[0]
    if quote not in "'\"":
        return text
    return re.sub(rf"[\\{quote}]([\\{quote}])", r"\1", text[1:-1])


def _read_list(path: Path, required: int, optional: int) -> tuple[list[str], list[str]]:
    """The first ``required`` names of a file, and the ``optional`` ones that may follow."""
    try:
        data = load(path)
    except FileNotFoundError:
        return [], []
    except (OSError, ValueError) as error:
        logger.warning("The names in %s are not used: %s", path, error)
        return [], []
    try:
        text = data.decode()
    except UnicodeDecodeError:
        logger.warning("%s is not UTF-8 and is read as Windows-1252; save it as UTF-8", path)
        text = data.decode("cp1252", errors="replace")
    names = [name for line in re.split("[\r\n]", text) if (name := line.strip(" \t\x1a"))]
    if len(names) not in (required, required + optional):
        logger.warning(
            "The names in %s are not used: it has %d, and the NL file needs %d; "
            "write both files again, or delete this one",
            path,
            len(names),
            required + optional,
        )
        return [], []
    return names[:required], names[required:]
