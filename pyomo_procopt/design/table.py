"""Measured data as named columns, from arrays, a DataFrame or a CSV file."""

import math
import os
import re
from collections import Counter
from collections.abc import Container, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt._wording import listed
from pyomo_procopt.design.csv_file import clean, read_cells
from pyomo_procopt.design.errors import DesignError
from pyomo_procopt.design.measurement import name_of

_MISSING = {"", "-", "--", "\u2014", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
#: A number whose one mark may as well separate thousands.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_HAS_MARK = re.compile(r"[+-]?\d*([.,])\d+([eE][+-]?\d+)?")


class Format(NamedTuple):
    """What a file does not say about itself."""

    decimal: str | None = None
    encoding: str | None = None


class Table:
    """A column has the spelling of a `known` name if it differs in capitals or blanks only."""

    def __init__(
        self,
        source: Any,
        known: Sequence[str],
        order: Sequence[str],
        form: Format,
        taken: Container[str] = (),
    ) -> None:
        """`order` names the columns of a plain array. A `taken` name keeps its spelling."""
        self._known, self._taken, self._decimal = set(known), taken, form.decimal
        counts = Counter(map(_folded, self._known))
        self._by_fold = {_folded(name): name for name in known if counts[_folded(name)] == 1}
        self._lines: list[int] | None = None
        self.label, self._delimiter = "data", ","
        if isinstance(source, str | os.PathLike):
            self.label = os.fspath(source)
            pairs = self._from_file(source, form)
        elif hasattr(source, "items"):
            pairs = self._from_columns(source)
        else:
            pairs = self._from_array(source, order)
        self.columns: dict[str, list[Any]] = {}
        for given, cells in pairs:
            if (name := self._spelled(given)) in self.columns:
                raise DesignError(
                    f"{self.label} has two columns {name}; give each repeated sample its own row"
                )
            self.columns[name] = cells
        lengths = {name: len(cells) for name, cells in self.columns.items()}
        if len(set(lengths.values())) > 1:
            raise DesignError(
                f"{self.label}: the columns differ in length ({lengths}); fill gaps with NaN"
            )
        self.size = max(lengths.values(), default=0)
        self._decimal = self._decimal or self._decimal_mark()

    def where(self, row: int) -> str:
        return f"{self.label}, " + (f"line {self._lines[row]}" if self._lines else f"row {row}")

    def numbers(self, name: str) -> Floats:
        """NaN where a value is missing."""
        return np.array([self._number(name, *cell) for cell in enumerate(self.columns[name])])

    def texts(self, name: str) -> list[str]:
        return [self._spelled(str(cell)) for cell in self.columns[name]]

    def labels(self, name: str) -> list[str | None]:
        """None where a cell is empty. A word such as ``none`` is a label."""
        texts = (clean(str(cell)) for cell in self.columns[name])
        return [
            None
            if text.lower() in _MISSING and not (isinstance(cell, str) and text.isalpha())
            else text
            for cell, text in zip(self.columns[name], texts, strict=True)
        ]

    def _spelled(self, name: str) -> str:
        name = clean(name)
        if name in self._known or name in self._taken:
            return name
        return self._by_fold.get(_folded(name), name)

    def _number(self, name: str, row: int, cell: Any) -> float:
        if isinstance(cell, Real) and not math.isinf(cell):
            return float(cell)
        text = clean(str(cell))
        if text.lower() in _MISSING:
            return math.nan
        plain = text.translate({ord(","): ".", ord("."): ","}) if self._decimal == "," else text
        if _NUMBER.fullmatch(plain) and math.isfinite(number := float(plain)):
            return number
        raise DesignError(
            f"{self.where(row)}: {name} is {text[:40]!r}, which is no finite number; write it with "
            f"the decimal mark {self._decimal!r}, without units or thousands, or leave it empty"
        )

    def _decimal_mark(self) -> str:
        """One number that cannot hold thousands decides for the whole table."""
        doubtful = None
        for name, cells in self.columns.items():
            for row, cell in enumerate(cells):
                if isinstance(cell, str) and (found := _HAS_MARK.fullmatch(cell)):
                    if not _GROUPED.fullmatch(cell):
                        return found[1]
                    if found[1] == "," or self._delimiter == ";":
                        doubtful = doubtful or f"{self.where(row)}: {name} is {cell!r}"
        if doubtful:
            raise DesignError(
                f"{doubtful}, whose mark may separate decimals or thousands; remove any thousands "
                "marks, and pass decimal='.' or decimal=','"
            )
        return "."

    def _from_file(self, path: Any, form: Format) -> list[tuple[str, list[Any]]]:
        cells = read_cells(path, lambda name: self._spelled(name) in self._known, form.encoding)
        self._lines, self._delimiter, header = cells.lines, cells.delimiter, cells.header
        for number, row in enumerate(cells.rows):
            if any(row[len(header) :]):
                raise DesignError(
                    f"{self.where(number)} has more cells than the header ({listed(header)}); "
                    "name every column, and separate cells by ; if numbers have a decimal comma"
                )
            if any(header[len(row) :]):
                raise DesignError(
                    f"{self.where(number)} has fewer cells than the header ({listed(header)}); "
                    "give a missing value an empty cell, or NA"
                )
            row += [""] * (len(header) - len(row))
        pairs = [(name, [row[k] for row in cells.rows]) for k, name in enumerate(header)]
        counting = [str(k) for k in range(len(cells.rows))]  # as pandas writes its index
        return [
            (name or f"number {k + 1}, without a name,", own)
            for k, (name, own) in enumerate(pairs)
            if name or (any(own) and own != counting)
        ]

    def _from_columns(self, source: Any) -> list[tuple[str, list[Any]]]:
        source = source.to_frame() if hasattr(source, "to_frame") else source
        pairs = [
            (name_of(key), np.ravel(np.array(own, object)).tolist()) for key, own in source.items()
        ]
        for name in reversed(getattr(getattr(source, "index", None), "names", ())):
            if isinstance(name, str) and name not in dict(pairs):
                pairs.insert(0, (name, list(source.index.get_level_values(name))))
        return pairs

    @staticmethod
    def _from_array(source: Any, order: Sequence[str]) -> list[tuple[str, list[Any]]]:
        if names := getattr(getattr(source, "dtype", None), "names", None):
            return [(name, source[name].tolist()) for name in names]
        array = np.array(source, object)
        if array.ndim != 2 or array.shape[1] != len(order):
            raise DesignError(
                "data must be a CSV file, a DataFrame, a dict of columns, or an array with the "
                f"columns {listed(order)}"
            )
        return list(zip(order, array.T.tolist(), strict=True))


def _folded(name: str) -> str:
    return re.sub(r"[\s'\"]", "", name).casefold()
