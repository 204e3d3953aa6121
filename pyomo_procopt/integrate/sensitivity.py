"""Derivatives by internal numerical differentiation (Janka 2015, section 2.3.1).

The recorded steps are frozen, and their stage equations differentiated. With each stage's own
Jacobian, the derivatives dV of the stages solve

    (dF/dv)_i dV_i + (dF/dx)_i (dx0 + h sum_j WEIGHTS[i, j] rates(dV_j)) + (dF/dp)_i dp = 0,

which is the same method applied to the variational DAE of eqs. 2.14 and 2.15. Everything else in a
step is linear. So the Hessian of a weighted sum of results is the sum over all stages of Z' H Z,
where Z has the derivatives of (x, v, p), and H is the Hessian of mu' F with the stage's adjoint mu.
"""

from typing import NamedTuple

import numpy as np

from pyomo_procopt._arrays import Floats, Ints, Offsets
from pyomo_procopt._jit import lean_kernel, lean_vector_kernel
from pyomo_procopt.integrate.lu import LU, REGULAR, factor, solve_many, solve_transposed
from pyomo_procopt.integrate.machine import Machine, plain, run
from pyomo_procopt.integrate.program import HESSIAN, RESIDUALS
from pyomo_procopt.integrate.radau import LAST, STAGES, WEIGHTS
from pyomo_procopt.integrate.stepping import load_inputs
from pyomo_procopt.integrate.steps import (
    BEGIN,
    END,
    HEAD,
    SEGMENT,
    Steps,
    Task,
    load_stages,
    load_times,
)


class Seeds(NamedTuple):
    """Each interval numbers its own directions, in the order in which they come into play."""

    states: Ints  # per interval, the direction of each state at the start, or -1
    inputs: Ints  # per segment, the direction of each input, or -1
    active: Ints  # per segment, how many have come into play


class Linearisation(NamedTuple):
    """Work space. Rows of stages are numbered STAGES * unknown + stage; columns are directions."""

    lu: LU
    places: Offsets  # per entry of the Jacobian and stage: STAGES places for x, and one for v
    states: Floats
    rhs: Floats
    stages: Floats
    leaves: Floats  # per stage: Z, and one row of scratch
    adjoint: Floats  # of the states
    pull: Floats  # on the stages


class Derivatives(NamedTuple):
    slopes: Floats  # written: per segment, of x and v at its end
    weights: Floats  # per segment, of x and v at its end; no rows if slopes alone are wanted
    multipliers: Floats  # written: per step, mu
    curvatures: Floats  # written: per interval, a matrix G such that the Hessian is G + G'


@lean_kernel
def _linearise(m: Machine, w: Linearisation, task: Task, row: Floats, last: int) -> int:
    """Run the program up to a section at the stages of a step, and factor their matrix."""
    r, nx, n, values = m.registers, m.n_states, len(m.residuals), w.lu.values
    h, span = row[END] - row[BEGIN], task.spans[int(row[SEGMENT])]
    load_times(r, nx + n + m.n_inputs, span, row[BEGIN], row[END])
    load_stages(r, row[HEAD : HEAD + nx], row[HEAD + nx + n :], h)
    run(m.code, m.sections[RESIDUALS], m.sections[last], r, plain(STAGES), m.callback)
    for e in range(len(values)):
        values[e] = 0.0
    at = np.uint64(0)
    for e in range(len(m.jacobian)):
        leaf = m.jacobian[e, 1]
        for i in range(STAGES if leaf < nx + n else 0):
            slope = r[m.jacobian[e, 2] + i]
            for j in range(STAGES if leaf < nx else 1):
                values[w.places[at]] += h * WEIGHTS[i, j] * slope if leaf < nx else slope
                at += np.uint64(1)
    return factor(w.lu, STAGES * n)


@lean_vector_kernel
def _step_back(m: Machine, w: Linearisation, h: float, weights: Floats, mu: Floats) -> None:
    """`weights` are those on x and v at the end of this step, if there are any."""
    nx, n = m.n_states, len(m.residuals)
    for k in range(len(mu)):
        w.pull[k] = 0.0
    for k in range(nx):
        w.adjoint[k] += weights[k] if len(weights) else 0.0
        for j in range(STAGES):
            w.pull[STAGES * k + j] = -h * WEIGHTS[LAST, j] * w.adjoint[k]
    for k in range(n if len(weights) else 0):
        w.pull[STAGES * k + LAST] -= weights[nx + k]
    solve_transposed(w.lu, w.pull, mu)
    for e in range(len(m.jacobian)):
        row, leaf, register = m.jacobian[e, 0], m.jacobian[e, 1], m.jacobian[e, 2]
        for i in range(STAGES if leaf < nx else 0):
            w.adjoint[leaf] += m.registers[register + i] * mu[STAGES * row + i]


