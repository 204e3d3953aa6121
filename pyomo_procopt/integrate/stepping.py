"""Step size control, and the kernels that integrate intervals and complete dense output.

An interval first tries the steps that it took last time, and keeps them while they meet the
tolerance. Near a solution, an optimiser therefore sees one smooth function, of which the
sensitivities are the exact derivatives, and not the noise of a mesh that keeps changing.
"""

from typing import NamedTuple

import numpy as np

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt._jit import lean_kernel, lean_vector_kernel
from pyomo_procopt.integrate.lu import solve
from pyomo_procopt.integrate.machine import Machine, plain, run
from pyomo_procopt.integrate.newton import MIDDLE, Newton, make_consistent, solve_stages
from pyomo_procopt.integrate.program import RESIDUALS, SETUP
from pyomo_procopt.integrate.radau import (
    AT_START,
    GAMMA,
    INTERPOLATION,
    LAST,
    MONOMIALS,
    NODES,
    STAGES,
    WEIGHTS,
)
from pyomo_procopt.integrate.steps import (
    BEGIN,
    DONE,
    EFFORT,
    END,
    HEAD,
    INACCURATE,
    NO_ROOM,
    OUT_OF_STEPS,
    SEGMENT,
    Accuracy,
    Steps,
    Task,
    load_times,
)

_AIM = 0.8  # of the longest admissible step
_MOST_GROWTH, _MOST_SHRINKING, _AFTER_FAILURE = 6.0, 0.1, 0.3
_SHORTEST, _RESOLUTION = 1e-30, 8 * float(np.finfo(float).eps)
_WASTEFUL = 0.5  # steps are chosen anew once their effort has fallen to this share


class Point(NamedTuple):
    """Where an integration stands, and the stages of the step that it tries."""

    x: Floats
    v: Floats
    stages: Floats


