"""The tokens of a binary NL file: key characters, 32-bit integers and IEEE doubles."""

from collections.abc import Iterator
from struct import Struct
from struct import error as StructError
from typing import Any

from pyomo_procopt.model.nl.tokens import Damaged, Term

_TERM_FIELDS = {"o": "i", "v": "i", "n": "d", "s": "h", "l": "i", "f": "ii", "h": "s"}


class BinarySource:
    """A ``Source`` on the bytes from ``offset`` on; ``byte_order`` is ``<`` or ``>``."""

    def __init__(self, data: bytes, offset: int, byte_order: str) -> None:
        self._data = data
        self._start = self._offset = offset
        self._structs = {layout: Struct(byte_order + layout) for layout in ("id", "ii", *"Bhid")}
        self.terms: Iterator[Term] = self._terms()

    def place(self) -> str:
        return f"byte {self._start}"

    def at_end(self) -> bool:
        return self._offset == len(self._data)

    def record(self, layouts: dict[str, str], what: str) -> tuple[str, list[Any]]:
        self._start = self._offset
        key = chr(self._unpack("B", what)[0])
        layout = layouts.get(key)
        if layout is None:
            raise Damaged(f"expected {what}, found the byte {ord(key):#04x}")
        return key, [self._string() if k == "s" else self._unpack(k, what)[0] for k in layout]

    def integer(self) -> int:
        self._start = self._offset
        return self._unpack("i", "an integer")[0]

    def pairs(self, count: int, real: bool) -> Iterator[tuple[int, float]]:
        for _ in range(count):
            self._start = self._offset
            yield self._unpack("id" if real else "ii", "an index and its value")

    def _terms(self) -> Iterator[Term]:
        while not self.at_end():
            key, fields = self.record(_TERM_FIELDS, "an operator, a number or a variable")
            if key in "sl":
                yield "n", float(fields[0])
            else:
                yield key, fields if key == "f" else fields[0]

    def _unpack(self, layout: str, what: str) -> Any:
        struct = self._structs[layout]
        try:
            values = struct.unpack_from(self._data, self._offset)
        except StructError:
            raise Damaged(f"the file ends in or before {what}") from None
        self._offset += struct.size
        return values

    def _string(self) -> str:
        (length,) = self._unpack("i", "a string")
        left = len(self._data) - self._offset
        if not 0 <= length <= left:
            raise Damaged(f"a string claims {length} bytes, and {left} are left")
        self._offset += length
        return self._data[self._offset - length : self._offset].decode(errors="replace")
