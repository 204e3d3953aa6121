"""Values and a dense Jacobian straight from a folded graph, where tapes would not repay their cost.

Each operation's slopes come from the tape of that one operation, so the rules exist only once.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt._jit import lean_kernel
from pyomo_procopt.tape import ops
from pyomo_procopt.tape.differentiate import tape_of
from pyomo_procopt.tape.folding import Folded, evaluate_up_to_call
from pyomo_procopt.tape.graph import Nodes

_LONGEST_RULE = 12
_POWERS = range(
    ops.WHOLE_POWER - ops.LARGEST_WHOLE_POWER, ops.WHOLE_POWER + ops.LARGEST_WHOLE_POWER + 1
)


class Rules(NamedTuple):
    """For each kind of operation, a tape whose leaves are its first and its last argument."""

    lengths: Ints  # -1 for a kind that has none
    code: Ints
    literals: Floats
    slopes: Ints  # the register of each of the two slopes; -1 if it is 0


class Dense(NamedTuple):
    """Row r is plus[r] - minus[r], in the variables `columns`. All of these are nodes."""

    graph: Nodes
    folded: Folded
    rules: Rules
    plus: Ints
    minus: Ints
    columns: Ints
    operations: Ints  # that the rows need, in ascending order


@cache
def rules() -> Rules:
    size = _POWERS.stop
    found = Rules(
        np.full(size, -1),
        np.zeros((size, _LONGEST_RULE, 4), np.int64),
        np.zeros((size, _LONGEST_RULE)),
        np.full((size, 2), -1),
    )
    found.lengths[ops.SUM] = 0
    for kind in [*range(ops.NEG, ops.ADD), ops.MUL, ops.DIV, ops.POW, *_POWERS]:
        arity = 1 + (ops.MUL <= kind <= ops.POW)
        shape = [ops.VARIABLE, ops.VARIABLE, kind, arity, *range(arity)]
        tape = tape_of(np.array(shape, np.int64).tobytes(), 1)
        length = found.lengths[kind] = len(tape.code)
        found.code[kind, :length], found.literals[kind, :length] = tape.code, tape.literals
        found.slopes[kind, tape.outputs[:, 0]] = tape.outputs[:, 2]
    return found


@lean_kernel
def mark_needed(graph: Nodes, folded: Folded, lengths: Ints, needed: Ints) -> bool:
    """Extends `needed` to all that varies below it. Returns False if some of that has no rule."""
    _, starts, args = graph
    kind, stand_in, _values = folded
    for node in range(len(needed) - 1, -1, -1):
        if needed[node] and kind[node] > ops.DATA:
            if lengths[kind[node]] < 0:
                return False
            for k in range(starts[node], starts[node + 1]):
                needed[stand_in[args[k]]] = 1
    return True


@lean_kernel
def values(rows: Dense, x: Floats, c: Floats) -> None:
    known = rows.folded.values
    for j in range(len(x)):
        known[rows.columns[j]] = x[j]
    evaluate_up_to_call(rows.graph, rows.folded, rows.operations, np.int64(0))
    for r in range(len(c)):
        c[r] = known[rows.plus[r]] - known[rows.minus[r]]


@lean_kernel
def jacobian(rows: Dense, matrix: Floats, work: Floats) -> int:
    """At the point of the last `values`, by a reverse sweep for each row. Returns the number of
    entries that can be nonzero. `work` is of `work_size`.

    A sweep ends once it has passed every operation that it has reached, so it costs about as much
    as its own row.
    """
    _, starts, args = rows.graph
    kind, stand_in, _values = rows.folded
    size, count = len(kind), 0
    adjoints, reached, slopes = work[:size], work[size : 2 * size], work[2 * size :]
    _find_slopes(rows, slopes)
    for node in range(size):
        adjoints[node] = reached[node] = 0.0
    for r in range(len(matrix)):
        plus, minus = rows.plus[r], rows.minus[r]
        adjoints[plus] += 1.0
        adjoints[minus] -= 1.0
        reached[plus] = reached[minus] = 1.0
        node = max(plus if kind[plus] > ops.DATA else 0, minus if kind[minus] > ops.DATA else 0)
        waiting = (kind[plus] > ops.DATA) + (kind[minus] > ops.DATA and minus != plus)
        while waiting:
            if reached[node] and kind[node] > ops.DATA:
                for k in range(starts[node], starts[node + 1]):
                    arg = stand_in[args[k]]
                    adjoints[arg] += adjoints[node] * slopes[k]
                    waiting += kind[arg] > ops.DATA and not reached[arg]
                    reached[arg] = 1.0
                adjoints[node] = reached[node] = 0.0
                waiting -= 1
            node -= 1
        for j in range(len(rows.columns)):
            column = rows.columns[j]
            matrix[r, j], count = adjoints[column], count + (reached[column] != 0.0)
            adjoints[column] = reached[column] = 0.0
    return count


def n_entries(rows: Dense) -> int:
    return jacobian(rows, np.empty((len(rows.plus), len(rows.columns))), np.empty(work_size(rows)))


@lean_kernel
def work_size(rows: Dense) -> int:
    return 2 * len(rows.graph.op) + len(rows.graph.args) + 2 + _LONGEST_RULE


@lean_kernel
def _find_slopes(rows: Dense, slopes: Floats) -> None:
    """One for each argument of each operation. The registers come after them."""
    _, starts, args = rows.graph
    kind, stand_in, known = rows.folded
    lengths, code, literals, outputs = rows.rules
    registers = slopes[len(args) :]
    for node in rows.operations:
        own, first, last = kind[node], starts[node], starts[node + 1] - 1
        if own == ops.SUM:
            for k in range(first, last + 1):
                slopes[k] = 1.0
            continue
        registers[0], registers[1] = known[stand_in[args[first]]], known[stand_in[args[last]]]
        for at in range(lengths[own]):
            op, a, b = code[own, at, 0], registers[code[own, at, 1]], registers[code[own, at, 2]]
            registers[2 + at] = (
                literals[own, at] if op == ops.CONSTANT else ops.apply(op, a, b, 0.0)
            )
        for k in range(last - first + 1):
            slopes[first + k] = registers[outputs[own, k]] if outputs[own, k] >= 0 else 0.0
