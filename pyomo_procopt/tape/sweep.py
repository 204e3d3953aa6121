"""Run each shape's tape over its instances, a batch at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import uint64 as u

from pyomo_procopt._arrays import Floats, Ints, Offsets
from pyomo_procopt._jit import lean_kernel
from pyomo_procopt.tape import ops
from pyomo_procopt.tape.differentiate import Tape
from pyomo_procopt.tape.graph import External

_WIDEST_BATCH = 64
_REGISTER_FILE = 1 << 17  # numbers; a long tape runs in narrower batches to stay within it


class Instances(NamedTuple):
    """The nonlinear terms, sorted by shape."""

    starts: Ints  # per shape
    leaf_starts: Ints  # per instance, into `leaves`
    leaves: Offsets  # nodes


class _Code(NamedTuple):
    """All tapes, end to end."""

    extents: Ints  # per shape: leaves, batch width, first instruction, first output
    code: Ints
    literals: Floats
    registers: Ints  # of the outputs


class Sweep:
    """Adds weight * output, for every output of every instance, to its place in a total."""

    def __init__(
        self, tapes: list[Tape], instances: Instances, externals: Sequence[External]
    ) -> None:
        self._tapes, self._instances, self._externals = tapes, instances, externals
        sizes = np.array([(t.n_leaves, len(t.code), len(t.outputs)) for t in tapes], np.int64)
        n_leaves, lengths, n_outputs = sizes.reshape(-1, 3).T
        counts = instances.starts[1:] - instances.starts[:-1]
        widths = np.minimum(_REGISTER_FILE // (n_leaves + lengths) + 1, _WIDEST_BATCH)
        extents = np.zeros((len(tapes) + 1, 4), np.int64)
        extents[:-1, 0], extents[:-1, 1] = n_leaves, np.minimum(widths, counts)
        extents[1:, 2], extents[1:, 3] = lengths.cumsum(), n_outputs.cumsum()
        self._outputs = np.concatenate([np.empty((0, 3), np.int64), *(t.outputs for t in tapes)])
        self._code = _Code(
            extents,
            np.concatenate([np.empty((0, 4), np.int64), *(t.code for t in tapes)]),
            np.concatenate([np.empty(0), *(t.literals for t in tapes)]),
            self._outputs[:, 2].copy(),
        )
        self._counts, self._n_outputs = counts, n_outputs
        self._work = np.empty(((n_leaves + lengths) * extents[:-1, 1]).max(initial=0))
        self._state = np.zeros(5, np.int64)
        self.targets: Offsets = np.empty(0, np.uint32)

    def outputs(self) -> tuple[Ints, Offsets, Offsets]:
        """The instance and the two leaves of every output, in the order of `targets`."""
        each = self._n_outputs.repeat(self._counts)
        instance = np.arange(len(each)).repeat(each)
        first = self._code.extents[:-1, 3].repeat(self._counts) - (each.cumsum() - each)
        output = first[instance] + np.arange(len(instance))
        base, leaves = self._instances.leaf_starts[instance], self._instances.leaves
        return instance, *(leaves[base + self._outputs[:, k][output]] for k in (0, 1))  # type: ignore[return-value]

    def run(self, values: Floats, weights: Floats, total: Floats) -> None:
        state, resume = self._state, False
        while _run(
            self._code,
            self._instances,
            self.targets,
            values,
            weights,
            total,
            self._work,
            state,
            resume,
        ):
            self._call(*state[[0, 2, 4]])
            resume = True

    def _call(self, shape: int, after: int, count: int) -> None:
        _, width, first, _ = self._code.extents[shape]
        call = self._tapes[shape].calls[after - 1 - first]
        registers = self._work[: len(self._work) // width * width].reshape(-1, width)
        for k, point in enumerate(registers[call.arguments, :count].T):
            numbers = self._externals[int(point[0])](point[1:], call.order, call.varying)
            for index, register in call.results.items():
                registers[register, k] = numbers[index]


@lean_kernel
def _run(
    tapes: _Code,
    instances: Instances,
    targets: Offsets,
    values: Floats,
    weights: Floats,
    total: Floats,
    work: Floats,
    state: Ints,
    resume: bool,
) -> bool:
    """Returns True at a CALL, with `state` = shape, instance, next instruction, target, count."""
    extents, code, literals, registers = tapes
    starts, leaf_starts, leaves = instances
    target = state[3] if resume else 0
    for shape in range(state[0] if resume else 0, len(starts) - 1):
        n_leaves, width, first = extents[shape, 0], extents[shape, 1], extents[shape, 2]
        outputs, outputs_end = u(extents[shape, 3]), u(extents[shape + 1, 3])
        if outputs == outputs_end:
            continue
        for batch in range(state[1] if resume else starts[shape], starts[shape + 1], width):
            count = u(min(width, starts[shape + 1] - batch))
            for k in range(u(0) if resume else count):
                own = u(leaf_starts[u(batch) + k])
                for leaf in range(u(n_leaves)):
                    work[leaf * u(width) + k] = values[leaves[own + leaf]]
            begin, resume = state[2] if resume else first, False
            for at in range(begin, extents[shape + 1, 2]):
                op, to = code[at, 0], u((n_leaves + at - first) * width)
                a, b = u(code[at, 1] * width), u(code[at, 2] * width)
                if op == ops.MUL:
                    for k in range(count):
                        work[to + k] = work[a + k] * work[b + k]
                elif op == ops.ADD:
                    for k in range(count):
                        work[to + k] = work[a + k] + work[b + k]
                elif op == ops.SUB:
                    for k in range(count):
                        work[to + k] = work[a + k] - work[b + k]
                elif op == ops.DIV:
                    for k in range(count):
                        work[to + k] = work[a + k] / work[b + k]
                elif op == ops.NEG:
                    for k in range(count):
                        work[to + k] = -work[a + k]
                elif op == ops.CONSTANT:
                    literal = literals[at]
                    for k in range(count):
                        work[to + k] = literal
                elif op == ops.CALL:
                    state[0], state[1], state[2] = shape, batch, at + 1
                    state[3], state[4] = target, count
                    return True
                elif op != ops.RESULT:
                    c = u(code[at, 3] * width)
                    for k in range(count):
                        work[to + k] = ops.apply(op, work[a + k], work[b + k], work[c + k])
            for k in range(count):
                weight = weights[u(batch) + k]
                if weight != 0.0:
                    for output in range(outputs, outputs_end):
                        place = targets[u(target) + output - outputs]
                        total[place] += weight * work[u(registers[output] * width) + k]
                target += np.int64(outputs_end - outputs)
    return False
