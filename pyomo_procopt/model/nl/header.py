"""The ten lines of text that begin every NL file."""

import re
from dataclasses import dataclass

from pyomo_procopt.model.nl.text import TextSource
from pyomo_procopt.model.nl.tokens import Damaged, Unsupported, shown

#: Matches the header of a binary file, up to the first byte of its body.
BINARY_HEADER = re.compile(rb"[bB](?:[^\n]*+\n){10}")

_MAX_OPTIONS = 9
_BYTE_ORDERS = {0: "=", 1: "<", 2: ">"}


@dataclass(frozen=True)
class Header:
    """The sizes of a problem, and what its .sol file has to repeat."""

    options: tuple[int, ...]
    bound_tolerance: float | None
    byte_order: str | None  # None in a text file
    variables: int
    constraints: int
    nonlinear_constraints: int
    objectives: int
    functions: int
    defined_variables: int
    jacobian_entries: int
    gradient_entries: int
    binaries: range
    integers: tuple[range, ...]


def read_header(source: TextSource, file_size: int) -> Header:
    """Read the header, and refuse sizes that a file of ``file_size`` bytes cannot hold."""
    binary, options, bound_tolerance = _first_line(source.line("its header"))
    room = _Room(file_size)

    variables, constraints, objectives, _, _, logical = _counts(source, 3, 6)
    room.take(variables, "variables", 1)
    room.take(constraints, "constraints", 1)
    room.take(objectives, "objectives", 7)
    if logical:
        raise Unsupported(
            f"the problem has logical constraints ({logical}), which are not supported; "
            "state them as algebraic constraints"
        )
    nonlinear_constraints, _ = _counts(source, 2, 2)
    _counts(source, 2, 2)  # network constraints, which read like any others
    nonlinear = _counts(source, 2, 3)
    if max(nonlinear) > variables:
        raise Damaged(f"the header claims {max(nonlinear)} nonlinear variables out of {variables}")

    _, functions, arithmetic = _counts(source, 2, 3)
    room.take(functions, "imported functions", 8)
    if binary and arithmetic not in _BYTE_ORDERS:
        raise Unsupported(
            f"the numbers are of kind {arithmetic}, not IEEE doubles; write the file as text"
        )
    binaries, integers = _discrete_ranges(variables, nonlinear, _counts(source, 2, 5))

    jacobian_entries, gradient_entries = _counts(source, 2, 2)
    room.take(jacobian_entries + gradient_entries, "nonzeros", 4)
    _counts(source, 2, 2)  # the longest names
    defined_variables = sum(_counts(source, 3, 5))
    room.take(defined_variables, "defined variables", 8)

    return Header(
        options=options,
        bound_tolerance=bound_tolerance,
        byte_order=_BYTE_ORDERS[arithmetic] if binary else None,
        variables=variables,
        constraints=constraints,
        nonlinear_constraints=nonlinear_constraints,
        objectives=objectives,
        functions=functions,
        defined_variables=defined_variables,
        jacobian_entries=jacobian_entries,
        gradient_entries=gradient_entries,
        binaries=binaries,
        integers=integers,
    )


class _Room:
    """The bytes of a file, set against the fewest that its header's claims would need."""

    def __init__(self, file_size: int) -> None:
        self._file_size = self._left = file_size

    def take(self, count: int, what: str, bytes_each: int) -> None:
        self._left -= count * bytes_each
        if self._left < 0:
            raise Damaged(
                f"the header claims {count:,} {what}, "
                f"more than a file of {self._file_size:,} bytes can hold"
            )


def _first_line(line: bytes) -> tuple[bool, tuple[int, ...], float | None]:
    """Whether the file is binary, AMPL's options, and its tolerance on variable bounds."""
    if line.startswith((b"\x1f\x8b", b"PK\x03\x04", b"BZh", b"\xfd7zXZ")):
        raise Unsupported("the file is compressed; unpack it first")
    if re.match(rb"[hz]\d ", line, re.IGNORECASE):
        raise Unsupported(
            f"the binary form {chr(line[0])!r} is not supported; write the file as 'g' or 'b'"
        )
    if not re.match(rb"[gb](\d|\s|$)", line, re.IGNORECASE):
        raise Unsupported(
            f"this is not an NL file, which begins like 'g3' or 'b3', not {shown(line)}; "
            "write one with Pyomo's model.write('stub.nl') or AMPL's 'write gstub;'"
        )
    words = line[1:].split() or [b"0"]
    try:
        count = int(words[0])
        options = tuple(int(word) for word in words[1 : count + 1])
        rest = words[count + 1 :]
        tolerance = float(rest[0] if rest else 0) if options[1:2] == (3,) else None
    except ValueError:
        raise Damaged(f"expected integer options, found {shown(line)}") from None
    if not len(options) == count <= _MAX_OPTIONS:
        raise Damaged(f"expected a count up to {_MAX_OPTIONS} and as many options: {shown(line)}")
    return line[:1] in b"bB", options, tolerance


def _counts(source: TextSource, required: int, wanted: int) -> list[int]:
    """The first ``wanted`` counts of a line; those that older writers leave out are 0."""
    line = source.line("the end of its header")
    words = line.split()
    if len(words) < required or not all(word.isdigit() and len(word) < 100 for word in words):
        raise Damaged(f"expected at least {required} counts in the header, found {shown(line)}")
    return [int(word) for word in words[:wanted]] + [0] * (wanted - len(words))


def _discrete_ranges(
    variables: int, nonlinear: list[int], discrete: list[int]
) -> tuple[range, tuple[range, ...]]:
    """The indices of binary and of integer variables.

    Variables come in four groups: nonlinear in both constraints and objectives, in constraints
    only, in objectives only, and linear. Each ends with its discrete ones, and the linear
    binaries stand before the linear integers.
    """
    in_constraints, in_objectives, in_both = nonlinear
    binary, integer, *nonlinear_integers = discrete
    ends = [in_both, in_constraints, max(in_constraints, in_objectives), variables]
    counts = [*nonlinear_integers, binary + integer]
    ranges = []
    for start, end, count in zip([0, *ends], ends, counts, strict=False):
        if count > max(end - start, 0):
            raise Damaged(f"the header claims {count} discrete variables among {end - start}")
        ranges.append(range(end - count, end))
    linear = ranges.pop()
    return linear[:binary], (*ranges, linear[binary:])
