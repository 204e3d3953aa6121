"""The KKT system of a changing working set: one sparse factorisation and a Schur complement."""

from typing import NamedTuple

import numpy as np

from pyomo_procopt._arrays import Bools, Floats, Ints
from pyomo_procopt._jit import lean_kernel, lean_vector_kernel
from pyomo_procopt.linalg.kkt import Inertia, KKTSystem
from pyomo_procopt.linalg.sparse import dot
from pyomo_procopt.qp.program import QuadraticProgram, Structure

_LARGEST_COMPLEMENT = 100  # nsMax in Janka (2015), Table 9.2
_CACHED_ENTRIES = 500_000  # beyond this, combining the columns costs more than factorising
STABILISATION = 1e-9
_ACCURACY = 1e-11
_MOST_CANCELLATION = 1e5


class Vectors(NamedTuple):
    d: Floats
    y: Floats
    z: Floats


class SingularSystem(ArithmeticError):
    """The KKT matrix of the working set has no usable solution."""


class WornComplement(SingularSystem):
    """The Schur complement is ill-conditioned: time to factorise anew (section 8.4.1)."""


class WorkingSystem:
    """Solves the QP with the held variables at given places and no other bounds.

    The sparse matrix is that of Janka (2015), eq. 8.14, with the rows and columns of the held
    variables replaced by those of the identity, so that one pattern serves every working set.

    Each variable has an input and an output: d and z if it is held, z and d if it is free. When a
    variable changes sides, the response of the factorised system to its input is stored. The
    Schur complement (eq. 8.17) is the part of these responses that belongs to changed variables,
    and it tells which combination of them meets the conditions of the present working set.

    Dependent rows are stabilised: A d - delta (y - centre) = b has a solution for any working set.
    """

    qp: QuadraticProgram
    centre: Floats

    def __init__(self, structure: Structure) -> None:
        self.n, self.m = n, m = structure.n, structure.m
        self.kkt = KKTSystem(n, m, structure.hessian, structure.jacobian)
        self.held, self.places = np.zeros(n, bool), np.zeros(n)
        self.delta, self.inertia = 0.0, Inertia.SINGULAR
        self._factorised = self.held.copy()
        self._hessian = np.empty(len(structure.hessian.rows))
        self._jacobian = np.empty(len(structure.jacobian.rows))
        room = min(_LARGEST_COMPLEMENT, max(16, _CACHED_ENTRIES // (2 * n + m + 1)))
        self._responses = np.empty((room, 2 * n + m))
        self._sizes = np.empty(room)
        self._changed: list[int] = []
        self._base = np.empty(2 * n + m)

    @property
    def is_fresh(self) -> bool:
        return not self._changed

    @property
    def is_full(self) -> bool:
        """Whether an exchange, which changes two variables, might not fit."""
        return len(self._changed) + 2 > len(self._responses)

    def factor(self, held: Bools, diagonal: Floats | float = 0.0) -> Inertia:
        """Factorise the sparse matrix alone, with `diagonal` added to the Hessian."""
        qp, (_, _, hessian, jacobian) = self.qp, self.qp.structure
        qp.tick()
        _mask(hessian.rows, hessian.cols, held, qp.hessian, self._hessian)
        _mask(jacobian.cols, jacobian.cols, held, qp.jacobian, self._jacobian)
        self._factorised = held.copy()
        self._changed.clear()
        self.inertia = self.kkt.factor(
            self._hessian, self._jacobian, held * 1.0 + diagonal, self.delta
        )
        return self.inertia

    def restart(self, wary: bool = False) -> bool:
        """Factorise for `held` and `places`, and say whether the reduced Hessian is positive.

        The fast tier overlooks a singular matrix as long as right-hand sides are consistent. Once
        that has shown, be `wary`: stabilise the rows and have the inertia certified.
        """
        if not wary and self.try_restart():
            return True
        if (not wary and self.inertia is Inertia.INDEFINITE) or self._lacks_curvature():
            return False
        if not wary and self.kkt.certify() is Inertia.INDEFINITE:
            return False
        if not wary and self.kkt.certify() is Inertia.CORRECT and self._has_target():
            return True
        self.delta = STABILISATION
        self.factor(self.held)
        return self.kkt.certify() is Inertia.CORRECT and self._has_target()

    def try_restart(self) -> bool:
        """Like `restart`, for a working set that is a guess and not worth any remedy."""
        self.delta = 0.0
        return self.factor(self.held) is Inertia.CORRECT and self._has_target(escalate=False)

    def _lacks_curvature(self) -> bool:
        """More free variables than rows enter linearly. This spares the safe tier a hard case."""
        rows, cols = self.qp.structure.hessian
        bent, linear = self.qp.hessian != 0.0, ~self.held
        linear[rows[bent]] = linear[cols[bent]] = False
        return int(linear.sum()) > self.m

    def _has_target(self, escalate: bool = True) -> bool:
        try:
            self.retarget(escalate)
        except SingularSystem:
            return False
        return True

    def retarget(self, escalate: bool = True) -> None:
        """Take note of a new right-hand side or centre; the factorisation stays."""
        qp, centre = self.qp, self.centre
        slope = qp.gradient + qp.transpose_times(centre)
        places = np.where(self._factorised, self.places, 0.0)
        self._solve(slope, qp.rhs, places, self._base, escalate)
        self._base[self.n : self.n + self.m] += centre

    def target(self) -> Vectors:
        """The solution for the present working set."""
        if not self._changed:
            return self._split(self._base.copy())
        changed, inputs = self._inputs()
        wanted = np.where(self.held[changed], self.places[changed], 0.0)
        solution = self._combination(inputs, wanted - self._base[inputs], self._base.copy())
        solution[inputs] = wanted
        return self._split(solution)

    def response(self, j: int) -> Vectors:
        """How the solution moves with the input of variable j: eq. 8.8 or 8.13."""
        self._include(j)
        changed, inputs = self._inputs()
        return self._split(
            self._combination(inputs, (changed == j).astype(float), np.zeros(len(self._base)))
        )

    def hold(self, j: int, place: float) -> None:
        self._include(j)
        self.held[j], self.places[j] = True, place

    def release(self, j: int) -> None:
        self._include(j)
        self.held[j] = False

    def _include(self, j: int) -> None:
        if j in self._changed:
            return
        slope, places = np.zeros(self.n), np.zeros(self.n)
        response = self._responses[len(self._changed)]
        if self._factorised[j]:
            places[j] = 1.0
        else:
            slope[j] = -1.0
        self._solve(slope, np.zeros(self.m), places, response)
        response[self.n + self.m + j] -= slope[j]
        self._sizes[len(self._changed)] = np.abs(response).max()
        self._changed.append(j)

    def _inputs(self) -> tuple[Ints, Ints]:
        changed = np.array(self._changed)
        return changed, np.where(self.held[changed], changed, changed + self.n + self.m)

    def _combination(self, inputs: Ints, wanted: Floats, total: Floats) -> Floats:
        """Add to `total` the combination of responses that changes `inputs` by `wanted`."""
        count = len(inputs)
        _eliminate(self._responses[:count, inputs].T.copy(), wanted)
        _add_rows(self._responses, wanted, total)
        terms = dot(np.abs(wanted), self._sizes[:count])
        if not terms <= _MOST_CANCELLATION * (1.0 + np.abs(total).max()) < np.inf:
            raise WornComplement
        return total

    def _solve(
        self, slope: Floats, rhs: Floats, places: Floats, out: Floats, escalate: bool = True
    ) -> None:
        qp, held, n = self.qp, self._factorised, self.n
        top = slope
        if places.any():
            top, rhs = slope + qp.hessian_times(places), rhs - qp.jacobian_times(places)
        whole = np.concatenate((np.where(held, 0.0, -top), rhs))
        solution = self.kkt.solve(whole, _ACCURACY, escalate)
        if solution is None or _is_noise(solution[n:], whole):
            raise SingularSystem
        d, y, z = self._split(out)
        d[:], y[:] = solution[:n] + places, solution[n:]
        np.multiply(held, slope + qp.hessian_times(d) + qp.transpose_times(y), out=z)

    def _split(self, joined: Floats) -> Vectors:
        n, size = self.n, self.n + self.m
        return Vectors(joined[:n], joined[n:size], joined[size:])


def _is_noise(y: Floats, rhs: Floats) -> bool:
    """Such multipliers come from a pivot that would be zero but for rounding."""
    return dot(y, y) > 1e26 * max(1.0, dot(rhs, rhs))


@lean_vector_kernel
def _eliminate(matrix: Floats, rhs: Floats) -> None:
    """Gaussian elimination with row pivoting; `rhs` becomes the solution.

    At these sizes a threaded BLAS gains nothing, and loses much on a busy machine.
    """
    size = len(rhs)
    for k in range(size):
        pivot = k
        for i in range(k + 1, size):
            pivot = i if abs(matrix[i, k]) > abs(matrix[pivot, k]) else pivot
        rhs[k], rhs[pivot] = rhs[pivot], rhs[k]
        for j in range(k, size):
            matrix[k, j], matrix[pivot, j] = matrix[pivot, j], matrix[k, j]
        for i in range(k + 1, size):
            factor = matrix[i, k] / matrix[k, k]
            rhs[i] -= factor * rhs[k]
            for j in range(np.uint64(k + 1), np.uint64(size)):
                matrix[i, j] -= factor * matrix[k, j]
    for k in range(size - 1, -1, -1):
        for j in range(k + 1, size):
            rhs[k] -= matrix[k, j] * rhs[j]
        rhs[k] /= matrix[k, k]


@lean_vector_kernel
def _add_rows(rows: Floats, weights: Floats, total: Floats) -> None:
    for k in range(len(weights)):
        weight, row = weights[k], rows[k]
        for j in range(len(total)):
            total[j] += weight * row[j]


@lean_kernel
def _mask(first: Ints, second: Ints, held: Bools, values: Floats, out: Floats) -> None:
    for k in range(len(values)):
        out[k] = 0.0 if held[np.uint64(first[k])] | held[np.uint64(second[k])] else values[k]
