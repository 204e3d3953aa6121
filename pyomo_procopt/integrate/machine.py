"""Runs a program at all stages of a step at once."""

import ctypes
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pyomo_procopt._arrays import Floats, Ints, Offsets
from pyomo_procopt._jit import lean_kernel
from pyomo_procopt.integrate.program import Call, Program
from pyomo_procopt.integrate.radau import STAGES
from pyomo_procopt.tape import ops
from pyomo_procopt.tape.graph import External

#: Passed through this, a constant does not make Numba compile a kernel anew for its value.
plain: Any = np.int64

_RELATIVE_STEP = 1e-4  # for second derivatives from slopes that may be differences themselves


class Machine(NamedTuple):
    """Register r has its value at stage i in `registers[STAGES * r + i]`, and everything here that
    names a register has that factor already. The other fields are those of `Program`."""

    code: Offsets
    sections: Ints
    registers: Floats
    callback: int  # the address of a function that runs a CALL
    n_states: int
    n_inputs: int
    residuals: Offsets
    jacobian: Offsets  # per entry: equation, leaf, register
    hessian: Offsets  # per entry: leaf, leaf, register


class Host:
    """Owns a machine, and runs the external functions in its program.

    What such a function raises cannot pass through compiled code: it is kept for `reraise`.
    """

    def __init__(self, program: Program, n_states: int, n_inputs: int) -> None:
        self._calls, self._error = program.calls, list[BaseException]()
        self._last: dict[tuple[int, ...], tuple[bytes, Floats]] = {}
        address = 0
        if program.calls:
            self._callback = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)(self._call)
            address = ctypes.cast(self._callback, ctypes.c_void_p).value or 0
        self.machine = Machine(
            (program.code * (1, *[STAGES] * 4)).astype(np.uint32),
            program.sections,
            program.literals.repeat(STAGES),
            address,
            n_states,
            n_inputs,
            (STAGES * program.residuals).astype(np.uint32),
            np.column_stack((*program.jacobian, STAGES * program.slopes)).astype(np.uint32),
            np.column_stack((*program.hessian, STAGES * program.curvatures)).astype(np.uint32),
        )

    def reraise(self) -> None:
        if self._error:
            raise self._error.pop()

    def _call(self, at: int, lanes: int) -> None:
        call, registers = self._calls[at], self.machine.registers.reshape(-1, STAGES)
        results = registers[self.machine.code[at, 1] // STAGES]
        results[:] = np.nan
        try:
            if not self._error:
                results[:lanes] = self._numbers(call, registers[call.arguments, :lanes].T)
        except BaseException as error:  # noqa: BLE001 - raised again by `reraise`
            self._error.append(error)

    def _numbers(self, call: Call, points: Floats) -> Floats:
        order = (call.number > 0) + (call.number > len(call.varying))
        key, state = (id(call.function), order, *call.arguments), points.tobytes()
        if key not in self._last or self._last[key][0] != state:
            found = [_derivatives(call.function, point, order, call.varying) for point in points]
            self._last[key] = state, np.array(found)
        return self._last[key][1][:, call.number]


def _derivatives(function: External, point: Floats, order: int, varying: Sequence[int]) -> Floats:
    numbers, count = function(point, order, varying), len(varying)
    if order == 2 and not function.has_hessian:
        rows = []
        for k in varying:
            step = np.zeros(len(point))
            step[k] = _RELATIVE_STEP * max(abs(point[k]), 1e-2)
            change = function(point + step, 1, varying) - function(point - step, 1, varying)
            rows.append(np.nan_to_num(change[1 : 1 + count]) / (2 * step[k]))
        numbers[1 + count :] = np.array(rows)[np.tril_indices(count)]
    return numbers


@intrinsic
def _call_back(context: Any, address: Any, at: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * 2)
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64), generate


@lean_kernel
def run(code: Offsets, first: int, stop: int, r: Floats, lanes: int, callback: int) -> None:
    """Run instructions. Only the first `lanes` stages are sure to be computed."""
    for at in range(first, stop):
        op, to, a, b = code[at, 0], code[at, 1], code[at, 2], code[at, 3]
        if op == ops.MUL:
            for i in range(STAGES):
                r[to + i] = r[a + i] * r[b + i]
        elif op == ops.ADD:
            for i in range(STAGES):
                r[to + i] = r[a + i] + r[b + i]
        elif op == ops.SUB:
            for i in range(STAGES):
                r[to + i] = r[a + i] - r[b + i]
        elif op == ops.NEG:
            for i in range(STAGES):
                r[to + i] = -r[a + i]
        elif op == ops.DIV:
            for i in range(STAGES):
                r[to + i] = r[a + i] / r[b + i]
        elif op == ops.CALL:
            _call_back(callback, at, lanes)
        else:
            for i in range(lanes):
                r[to + i] = ops.apply(plain(op), r[a + i], r[b + i], r[code[at, 4] + i])
