"""The segments that follow the header, checked against it and against each other."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression, SumExpression

from pyomo_procopt.model.nl.components import Components, Slot
from pyomo_procopt.model.nl.expressions import ExpressionReader
from pyomo_procopt.model.nl.functions import import_function
from pyomo_procopt.model.nl.header import Header
from pyomo_procopt.model.nl.names import Names
from pyomo_procopt.model.nl.operators import Node, product
from pyomo_procopt.model.nl.tokens import (
    BOUND_FIELDS,
    SEGMENT_FIELDS,
    Damaged,
    Source,
    Unsupported,
)

#: What a suffix is attached to, by the two lowest bits of its kind.
_OWNERS = ("variable", "constraint", "objective", "problem")
_REAL_SUFFIX = 4
_SOS_SUFFIXES = ("sosno", "sos")


@dataclass
class Rows:
    """The constraints or the objectives: each is a nonlinear part plus linear terms."""

    nonlinear: dict[int, Node] = field(default_factory=dict)
    linear: dict[int, list[Node]] = field(default_factory=dict)
    entries: int = 0

    def body(self, index: int) -> Node:
        return _sum(self.nonlinear.get(index, 0.0), self.linear.get(index, []))


@dataclass
class SuffixValues:
    """One S or d segment; ``owner`` is the kind of thing that its indices count."""

    name: str
    owner: str
    real: bool
    values: dict[int, float]


@dataclass
class Contents:
    """What the segments say, by the file's indices."""

    constraints: Rows = field(default_factory=Rows)
    objectives: Rows = field(default_factory=Rows)
    maximised: set[int] = field(default_factory=set)
    variable_bounds: list[tuple[float, float]] = field(default_factory=list)
    constraint_bounds: list[tuple[float, float]] = field(default_factory=list)
    start: dict[int, float] = field(default_factory=dict)
    suffixes: list[SuffixValues] = field(default_factory=list)


