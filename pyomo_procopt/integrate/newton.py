"""Newton's method for consistent starts and for the stages of a step."""

from typing import NamedTuple

import numpy as np

from pyomo_procopt._arrays import Floats, Ints, Offsets
from pyomo_procopt._jit import lean_kernel, lean_vector_kernel
from pyomo_procopt.integrate import lu as sparse_lu
from pyomo_procopt.integrate.lu import LU, factor, solve
from pyomo_procopt.integrate.machine import Machine, plain, run
from pyomo_procopt.integrate.program import HESSIAN, JACOBIAN, RESIDUALS
from pyomo_procopt.integrate.radau import EIGENVALUES, FROM_MODES, MODES, STAGES, TO_MODES
from pyomo_procopt.integrate.steps import (
    DIVERGED,
    DONE,
    NO_ROOM,
    SINGULAR,
    UNDEFINED,
    Accuracy,
    load_stages,
)

MIDDLE = STAGES // 2  # the stage whose Jacobian stands for all

_MOST_START_ITERATIONS, _MOST_STAGE_ITERATIONS = 200, 16
_LEAST_DAMPING = 1e-10
_SLOW, _STUCK = 0.2, 0.8  # rates of contraction
_ROUNDING = 64 * float(np.finfo(float).eps)


class Newton(NamedTuple):
    """`lu` holds dF/dv + h eigenvalue dF/dx for each mode, as the blocks of one matrix."""

    lu: LU
    places: Offsets  # of the Jacobian's entries in the first block
    rhs: np.ndarray
    solution: np.ndarray
    weights: Floats  # per unknown, the inverse of a tolerable change
    direction: Floats
    terms: Floats  # per equation
    culprit: Ints  # one number: the undefined equation, or the unknown that is furthest off


@lean_vector_kernel
def _assemble(m: Machine, lu: LU, places: Offsets, h: float, modes: int, stage: int) -> None:
    block, nx = len(lu.values) // MODES, m.n_states
    for e in range(modes * block):
        lu.values[e] = 0.0
    for e in range(len(places)):
        leaf, slope = m.jacobian[e, 1], m.registers[m.jacobian[e, 2] + stage]
        if leaf < nx + len(m.residuals):
            # An infinite slope, as of a square root at 0, is left out; the iteration copes.
            slope = slope if abs(slope) < np.inf else 0.0
            for mode in range(modes):
                share = h * EIGENVALUES[mode] if leaf < nx else 1.0 + 0.0j
                lu.values[mode * block + places[e]] += share * slope


@lean_kernel
def _is_rounding(m: Machine, lanes: int, terms: Floats) -> bool:
    """Whether every residual is as small as the rounding errors in its terms."""
    r = m.registers
    for row in range(len(terms)):
        terms[row] = 0.0
    for e in range(len(m.jacobian)):
        terms[m.jacobian[e, 0]] += abs(r[m.jacobian[e, 2]] * r[STAGES * m.jacobian[e, 1]])
    for row in range(len(terms)):
        for i in range(lanes):
            if not abs(r[m.residuals[row] + i]) <= _ROUNDING * terms[row] < np.inf:
                return False
    return True


