"""What the text and the binary form of an NL file have in common."""

from collections.abc import Iterator
from typing import Any, Protocol

#: One item of an expression in prefix order: ``("o", opcode)``, ``("n", number)``,
#: ``("v", variable index)``, ``("f", (function index, argument count))`` or ``("h", string)``.
Term = tuple[str, Any]

#: The fields after each segment's letter: i is an integer, d a real number and s a name.
SEGMENT_FIELDS = {
    "F": "iiis",
    "S": "iis",
    "V": "iii",
    "C": "i",
    "L": "i",
    "O": "ii",
    "d": "i",
    "x": "i",
    "r": "",
    "b": "",
    "k": "i",
    "K": "i",
    "J": "ii",
    "G": "ii",
}

#: The fields after each kind of bound: range, upper, lower, free, equal, complementary.
BOUND_FIELDS = {"0": "dd", "1": "d", "2": "d", "3": "", "4": "d", "5": "ii"}


class Damaged(ValueError):
    """The file breaks the format. The reader adds the place and the remedy to the cause."""


class Unsupported(ValueError):
    """The file is valid, but cannot become a model. The reader adds the place."""


class Source(Protocol):
    """The body of an NL file, read once from front to back."""

    #: The expression items from the current place on.
    terms: Iterator[Term]

    def place(self) -> str:
        """The line or byte offset of what was read last."""

    def at_end(self) -> bool:
        """Whether all has been read."""

    def record(self, layouts: dict[str, str], what: str) -> tuple[str, list[Any]]:
        """One character out of ``layouts``, and the fields that it announces."""

    def integer(self) -> int:
        """An integer that stands alone."""

    def pairs(self, count: int, real: bool) -> Iterator[tuple[int, float]]:
        """``count`` indices, each with a real or integer value."""


def shown(raw: bytes) -> str:
    """A short, printable quotation from a file."""
    return repr(raw[:40].decode(errors="replace")) + ("..." if len(raw) > 40 else "")
