"""Opening an NL file, and saying where it is wrong."""

import logging
import os
from typing import Any

from pyomo.common.gc_manager import PauseGC

from pyomo_procopt.model.nl.binary import BinarySource
from pyomo_procopt.model.nl.files import load, locate
from pyomo_procopt.model.nl.header import BINARY_HEADER, read_header
from pyomo_procopt.model.nl.model import NLProblem, build_problem
from pyomo_procopt.model.nl.names import read_names
from pyomo_procopt.model.nl.text import TextSource
from pyomo_procopt.model.nl.tokens import Damaged, Source, Unsupported

logger = logging.getLogger(__name__)


def read_nl(path: str | os.PathLike[str]) -> Any:
    """Read a text or binary NL file as a ``ConcreteModel``.

    Components take their names from the .col and .row files beside it. Without those they are
    ``x[j]``, ``c[i]``, ``objective[k]`` and ``defined[k]``, counted from 0 in file order.
    Only the first objective is active, and a variable without a starting value has ``None``.

    Args:
        path: The file, with or without its ``.nl``.

    Raises:
        ValueError: The file is damaged, or has something that is not supported. The message
            gives the line, or the byte offset in a binary file.
        OSError: The file cannot be opened.
    """
    return read_problem(path).model


def read_problem(path: str | os.PathLike[str]) -> NLProblem:
    """As ``read_nl``, but keep what a .sol file needs as well."""
    file, stub = locate(path)
    data = load(file)
    binary_header = BINARY_HEADER.match(data)
    text = TextSource(binary_header[0] if binary_header else data)
    source: Source = text
    try:
        header = read_header(text, len(data))
        if header.byte_order:
            if not binary_header:
                raise Damaged("the header of a binary file must be its first ten lines")
            source = BinarySource(data, binary_header.end(), header.byte_order)
        with PauseGC():
            problem = build_problem(source, header, read_names(stub, header), stub)
    except Damaged as cause:
        raise ValueError(
            f"{file}, {source.place()}: {cause}; write the file again from its model"
        ) from None
    except Unsupported as cause:
        raise ValueError(f"{file}, {source.place()}: {cause}") from None
    if source is text and data[-1:].isdigit():
        logger.warning("%s has no final line break; check that its last number was not cut", file)
    return problem