class SegmentReader:
    """Reads the segments in whatever order they come."""

    def __init__(
        self,
        source: Source,
        header: Header,
        names: Names,
        components: Components,
        variables: list[Node],
        defined_variables: list[Slot],
    ) -> None:
        self._source = source
        self._header = header
        self._components = components
        self._variables = variables
        self._defined_variables = defined_variables
        self._expressions = ExpressionReader(source, variables, components.share)
        self._contents = Contents()
        self._seen: set[str] = set()
        self._sizes = {
            "variable": header.variables,
            "variable or defined variable": header.variables + header.defined_variables,
            "constraint": header.constraints,
            "objective": header.objectives,
            "problem": 1,
            "function": header.functions,
        }
        self._names = {"variable": names.variables, "constraint": names.constraints}

    def read(self) -> Contents:
        contents = self._contents
        handlers: dict[str, Callable[..., None]] = {
            "F": self._function,
            "S": self._suffix,
            "V": self._defined_variable,
            "C": self._constraint,
            "L": self._logical_constraint,
            "O": self._objective,
            "d": self._duals,
            "x": lambda count: contents.start.update(self._values("variable", count)),
            "r": lambda: contents.constraint_bounds.extend(self._bounds("constraint")),
            "b": lambda: contents.variable_bounds.extend(self._bounds("variable")),
            "k": self._column_counts,
            "K": self._column_counts,
            "J": lambda *fields: self._linear_part(contents.constraints, "constraint", *fields),
            "G": lambda *fields: self._linear_part(contents.objectives, "objective", *fields),
        }
        while not self._source.at_end():
            letter, fields = self._source.record(SEGMENT_FIELDS, "the start of a segment")
            if letter not in "Sdx":
                segment = f"{letter}{fields[0]}" if letter in "FVCOJG" else letter
                if segment in self._seen:
                    raise Damaged(f"the segment {segment} comes twice")
                self._seen.add(segment)
            handlers[letter](*fields)
        self._check_complete()
        return contents

    def _function(self, index: int, _kind: int, _arity: int, name: str) -> None:
        self._check_index("function", index)
        function = self._expressions.functions[index] = import_function(name)
        self._components.add(name, function.component)

    def _suffix(self, kind: int, count: int, name: str) -> None:
        if kind < 0 or not name:
            raise Damaged(f"a suffix has the kind {kind} and the name {name!r}")
        owner, real = _OWNERS[kind & 3], bool(kind & _REAL_SUFFIX)
        values = {}
        for index, value in self._values(owner, count, real, finite=False):
            if value and name in _SOS_SUFFIXES and owner == "variable":
                raise Unsupported(
                    f"{self._label(owner, index)} is in an SOS constraint (suffix {name}), which "
                    "is not supported; state the choice with algebraic constraints"
                )
            values[index] = value
        self._contents.suffixes.append(SuffixValues(name, owner, real, values))

    def _duals(self, count: int) -> None:
        values = dict(self._values("constraint", count))
        self._contents.suffixes.append(SuffixValues("dual", "constraint", True, values))

    def _defined_variable(self, index: int, count: int, _user: int) -> None:
        first, slots = self._header.variables, self._defined_variables
        if not first <= index < first + len(slots):
            raise Damaged(f"V{index} is not among the {len(slots)} defined variables from {first}")
        # The linear terms may use earlier defined variables.
        terms = [
            product([coefficient, self._expressions.symbol(column)])
            for column, coefficient in self._values("variable or defined variable", count)
        ]
        nonlinear = self._expressions.read()
        body = SumExpression([*terms, nonlinear]) if terms else nonlinear
        self._expressions.symbols[index] = slots[index - first].set(body)

    def _constraint(self, index: int) -> None:
        self._check_index("constraint", index)
        self._contents.constraints.nonlinear[index] = self._expressions.read()

    def _logical_constraint(self, index: int) -> None:
        raise Unsupported(
            f"the logical constraint L{index} is not supported; state it as an algebraic one"
        )

    def _objective(self, index: int, sense: int) -> None:
        self._check_index("objective", index)
        if sense not in (0, 1):
            raise Damaged(f"an objective's sense is 0 (minimise) or 1 (maximise), not {sense}")
        if sense:
            self._contents.maximised.add(index)
        self._contents.objectives.nonlinear[index] = self._expressions.read()

    def _linear_part(self, rows: Rows, owner: str, index: int, count: int) -> None:
        self._check_index(owner, index)
        variables = self._variables
        # A zero only marks a variable of the nonlinear part.
        rows.linear[index] = [
            MonomialTermExpression((coefficient, variables[column]))
            for column, coefficient in self._values("variable", count)
            if coefficient
        ]
        rows.entries += count

    def _column_counts(self, count: int) -> None:
        if max(count, 0) != max(self._header.variables - 1, 0):
            raise Damaged(f"{count} column counts do not fit {self._header.variables} variables")
        for _ in range(count):
            self._source.integer()

    def _bounds(self, owner: str) -> Iterator[tuple[float, float]]:
        what = f"the bounds of a {owner} (kind 0 to 4)"
        for index in range(self._sizes[owner]):
            kind, values = self._source.record(BOUND_FIELDS, what)
            if kind == "5":
                raise Unsupported(
                    f"{self._label(owner, index)} is a complementarity condition, which is not "
                    "supported; smooth it, as Pyomo's mpec.simple_nonlinear transformation does"
                )
            lower = values[0] if kind in "024" else -math.inf
            upper = values[-1] if kind in "014" else math.inf
            if not (lower < math.inf and upper > -math.inf):
                raise Damaged(f"{self._label(owner, index)} has the bounds {lower} and {upper}")
            yield lower, upper

    def _values(
        self, owner: str, count: int, real: bool = True, finite: bool = True
    ) -> Iterator[tuple[int, float]]:
        """``count`` values, each for one of the file's variables, constraints or objectives."""
        size = self._sizes[owner]
        if not 0 <= count <= size:
            raise Damaged(f"a segment claims {count} values, and the {owner} count is {size}")
        for index, value in self._source.pairs(count, real):
            if not 0 <= index < size:
                self._check_index(owner, index)
            if value != value or (finite and math.isinf(value)):
                raise Damaged(f"the value for {self._label(owner, index)} is {value}")
            yield index, value

    def _check_index(self, owner: str, index: int) -> None:
        size = self._sizes[owner]
        if not 0 <= index < size:
            raise Damaged(f"there is no {owner} {index}: the header has {size}, counted from 0")

    def _label(self, owner: str, index: int) -> str:
        names = self._names.get(owner)
        return f"{owner} {names[index] if names else index}"

    def _check_complete(self) -> None:
        """Notice a file that was cut between two segments."""
        header, contents = self._header, self._contents
        required = [
            *(f"C{i}" for i in range(min(header.nonlinear_constraints, header.constraints))),
            *(f"O{i}" for i in range(header.objectives)),
            *(["r"] if header.constraints else []),
            *(["b"] if header.variables else []),
        ]
        for segment in required:
            if segment not in self._seen:
                raise Damaged(f"the file ends without the segment {segment}")
        for letter, found, claimed in (
            ("J", contents.constraints.entries, header.jacobian_entries),
            ("G", contents.objectives.entries, header.gradient_entries),
        ):
            if found != claimed:
                raise Damaged(
                    f"the file ends after {found} entries in {letter} segments, "
                    f"and the header claims {claimed}"
                )


def _sum(nonlinear: Node, linear: list[Node]) -> Node:
    """One flat sum. Even a constant stays a node, so that Pyomo never takes it for a bound."""
    if type(nonlinear) is float:
        return LinearExpression([*linear, nonlinear] if nonlinear or not linear else linear)
    if not linear:
        return nonlinear
    terms = nonlinear.args if type(nonlinear) is SumExpression else [nonlinear]
    return SumExpression([*terms, *linear])
