"""Straight-line code under construction, with every common subexpression written once."""

from pyomo_procopt.tape import ops

#: (operation, arguments...). A constant carries its value, and a leaf its number.
Instruction = tuple


class Algebra:
    """Builds instructions, which are known by their numbers. Leaves come first."""

    def __init__(self, n_leaves: int, gated: bool) -> None:
        self.instructions: list[Instruction] = [(ops.INPUT, k) for k in range(n_leaves)]
        self._known: dict[Instruction, int] = {}
        self._chain = ops.GATE if gated else ops.MUL
        self.zero, self.one, self.minus_one = map(self.constant, (0.0, 1.0, -1.0))

    def emit(self, *instruction: float) -> int:
        number = self._known.setdefault(instruction, len(self.instructions))
        if number == len(self.instructions):
            self.instructions.append(instruction)
        return number

    def constant(self, value: float) -> int:
        return self.emit(ops.CONSTANT, value)

    def add(self, a: int, b: int) -> int:
        if self.zero in (a, b):
            return b if a == self.zero else a
        for kept, negated in ((a, b), (b, a)):
            if self.instructions[negated][0] == ops.NEG:
                return self.emit(ops.SUB, kept, self.instructions[negated][1])
        return self.emit(ops.ADD, min(a, b), max(a, b))

    def neg(self, a: int) -> int:
        op, *args = self.instructions[a]
        if op == ops.CONSTANT:
            return self.constant(-args[0])
        return args[0] if op == ops.NEG else self.emit(ops.NEG, a)

    def mul(self, a: int, b: int, op: int = ops.MUL) -> int:
        for factor, other in ((a, b), (b, a)):
            if factor == self.zero:
                return factor
            if factor == self.one:
                return other
            if factor == self.minus_one:
                return self.neg(other)
        return self.emit(op, min(a, b), max(a, b))

    def chain(self, a: int, b: int) -> int:
        """A product in the chain rule. Beside a branch, NaN from the side not taken must vanish."""
        return self.mul(a, b, self._chain)

    def scale(self, number: float, a: int) -> int:
        return self.mul(self.constant(number), a)

    def shift(self, number: float, a: int) -> int:
        return self.add(self.constant(number), a)

    def inverse(self, a: int) -> int:
        return self.emit(ops.DIV, self.one, a)

    def power(self, a: int, exponent: int) -> int:
        if exponent < 0:
            return self.power(self.inverse(a), -exponent)
        if exponent == 0:
            return self.one
        half = self.power(a, exponent // 2)
        return self.mul(self.mul(half, half), a if exponent % 2 else self.one)
