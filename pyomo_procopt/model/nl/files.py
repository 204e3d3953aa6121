"""Finding the files of a problem, and loading their bytes."""

import codecs
import errno
import os
import re
import stat
from pathlib import Path

MAX_BYTES = 2**30

# The UTF-32 marks come first, because one of them begins with a UTF-16 mark.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def locate(path: str | os.PathLike[str]) -> tuple[Path, str]:
    """The NL file that ``path`` stands for, and the stub that .row, .col and .sol extend."""
    given = os.fspath(path)
    if given.lower().endswith(".nl"):
        stub, candidates = given[:-3], [given]
    else:
        stub, candidates = given, [given + ".nl", given]
    for candidate in candidates:
        if os.path.exists(candidate):
            return Path(candidate), stub
    raise FileNotFoundError(errno.ENOENT, "No such NL file", candidates[0])


def load(path: Path) -> bytes:
    """The contents of a file, with UTF-16 and UTF-32 text turned into UTF-8."""
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise ValueError(f"{path} is a folder, pipe or device; give the path of a regular file")
    if status.st_size > MAX_BYTES:
        raise ValueError(
            f"{path} has {status.st_size:,} bytes, and the limit is {MAX_BYTES:,}; "
            "solve a model of this size from Pyomo, without a file"
        )
    data = path.read_bytes()
    if encoding := _wide_encoding(data):
        return data.decode(encoding, errors="replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, the zero bytes of two leading ASCII characters give UTF-16 away.
    if re.match(rb"[^\0]\0[^\0]\0", data):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"\0[^\0]\0[^\0]", data) else None