@lean_kernel
def load_inputs(m: Machine, inputs: Floats) -> None:
    first = m.n_states + len(m.residuals)
    for k in range(STAGES * len(inputs)):
        m.registers[STAGES * first + k] = inputs[k // STAGES]
    run(m.code, m.sections[SETUP], m.sections[RESIDUALS], m.registers, plain(STAGES), m.callback)


@lean_vector_kernel
def _error(m: Machine, w: Newton, accuracy: Accuracy, point: Point, h: float, twice: bool) -> float:
    """The error of an embedded formula of order STAGES, as a multiple of the tolerance.

    That is GAMMA h times the defect of the stages' polynomial at the start of the step, with its
    stiff part damped by the iteration matrix (Hairer and Wanner 1996, eq. IV.8.19). It is damped
    `twice` where the step may start off the slow manifold, as in their eq. IV.8.20.
    """
    x, v, stages = point
    nx, n, error = len(x), len(v), 0.0
    for k in range(n):
        defect = v[k]
        for j in range(STAGES):
            defect -= AT_START[j] * stages[STAGES * k + j]
        w.solution[k] = w.direction[k] = defect
    for _ in range(1 + twice):
        for row in range(n):
            w.rhs[row] = 0.0
        for e in range(len(m.jacobian)):
            unknown, slope = m.jacobian[e, 1] - nx, m.registers[m.jacobian[e, 2] + MIDDLE]
            if unknown >= 0 and unknown < n and abs(slope) < np.inf:
                w.rhs[m.jacobian[e, 0]] += slope * w.solution[unknown].real
        solve(w.lu, n, w.rhs, w.solution)
    for k in range(nx):
        own = GAMMA * abs(w.solution[k].real)
        if accuracy.between:
            own = max(own, INTERPOLATION * abs(w.direction[k]))
        level = max(abs(x[k]), abs(m.registers[STAGES * k + LAST]))
        own *= h / (accuracy.absolute[k] + accuracy.relative * level)
        if not own <= error:
            error, w.culprit[0] = own if own < np.inf else np.inf, k
    return error


@lean_vector_kernel
def _predict(point: Point, before: Floats, ratio: float) -> None:
    """Extrapolate the stages of the step before; without one, let nothing move."""
    x, v, stages = point
    for k in range(len(stages)):
        stages[k] = v[k // STAGES] if ratio == 0.0 and k >= STAGES * len(x) else 0.0
    for i in range(STAGES if ratio > 0.0 else 0):
        for j in range(STAGES):
            weight = 0.0
            for power in range(LAST, -1, -1):
                weight = weight * (1.0 + ratio * NODES[i]) + MONOMIALS[j, power]
            for k in range(len(v)):
                stages[STAGES * k + i] += weight * before[STAGES * k + j]


@lean_vector_kernel
def _advance(point: Point, h: float, row: Floats) -> None:
    """Record the step, and move to its end."""
    x, v, stages = point
    nx, n = len(x), len(v)
    for k in range(nx):
        row[HEAD + k], slope = x[k], 0.0
        for j in range(STAGES):
            slope += WEIGHTS[LAST, j] * stages[STAGES * k + j]
        x[k] += h * slope
    for k in range(n):
        row[HEAD + nx + k], v[k] = v[k], stages[STAGES * k + LAST]
    for k in range(len(stages)):
        row[HEAD + nx + n + k] = stages[k]


@lean_kernel
def integrate(
    intervals: Ints, m: Machine, w: Newton, point: Point, accuracy: Accuracy, task: Task, log: Steps
) -> None:
    """Stops at the first interval that fails."""
    x, v, stages = point
    nx, n, rows = len(x), len(v), log.rows
    clock, tail = nx + n + m.n_inputs, HEAD + nx + n
    for interval in intervals:
        for k in range(nx):
            x[k] = task.states[interval, k]
        for k in range(n):
            v[k] = task.guesses[interval, k]
        at = first = log.room[interval]
        known, h, outcome = at + log.reusable[interval], accuracy.longest, DONE
        planned = needed = 0.0
        for segment in range(task.segments[interval], task.segments[interval + 1]):
            span = task.spans[segment]
            length, begin, cautious, previous = span[1] - span[0], 0.0, True, 0.0
            load_inputs(m, task.inputs[segment])
            load_times(m.registers, clock, span, 0.0, 0.0)
            outcome = make_consistent(m, w, accuracy, x, v)
            for k in range(n if at == first else 0):
                task.starts[interval, k] = v[k]
            while outcome == DONE and begin < length:
                if at == log.room[interval + 1]:
                    outcome = OUT_OF_STEPS
                    break
                if at < known:
                    end = rows[at, END]
                    for k in range(len(stages)):
                        stages[k] = rows[at, tail + k]
                else:
                    parts = np.ceil((length - begin) / min(h, accuracy.longest) - 1e-9)
                    end = length if parts <= 1.0 else begin + (length - begin) / parts
                    ratio = (end - begin) / previous if previous > 0.0 else 0.0
                    _predict(point, rows[max(at - 1, first), tail:], ratio)
                taken = end - begin
                load_times(m.registers, clock, span, begin, end)
                failure, effort = solve_stages(m, w, accuracy, x, stages, taken), np.inf
                if failure == DONE:
                    effort = _error(m, w, accuracy, point, taken, begin == 0.0) ** (
                        1 / (STAGES + 1)
                    )
                if effort <= 1.0:
                    if at >= known:
                        rows[at, SEGMENT], rows[at, BEGIN] = segment, begin
                        rows[at, END], rows[at, EFFORT] = end, effort
                    _advance(point, taken, rows[at])
                    planned, needed = planned + rows[at, EFFORT], needed + effort
                    growth = 1.0 if cautious and begin > 0.0 else _MOST_GROWTH
                    h = taken * min(_AIM / effort, growth)
                    at, begin, cautious, previous = at + 1, end, False, taken
                    continue
                if failure == DONE:
                    h = taken * max(_AIM / effort, _MOST_SHRINKING)
                else:
                    h, previous = taken * (1.0 if at < known else _AFTER_FAILURE), 0.0
                known, cautious = at, True
                if failure == NO_ROOM or h < max(_RESOLUTION * begin, _SHORTEST * length):
                    outcome = INACCURATE if failure == DONE else failure
            for k in range(nx + n):
                task.ends[segment, k] = x[k] if k < nx else v[k - nx]
            if outcome != DONE:
                task.outcomes[interval, 1], task.outcomes[interval, 2] = segment, w.culprit[0]
                task.reached[interval] = span[0] + begin
                break
        fewest = task.segments[interval + 1] - task.segments[interval]
        wasteful = at - first > fewest and needed < _WASTEFUL * planned
        keep = outcome == OUT_OF_STEPS or (outcome == DONE and not wasteful)
        log.counts[interval], log.reusable[interval] = at - first, (at - first) * keep
        task.outcomes[interval, 0] = outcome
        if outcome > OUT_OF_STEPS:
            return


@lean_kernel
def complete(
    places: Floats, x: Floats, v: Floats, m: Machine, w: Newton, accuracy: Accuracy, task: Task
) -> None:
    """Make each row of v consistent with that of x, at a segment and a time within it.

    A row for which that fails is left as it was, and its segment in `places` becomes -1.
    """
    clock = m.n_states + len(m.residuals) + m.n_inputs
    for k in range(len(places)):
        segment, guess = int(places[k, 0]), task.starts[0]
        if k == 0 or places[k - 1, 0] != segment:
            load_inputs(m, task.inputs[segment])
        load_times(m.registers, clock, task.spans[segment], places[k, 1], places[k, 1])
        for j in range(len(guess)):
            guess[j] = v[k, j]
        if make_consistent(m, w, accuracy, x[k], guess) == DONE:
            for j in range(len(guess)):
                v[k, j] = guess[j]
        else:
            places[k, 0] = -1.0
