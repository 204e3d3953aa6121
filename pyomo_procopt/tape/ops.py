"""The operations of graphs and tapes, and their values on numbers."""

import math

from pyomo_procopt._jit import lean_kernel

# Leaves. A graph has inputs and constants; folding sorts its nodes into variables and data.
INPUT, CONSTANT, VARIABLE, DATA = range(4)
AGAIN = 4  # in a token stream: a node that was listed before

# Any number of arguments. The first argument of a call numbers its external function.
SUM, MIN, MAX, ALL, ANY, CALL = range(5, 11)

# One argument.
NEG, SQRT, EXP, LOG, LOG10, SIN, COS, TAN, SINH, COSH, TANH, ASIN, ACOS, ATAN = range(11, 25)
ASINH, ACOSH, ATANH, ABS, FLOOR, CEIL, SIGN, NOT = range(25, 33)

# Two arguments. GATE is a product that is 0 when a factor is 0, even if the other is NaN.
ADD, SUB, MUL, DIV, POW, GATE, LESS, AT_MOST, EQUAL = range(33, 42)

SELECT = 42  # condition, then, else
RESULT = 43  # in a tape: a derivative that the preceding call has written

#: Folding turns x**k into WHOLE_POWER + k, for whole k up to this size.
LARGEST_WHOLE_POWER = 8
WHOLE_POWER = 60

FUNCTIONS = {
    "sqrt": SQRT, "exp": EXP, "log": LOG, "log10": LOG10, "abs": ABS, "floor": FLOOR, "ceil": CEIL,
    "sin": SIN, "cos": COS, "tan": TAN, "asin": ASIN, "acos": ACOS, "atan": ATAN,
    "sinh": SINH, "cosh": COSH, "tanh": TANH, "asinh": ASINH, "acosh": ACOSH, "atanh": ATANH,
}  # fmt: skip


@lean_kernel
def apply(op: int, a: float, b: float, c: float) -> float:
    """One operation; of those with any number of arguments, one step of the reduction."""
    if op == SELECT:
        return a if a != a else (b if a != 0.0 else c)
    if op == GATE:
        return 0.0 if a == 0.0 or b == 0.0 else a * b
    if op == EXP:
        return math.exp(a)
    if op == LOG:
        return math.log(a)
    if op == POW:
        return a**b
    if op == MUL:
        return a * b
    if op == ADD or op == SUM:
        return a + b
    if op == SUB:
        return a - b
    if op == DIV:
        return a / b
    if op == NEG:
        return -a
    if op == SQRT:
        return math.sqrt(a)
    if op == SIN:
        return math.sin(a)
    if op == COS:
        return math.cos(a)
    if op == TAN:
        return math.tan(a)
    if op == LOG10:
        return math.log10(a)
    if op == SINH:
        return math.sinh(a)
    if op == COSH:
        return math.cosh(a)
    if op == TANH:
        return math.tanh(a)
    if op == ASIN:
        return math.asin(a)
    if op == ACOS:
        return math.acos(a)
    if op == ATAN:
        return math.atan(a)
    if op == ASINH:
        return math.asinh(a)
    if op == ACOSH:
        return math.acosh(a)
    if op == ATANH:
        return math.atanh(a)
    if op == ABS:
        return abs(a)
    if op == FLOOR:
        return a // 1.0
    if op == CEIL:
        return -(-a // 1.0)
    if a != a or b != b:  # a comparison with an undefined number is undefined
        return math.nan
    if op == SIGN:
        return -1.0 if a < 0.0 else 1.0
    if op == MIN:
        return a if a <= b else b
    if op == MAX:
        return a if a >= b else b
    if op == LESS:
        return 1.0 if a < b else 0.0
    if op == AT_MOST:
        return 1.0 if a <= b else 0.0
    if op == EQUAL:
        return 1.0 if a == b else 0.0
    if op == ALL:
        return 1.0 if a != 0.0 and b != 0.0 else 0.0
    if op == ANY:
        return 1.0 if a != 0.0 or b != 0.0 else 0.0
    return 1.0 if a == 0.0 else 0.0
