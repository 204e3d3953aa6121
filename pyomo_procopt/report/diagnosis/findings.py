"""What `diagnose` returns."""

import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from pyomo.common.collections import ComponentMap

#: A cause comes before what it can lead to.
KINDS = (
    "refused",
    "contradiction",
    "overdetermined",
    "conflict",
    "underdetermined",
    "evaluation",
    "start",
    "unbounded",
    "dependent",
    "unsolved",
    "scaling",
    "incomplete",
)
MOST_SHOWN = 5
_WIDTH = 100


@dataclass(frozen=True, repr=False)
class Finding:
    kind: str
    summary: str
    remedy: str = ""
    #: Variables and constraints, the likeliest cause first.
    components: Sequence[Any] = ()
    details: Sequence[str] = ()
    severity: str = "error"

    def __str__(self) -> str:
        lines = _wrapped(f"{self.severity} ({self.kind}): {self.summary}", "", "   ")
        for detail in self.details:
            lines += _wrapped(detail, "   - ", "     ")
        return "\n".join(lines + _wrapped(self.remedy, "   ", "   "))

    __repr__ = __str__


@dataclass(repr=False)
class Diagnosis:
    """The counts are None for a model that the solvers refuse."""

    name: str
    findings: list[Finding] = field(default_factory=list)
    variables: int | None = None
    equations: int | None = None
    inequalities: int | None = None
    #: Whether a trial solve from the model's own start succeeded; None if there was none.
    solves: bool | None = None
    scaling_factors: ComponentMap = field(default_factory=ComponentMap)

    @property
    def degrees_of_freedom(self) -> int | None:
        if self.variables is None or self.equations is None:
            return None
        return self.variables - self.equations

    @property
    def ok(self) -> bool:
        return self.solves is not False and all(one.severity != "error" for one in self.findings)

    def __str__(self) -> str:
        lines = ["Diagnosis" if self.name == "unknown" else f"Diagnosis of {self.name}"]
        if self.variables is not None:
            lines.append(
                f"Free variables: {self.variables}, equations: {self.equations}, inequalities: "
                f"{self.inequalities}, degrees of freedom: {self.degrees_of_freedom}."
            )
        if self.solves is not None:
            lines.append(f"A trial solve {'succeeded' if self.solves else 'did not succeed'}.")
        lines += [f"\n{k}. {finding}" for k, finding in enumerate(self.findings, 1)]
        return "\n".join(lines if self.findings else [*lines, "Nothing was found."])

    __repr__ = __str__


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def shown(items: Sequence[Any], describe: Callable[[Any], str]) -> list[str]:
    """Only the first few are described, since Pyomo is slow to name a component."""
    rest = len(items) - MOST_SHOWN
    return [*map(describe, items[:MOST_SHOWN]), *[f"and {rest} more"] * (rest > 0)]


def names(components: Sequence[Any]) -> str:
    return ", ".join(shown(components, lambda component: component.name))


def valued(variable: Any) -> str:
    if not variable.fixed and variable.lb is not None and variable.lb == variable.ub:
        return f"{variable.name}, held at {variable.lb:.6g} by its bounds"
    if variable.value is None:
        return f"{variable.name}, which has no value"
    return f"{variable.name}{', fixed at' if variable.fixed else ' ='} {variable.value:.6g}"


def _wrapped(text: str, first: str, later: str) -> list[str]:
    options = {"break_long_words": False, "break_on_hyphens": False}
    wrapper = textwrap.TextWrapper(_WIDTH, first, later, **options)  # type: ignore[arg-type]
    return wrapper.wrap(text)
