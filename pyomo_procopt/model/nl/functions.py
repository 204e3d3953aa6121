"""Imported functions, found in the libraries that the environment lists."""

import os
from dataclasses import dataclass
from typing import Any

from pyomo.common.fileutils import find_library
from pyomo.core.base.external import ExternalFunction

from pyomo_procopt.model.nl.tokens import Unsupported

_TAKES_STRINGS = 1  # a bit of the type with which a library registers a function


@dataclass(frozen=True)
class ImportedFunction:
    """A compiled function. Calls are checked here, as a wrong one would crash the process."""

    name: str
    component: Any
    takes_strings: bool
    arity: int  # -(k + 1) stands for at least k

    def __call__(self, arguments: list[Any]) -> Any:
        count, fewest = len(arguments), -self.arity - 1
        if count < fewest or 0 <= self.arity != count:
            takes = f"at least {fewest}" if self.arity < 0 else self.arity
            self._refuse(f"{count} arguments, but takes {takes}")
        if not self.takes_strings and any(isinstance(argument, str) for argument in arguments):
            self._refuse("a string, but takes only numbers")
        return self.component(*arguments)

    def _refuse(self, mismatch: str) -> None:
        raise Unsupported(
            f"the imported function {self.name!r} is given {mismatch}; "
            "correct the call, or the library in $AMPLFUNC"
        )


def import_function(name: str) -> ImportedFunction:
    """Look ``name`` up in the libraries of $AMPLFUNC and $PYOMO_AMPLFUNC, one path a line."""
    listed = "\n".join(os.environ.get(key, "") for key in ("AMPLFUNC", "PYOMO_AMPLFUNC"))
    libraries = dict.fromkeys(filter(None, (line.strip(" \t\"'") for line in listed.splitlines())))
    findings = []
    for library in libraries:
        if find_library(library) is None:
            findings.append(f"{library} does not exist")
            continue
        component = ExternalFunction(library=library, function=name)
        try:
            component.load_library()
        except (OSError, AttributeError) as error:
            findings.append(f"{library} cannot be loaded: {error}")
            continue
        # Pyomo has no public view of what a library registers.
        if registered := component._known_functions.get(name):
            _, kind, arity, *_ = registered
            return ImportedFunction(name, component, bool(kind & _TAKES_STRINGS), arity)
        findings.append(f"{library} does not define it")
    raise Unsupported(
        f"the imported function {name!r} was not found ({'; '.join(findings) or 'no libraries'}); "
        "list its library in $AMPLFUNC, one path a line"
    )