@lean_kernel
def make_consistent(m: Machine, w: Newton, accuracy: Accuracy, x: Floats, v: Floats) -> int:
    """Solve F = 0 for v at the time in the first stage's register.

    A step is halved until the next correction is smaller (Deuflhard's natural monotonicity).
    """
    r, nx, n, one = m.registers, len(x), len(v), plain(1)
    for k in range(nx):
        r[STAGES * k] = x[k]
    for k in range(n):
        w.direction[k] = 0.0
    damping, last, fresh = 1.0, np.inf, True
    for _ in range(_MOST_START_ITERATIONS):
        for k in range(n):
            r[STAGES * (nx + k)] = v[k] - damping * w.direction[k]
        stop = m.sections[HESSIAN if fresh else JACOBIAN]
        run(m.code, m.sections[RESIDUALS], stop, r, one, m.callback)
        for row in range(n):
            w.rhs[row] = r[m.residuals[row]]
            if fresh and not abs(r[m.residuals[row]]) < np.inf:
                w.culprit[0] = row
                return UNDEFINED
        if fresh:
            _assemble(m, w.lu, w.places, 0.0, one, one - 1)
            outcome = factor(w.lu, n)
            if outcome != sparse_lu.REGULAR:
                return NO_ROOM if outcome == sparse_lu.NO_ROOM else SINGULAR
        solve(w.lu, n, w.rhs, w.solution)
        size = 0.0
        for k in range(n):
            if fresh:
                bound = accuracy.absolute[k] + accuracy.relative * abs(v[k] - w.solution[k].real)
                bound += accuracy.relative * abs(v[k])
                if k < nx:
                    bound += (
                        accuracy.absolute[k] + accuracy.relative * abs(x[k])
                    ) / accuracy.longest
                w.weights[k] = 1.0 / bound
            change = abs(w.solution[k].real) * w.weights[k]
            if not change <= size:
                size, w.culprit[0] = change if change < np.inf else np.inf, k
        if size <= accuracy.newton or (size > _STUCK * last and size <= 1.0 and not fresh):
            for k in range(n):
                v[k] = r[STAGES * (nx + k)] - w.solution[k].real
            return DONE
        if fresh:
            for k in range(n):
                w.direction[k] = w.solution[k].real
            damping, last, fresh = 1.0, size, False
        elif size < (1.0 - 0.25 * damping) * last:
            for k in range(n):
                v[k], w.direction[k] = r[STAGES * (nx + k)], 0.0
            fresh = True
        elif damping == 1.0 and _is_rounding(m, one, w.terms):
            for k in range(n):
                v[k] = r[STAGES * (nx + k)]
            return DONE
        elif damping < _LEAST_DAMPING:
            break
        else:
            damping *= 0.5
    return DIVERGED


@lean_vector_kernel
def solve_stages(
    m: Machine, w: Newton, accuracy: Accuracy, x: Floats, stages: Floats, h: float
) -> int:
    """The simplified Newton iteration. It takes a new Jacobian if it contracts slowly."""
    r, nx, n = m.registers, len(x), len(m.residuals)
    last, contraction, refresh = np.inf, 1.0, True
    for iteration in range(_MOST_STAGE_ITERATIONS):
        load_stages(r, x, stages, h)
        stop = m.sections[HESSIAN if refresh else JACOBIAN]
        run(m.code, m.sections[RESIDUALS], stop, r, plain(STAGES), m.callback)
        for row in range(n):
            for mode in range(MODES):
                real = imaginary = 0.0
                for i in range(STAGES):
                    real += TO_MODES[mode, i].real * r[m.residuals[row] + i]
                    imaginary += TO_MODES[mode, i].imag * r[m.residuals[row] + i]
                w.rhs[mode * n + row] = complex(real, imaginary)
            if not abs(w.rhs[row].real) < np.inf:
                w.culprit[0] = row
                return UNDEFINED
        if refresh:
            _assemble(m, w.lu, w.places, h, plain(MODES), plain(MIDDLE))
            outcome = factor(w.lu, MODES * n)
            if outcome != sparse_lu.REGULAR:
                return NO_ROOM if outcome == sparse_lu.NO_ROOM else SINGULAR
        solve(w.lu, MODES * n, w.rhs, w.solution)
        size = 0.0
        for k in range(n):
            leaf, change, level = k if k < nx else nx + k, 0.0, 0.0
            for i in range(STAGES):
                step = 0.0
                for mode in range(MODES):
                    step += (FROM_MODES[i, mode] * w.solution[mode * n + k]).real
                stages[STAGES * k + i] -= step
                change += abs(step)
                level = max(level, abs(r[STAGES * leaf + i]))
            change *= (h if k < nx else 1.0) / STAGES
            change /= accuracy.absolute[k] + accuracy.relative * max(level, change)
            if not change <= size:
                size, w.culprit[0] = change if change < np.inf else np.inf, k
        rate = size / last
        if size == np.inf:
            break
        if iteration > 0:  # one ratio alone flatters: the first step removes all that is linear
            contraction = max(rate, np.sqrt(contraction * rate))
        if size * min(2.0 * contraction, 1.0) <= accuracy.newton and rate < _STUCK:
            return DONE
        if rate >= _SLOW and (size <= accuracy.newton or (rate >= _STUCK and size <= 0.1)):
            return DONE
        if rate >= _STUCK:
            if _is_rounding(m, plain(STAGES), w.terms):
                return DONE
            if iteration > 1 or rate > 2.0:
                break
        last, refresh = size, rate >= _SLOW and iteration < 3 and size > 1.0
    return DIVERGED
