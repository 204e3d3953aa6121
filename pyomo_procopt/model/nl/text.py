"""The tokens of a text NL file: one record a line, and comments after ``#``."""

from collections.abc import Callable, Iterator
from operator import length_hint
from typing import Any

from pyomo_procopt.model.nl.tokens import Damaged, Term, shown

_CONVERTERS: dict[str, Callable[[bytes], Any]] = {"i": int, "d": float, "s": bytes.decode}
_FIELD_NAMES = {"i": "an integer", "d": "a number", "s": "a name"}
_TERM_FIELDS = {"o": "i", "v": "i", "n": "d", "s": "d", "l": "d", "f": "ii"}


class TextSource:
    """A ``Source`` on lines that end in LF, CR LF or CR. Blank lines are skipped."""

    def __init__(self, data: bytes) -> None:
        lines = data.splitlines()
        while lines and not _content(lines[-1].rstrip(b"\x1a")):
            lines.pop()
        self._line_count = len(lines)
        self._lines = iter(lines)
        self.terms: Iterator[Term] = _terms(self._lines)

    def place(self) -> str:
        return f"line {max(1, self._line_count - length_hint(self._lines))}"

    def at_end(self) -> bool:
        return not length_hint(self._lines)

    def line(self, what: str) -> bytes:
        """The next line that is not blank, without its comment."""
        for line in self._lines:
            if content := _content(line):
                return content
        raise Damaged(f"the file ends before {what}")

    def record(self, layouts: dict[str, str], what: str) -> tuple[str, list[Any]]:
        return _record(self.line(what), layouts, what)

    def integer(self) -> int:
        line = self.line("an integer")
        try:
            return int(line)
        except ValueError:
            raise Damaged(f"expected an integer, found {shown(line)}") from None

    def pairs(self, count: int, real: bool) -> Iterator[tuple[int, float]]:
        convert = float if real else int
        what = "an index and " + _FIELD_NAMES["d" if real else "i"]
        for _ in range(count):
            line = self.line(what)
            try:
                index, value = line.split()
                pair = int(index), convert(value)
            except ValueError:
                raise Damaged(f"expected {what}, found {shown(line)}") from None
            yield pair


def _content(line: bytes) -> bytes:
    return line.partition(b"#")[0].strip()


def _record(line: bytes, layouts: dict[str, str], what: str) -> tuple[str, list[Any]]:
    key = chr(line[0])
    layout = layouts.get(key)
    if layout is None:
        raise Damaged(f"expected {what}, found {shown(line)}")
    words = line[1:].split()
    try:
        return key, [_CONVERTERS[kind](word) for kind, word in zip(layout, words, strict=True)]
    except ValueError:
        fields = ", ".join(_FIELD_NAMES[kind] for kind in layout) or "nothing"
        raise Damaged(f"expected {fields} after {key!r}, found {shown(line)}") from None


def _terms(lines: Iterator[bytes]) -> Iterator[Term]:
    # Most lines of a large file are repeats, so each distinct one is parsed once.
    known: dict[bytes, Term] = {}
    for line in lines:
        if term := known.get(line):
            yield term
        elif (content := _content(line)).startswith(b"h"):
            yield "h", _string(line.lstrip(), lines)
        elif content:
            key, fields = _record(content, _TERM_FIELDS, "an operator, a number or a variable")
            term = (key, fields) if key == "f" else ("n" if key in "sl" else key, fields[0])
            known[line] = term
            yield term


def _string(line: bytes, lines: Iterator[bytes]) -> str:
    """The string of ``h5:hello``, which may hold ``#`` and go on over several lines."""
    digits, colon, first = line[1:].partition(b":")
    if not (colon and digits.isdigit() and len(digits) < 10):
        raise Damaged(f"expected a string such as 'h5:hello', found {shown(line)}")
    length, raw = int(digits), bytearray(first)
    while len(raw) < length:
        if (following := next(lines, None)) is None:
            raise Damaged(f"the file ends inside a string of {length} characters")
        raw += b"\n" + following
    if not _content(bytes(raw[length:])):
        return raw[:length].decode(errors="replace")
    # AMPL counts bytes, and Pyomo counts characters.
    text = raw.decode(errors="replace")
    if _content(text[length:].encode()):
        raise Damaged(f"the string {shown(line)} is longer than it says")
    return text[:length]
