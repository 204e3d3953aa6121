"""Expressions in prefix order, read with an explicit stack so that depth has no limit."""

from pyomo_procopt.model.nl.functions import ImportedFunction
from pyomo_procopt.model.nl.operators import (
    COUNTED,
    PIECEWISE_LINEAR,
    REFUSED,
    Builder,
    Node,
    Share,
    operator_table,
)
from pyomo_procopt.model.nl.tokens import Damaged, Source, Unsupported


class ExpressionReader:
    """Reads expressions on the variables and functions that have been declared so far."""

    def __init__(self, source: Source, variables: list[Node], share: Share) -> None:
        self._source = source
        self._operators = operator_table(share)
        #: The variables, and the defined variables once they have been read.
        self.symbols: dict[int, Node] = dict(enumerate(variables))
        self.functions: dict[int, ImportedFunction] = {}

    def read(self) -> Node:
        """The next expression of the source."""
        symbols, operators = self.symbols, self._operators
        waiting: list[tuple[int, Builder, list[Node]]] = []
        needed = 1
        build: Builder = list.pop
        operands: list[Node] = []
        for kind, value in self._source.terms:
            if kind == "o":
                waiting.append((needed, build, operands))
                needed, build = operators.get(value) or _refuse(value)
                operands = []
                if needed == COUNTED:
                    needed = self._operand_count(value)
                continue
            if kind == "v":
                operands.append(symbols[value] if value in symbols else self.symbol(value))
            elif kind == "n":
                if value != value:
                    raise Damaged("a constant is NaN")
                operands.append(value)
            elif kind == "f":
                waiting.append((needed, build, operands))
                needed, build = self._call(*value)
                operands = []
            elif isinstance(build, ImportedFunction):
                operands.append(value)
            else:
                raise Damaged("a string can only be an argument of an imported function")
            while len(operands) == needed:
                node = build(operands)
                if not waiting:
                    return node
                needed, build, operands = waiting.pop()
                operands.append(node)
        raise Damaged("the file ends inside an expression")

    def symbol(self, index: int) -> Node:
        """The variable or defined variable with this index."""
        if index not in self.symbols:
            raise Damaged(f"v{index} is neither a variable nor defined by an earlier V segment")
        return self.symbols[index]

    def _operand_count(self, opcode: int) -> int:
        count = self._source.integer()
        if count < 1:
            raise Damaged(f"o{opcode} needs at least one operand, not {count}")
        # The count of a piecewise-linear term is of its slopes, each followed by a breakpoint
        # and the last by the argument.
        return 2 * count if opcode == PIECEWISE_LINEAR else count

    def _call(self, index: int, count: int) -> tuple[int, Builder]:
        if index not in self.functions:
            raise Damaged(f"f{index} is not declared by an earlier F segment")
        if count < 0:
            raise Damaged(f"f{index} is called with {count} arguments")
        return count, self.functions[index]


def _refuse(opcode: int) -> tuple[int, Builder]:
    if opcode in REFUSED:
        raise Unsupported(
            f"{REFUSED[opcode]} (o{opcode}) has no counterpart in Pyomo's algebra; "
            "state the model without it"
        )
    raise Damaged(f"o{opcode} is not a known operator")
