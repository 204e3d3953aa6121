"""Reads a CSV file of numbers as spreadsheets and instruments write it."""

import codecs
import csv
import io
import os
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from pyomo_procopt.design.errors import DesignError

MOST_BYTES = 100_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_DELIMITERS = ",;\t| "
_PREAMBLE = 100  # the most lines above the header


class Cells(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    delimiter: str


def read_cells(
    path: str | os.PathLike[str], is_known: Callable[[str], bool], encoding: str | None
) -> Cells:
    """The header is the line with the most known names. Lines above it are a title."""
    lines = io.StringIO(_text(Path(path), encoding), newline=None).readlines()
    candidates = [
        (sum(map(is_known, names)), -number, -rank, len(names))
        for number, line in enumerate(lines[:_PREAMBLE])
        for rank, delimiter in enumerate(_DELIMITERS)
        if (names := _split(line, delimiter)) and (delimiter != " " or all(map(is_known, names)))
    ]
    if not candidates:
        raise DesignError(f"{path} is empty; give a header and a row for each time")
    count, number, rank, _ = max(candidates)
    if not count:
        _, number, rank, _ = max(candidates, key=lambda one: (one[3], *one[1:3]))
    first, delimiter = -number, _DELIMITERS[-rank]
    cells = Cells(_split(lines[first], delimiter), [], [], delimiter)
    body = ("" if line.lstrip().startswith("# ") else line for line in lines[first + 1 :])
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True, strict=False)
    try:
        for row in reader:
            if any(row := [clean(cell) for cell in row]) and row != cells.header:
                cells.rows.append(row)
                cells.lines.append(first + 1 + reader.line_num)
    except csv.Error as error:
        raise DesignError(
            f"{path}, line {first + 1 + reader.line_num}: {error}; look for an open quote"
        ) from None
    return cells


def clean(cell: str) -> str:
    """Without surrounding blanks and invisible marks, and with plain minus signs."""
    if not cell.isascii():
        cell = re.sub("[\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFC", cell))
        cell = re.sub("[\u2212\u2013]", "-", cell)
    return cell.strip()


def _split(line: str, delimiter: str) -> list[str]:
    line = line.lstrip("#").strip(" \n")[: csv.field_size_limit()]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return cells if any(cells := [clean(cell) for cell in cells]) else []


def _text(path: Path, encoding: str | None) -> str:
    try:
        if path.stat().st_size > MOST_BYTES:
            raise DesignError(f"{path} exceeds {MOST_BYTES // 10**6} MB; thin out or average it")
        raw = path.read_bytes()
    except OSError as error:
        raise DesignError(f"{path} cannot be read ({error.strerror}); check the path") from None
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise DesignError(
            f"{path} is a workbook or an archive; save it as CSV, or pass a DataFrame"
        )
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if not (marked or encoding) and raw[:2].count(0) == 1:
        marked = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        return raw.decode(marked or encoding or "utf-8").rstrip("\x1a\0")
    except LookupError:
        raise DesignError(f"encoding={encoding!r} is unknown; use one such as 'cp1252'") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise DesignError(
            f"{path}, line {line}: the byte {raw[error.start]:#x} is not {error.encoding}; save "
            "the file as UTF-8, or name its encoding, as in encoding='cp1252'"
        ) from None