@lean_vector_kernel
def _solve_stages(m: Machine, w: Linearisation, inputs: Ints, count: int) -> None:
    nx, n, rhs, states = m.n_states, len(m.residuals), w.rhs, w.states
    for row in range(len(rhs)):
        for d in range(count):
            rhs[row, d] = 0.0
    for e in range(len(m.jacobian)):
        leaf = m.jacobian[e, 1]
        for i in range(STAGES if leaf < nx or leaf >= nx + n else 0):
            row, slope = STAGES * m.jacobian[e, 0] + i, m.registers[m.jacobian[e, 2] + i]
            if leaf < nx:
                for d in range(count):
                    rhs[row, d] -= slope * states[leaf, d]
            elif inputs[leaf - nx - n] >= 0:
                rhs[row, inputs[leaf - nx - n]] -= slope
    solve_many(w.lu, count, rhs, w.stages)


@lean_vector_kernel
def _stage_slopes(w: Linearisation, h: float, i: int, count: int, to: Floats) -> None:
    """The derivatives of x and v at stage i."""
    states, stages = w.states, w.stages
    nx = len(states)
    for k in range(nx):
        for d in range(count):
            slope = 0.0
            for j in range(STAGES):
                slope += WEIGHTS[i, j] * stages[STAGES * k + j, d]
            to[k, d] = states[k, d] + h * slope
    for k in range(len(stages) // STAGES):
        for d in range(count):
            to[nx + k, d] = stages[STAGES * k + i, d]


@lean_vector_kernel
def _add_curvature(m: Machine, z: Floats, count: int, total: Floats) -> None:
    """All stages at once, so that each pass over the total adds five outer products."""
    entries, mixed = m.hessian, z.shape[1] - 1
    for e in range(len(entries)):
        a, b = entries[e, 0], entries[e, 1]
        for i in range(STAGES):
            weight = m.registers[entries[e, 2] + i]
            for d in range(count):
                z[i, mixed, d] += weight * z[i, b, d]
        if e + 1 < len(entries) and entries[e + 1, 0] == a:
            continue
        for c in range(count):
            slopes = z[0, a, c], z[1, a, c], z[2, a, c], z[3, a, c], z[4, a, c]
            for d in range(count if slopes != (0.0, 0.0, 0.0, 0.0, 0.0) else 0):
                gain = 0.0
                for i in range(STAGES):
                    gain += slopes[i] * z[i, mixed, d]
                total[c, d] += gain
        for i in range(STAGES):
            for d in range(count):
                z[i, mixed, d] = 0.0


@lean_kernel
def differentiate(
    intervals: Ints,
    m: Machine,
    w: Linearisation,
    task: Task,
    log: Steps,
    seeds: Seeds,
    out: Derivatives,
) -> int:
    """Returns the first outcome of a factorisation that is not REGULAR."""
    nx, n, z, second = m.n_states, len(m.residuals), w.leaves, len(out.weights) > 0
    width, first_multiplier = z.shape[2], STAGES * (nx + n + m.n_inputs + 1)
    for interval in intervals:
        first, count = log.room[interval], log.counts[interval]
        for k in range(nx):
            w.adjoint[k] = 0.0
            for d in range(width):
                w.states[k, d] = seeds.states[interval, k] == d
        loaded = -1
        # Backwards through the steps for the adjoints, if they are wanted, and then forwards.
        for turn in range(-count if second else 0, count):
            at = first + (turn if turn >= 0 else -1 - turn)
            row, mu = log.rows[at], out.multipliers[at if second else 0]
            segment, h = int(row[SEGMENT]), row[END] - row[BEGIN]
            closes = at + 1 == first + count or log.rows[at + 1, SEGMENT] != segment
            if segment != loaded:
                loaded = segment
                load_inputs(m, task.inputs[segment])
                for k in range(STAGES * m.n_inputs):
                    i, own = k % STAGES, k // STAGES
                    for d in range(width):
                        z[i, nx + n + own, d] = seeds.inputs[segment, own] == d
            curved = second and turn >= 0
            for k in range(len(mu) if curved else 0):
                m.registers[first_multiplier + k] = mu[k]
            outcome = _linearise(m, w, task, row, HESSIAN + curved)
            if outcome != REGULAR:
                return outcome
            if turn < 0:
                _step_back(m, w, h, out.weights[segment, : (nx + n) * closes], mu)
                continue
            active = seeds.active[segment]
            _solve_stages(m, w, seeds.inputs[segment], active)
            for i in range(0 if second else LAST, STAGES):
                _stage_slopes(w, h, i, active, z[i])
            if second:
                _add_curvature(m, z, active, out.curvatures[interval])
            for k in range(nx):
                for d in range(active):
                    w.states[k, d] = z[LAST, k, d]
            for k in range(nx + n if closes else 0):
                for d in range(active):
                    out.slopes[segment, k, d] = z[LAST, k, d]
    return REGULAR
