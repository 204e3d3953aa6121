"""Choose subexpressions that become defined variables.

The square of a sum of n variables has a dense Hessian; with the sum as one more variable, tied to
the others by one more row, all stays sparse. Likewise, a large expression that many terms share is
then differentiated once.
"""

import numpy as np

from pyomo_procopt._arrays import Ints
from pyomo_procopt._jit import lean_kernel
from pyomo_procopt.tape import ops
from pyomo_procopt.tape.folding import Folded
from pyomo_procopt.tape.graph import Codes, Nodes

_WIDE_LINEAR_SUM = 32
_WIDE_SUM = 100
_LARGE_SHARED_EXPRESSION = 200

# What is known of a node, as bits.
_USED, _SHARED, _INSIDE, _IN_BRANCH, _NONLINEAR, _CALLS, _LIFTED, _NEEDED = (
    1 << k for k in range(8)
)


def choose(nodes: Nodes, folded: Folded, roots: Ints, lift_shared: bool) -> tuple[Ints, Ints]:
    """The nodes to lift, and all operations that it takes to evaluate them."""
    size = len(folded.kind)
    traits = np.zeros(size, np.uint8)
    traits[roots] = _USED
    large = _LARGE_SHARED_EXPRESSION if lift_shared else 2**62
    if not _choose(nodes, folded, large, traits, np.empty((2, size), np.int64)):
        return roots[:0], roots[:0]
    return (traits & _LIFTED).nonzero()[0], (traits & _NEEDED).nonzero()[0]


@lean_kernel
def _choose(graph: Nodes, folded: Folded, large: int, traits: Codes, work: Ints) -> int:
    _, starts, args = graph
    kind, stand_in, _values = folded
    summands, extent = work[0], work[1]
    for node in range(len(kind) - 1, -1, -1):
        own = kind[node]
        if own > ops.DATA and traits[node] & _USED:
            left, right = stand_in[args[starts[node]]], stand_in[args[starts[node + 1] - 1]]
            linear = own == ops.SUM or own == ops.NEG
            linear |= own == ops.MUL and kind[left] == ops.DATA
            linear |= ops.MUL <= own <= ops.DIV and kind[right] == ops.DATA
            down = _USED | traits[node] & (_INSIDE | _IN_BRANCH)
            down |= (0 if linear else _INSIDE) | (_IN_BRANCH if own == ops.SELECT else 0)
            traits[node] |= (0 if linear else _NONLINEAR) | (_CALLS if own == ops.CALL else 0)
            for k in range(starts[node], starts[node + 1]):
                child = stand_in[args[k]]
                traits[child] |= down | (_SHARED if traits[child] & _USED else 0)
    lifted = 0
    for node in range(len(kind)):
        summands[node], extent[node] = 0 if kind[node] == ops.DATA else 1, 1
        if kind[node] > ops.DATA and traits[node] & _USED:
            known, count, total = traits[node], 0, 1
            for k in range(starts[node], starts[node + 1]):
                child = stand_in[args[k]]
                count, total = count + summands[child], total + extent[child]
                known |= traits[child] & (_NONLINEAR | _CALLS)
            count = 1 if traits[node] & _NONLINEAR else min(count, 2**30)
            wide = count >= (_WIDE_SUM if known & _NONLINEAR else _WIDE_LINEAR_SUM)
            worthwhile = (wide and known & _INSIDE != 0) or (
                total >= large and known & _SHARED != 0
            )
            # A branch that is not taken may be undefined, and a defined variable never is.
            safe = not known & _CALLS and not (known & _IN_BRANCH and known & _NONLINEAR)
            if worthwhile and safe:
                known, count, total, lifted = known | _LIFTED | _NEEDED, 1, 1, lifted + 1
            traits[node], summands[node], extent[node] = known, count, min(total, 2**30)
    for node in range(len(kind) - 1 if lifted else -1, -1, -1):
        if traits[node] & _NEEDED:
            for k in range(starts[node], starts[node + 1]):
                if kind[stand_in[args[k]]] > ops.DATA:
                    traits[stand_in[args[k]]] |= _NEEDED
    return lifted
