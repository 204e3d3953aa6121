"""The little of the AMPL file formats that scoring needs, read without the package's help."""

import re
from pathlib import Path
from typing import NamedTuple


class Solution(NamedTuple):
    message: str
    x: list[float]
    code: int  # AMPL's solve_result_num


def count_variables(nl_file: Path) -> int | None:
    """The number in the header, which is text in binary files too; None if that is damaged."""
    with nl_file.open("rb") as file:
        file.readline()
        count = re.match(rb"\s*(\d+)", file.readline())
    return int(count[1]) if count else None


def read_sol(text: str) -> Solution:
    """Parse a text .sol file (Gay, Hooking Your Solver to AMPL)."""
    message, _, body = ("\n" + text).partition("\nOptions\n")
    numbers, _, ending = body.partition("objno")
    try:
        words = numbers.split()
        options = int(words[0])
        has_tolerance = words[2] == "3"  # then the count is 2 too high, and one follows the sizes
        sizes = 1 + options - 2 * has_tolerance
        _, duals, _, primals = map(int, words[sizes : sizes + 4])
        x = [float(word) for word in words[sizes + 4 + has_tolerance + duals :]]
        code = int(ending.split()[1])
    except (IndexError, ValueError):
        raise ValueError("the .sol file is incomplete") from None
    if len(x) != primals:
        raise ValueError(f"the .sol file announces {primals} values and has {len(x)}")
    return Solution(message.strip(), x, code)
