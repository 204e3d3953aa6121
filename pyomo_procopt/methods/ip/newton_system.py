"""The primal-dual Newton system of eq. 3.21, with its inertia correction."""

from typing import NamedTuple

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.linalg.kkt import Inertia, KKTSystem
from pyomo_procopt.linalg.sparse import dot
from pyomo_procopt.methods.ip import kernels
from pyomo_procopt.methods.ip.curvature import Curvature, LowRank
from pyomo_procopt.methods.iterate import Iterate
from pyomo_procopt.nlp.problem import Problem

_FIRST_SHIFT, _SMALLEST_SHIFT, _LARGEST_SHIFT = 1e-4, 1e-20, 1e20
_CUSP_CURVATURE, _CUSP_GAP = 100.0, 1e-2
_FIRST_TRUST = 8  # convexifications before the safe tier is first asked
#: The relative residual of a solve. Far from the optimum, a large system is spared some refinement.
_TOLERANCE, _ROUGH_TOLERANCE, _LARGE = 1e-9, 1e-7, 2000


class Direction(NamedTuple):
    x: Floats
    y: Floats
    z_lower: Floats
    z_upper: Floats
    longest_primal: float  # eq. 3.27
    longest_dual: float  # eq. 3.26
    relative_size: float


class NoDirection(Exception):
    """No perturbation makes the Newton system solvable."""


class NewtonSystem:
    """[ H + Sigma + shift I        A'      ] [dx]     [ grad B + A' y ]
       [          A          -dual_shift I  ] [dy] = - [       c       ]

    The first solve at an iterate finds the shifts; later ones reuse the factorisation.
    """  # fmt: skip

    def __init__(self, problem: Problem, curvature: Curvature, max_step: float) -> None:
        self._max_step = max_step
        self._problem, self._curvature = problem, curvature
        self._n, self._m = n, m = len(problem.x_lower), len(problem.c_lower)
        self.kkt = problem.workspace.keep(
            "kkt",
            lambda: KKTSystem(n, m, curvature.pattern, problem.jacobian_pattern),
            curvature.name,
        )
        self.kkt.reset()
        self._roughest = _ROUGH_TOLERANCE if n + m >= _LARGE else _TOLERANCE
        self._shifted = np.ones(n)
        self._shifted[problem.definitions.cols] = 0.0
        self._sigma, self._barrier_gradient = np.empty(n), np.empty(n)
        self.shift = self._last_shift = 0.0
        self._rank_deficient_run = 0
        self._trusted = self._trust = _FIRST_TRUST

    def move_to(self, iterate: Iterate, mu: float) -> None:
        problem = self._problem
        self._iterate, self._mu, self._factorised = iterate, mu, False
        self._bounds = iterate.x, problem.x_lower, problem.x_upper, iterate.z_lower, iterate.z_upper
        kernels.barrier_derivatives(*self._bounds, self._barrier_gradient, self._sigma)
        self._hessian, self._low_rank = self._curvature.at(iterate)
        self._singular_shift = 1e-8 * mu**0.25
        self._tolerance = max(min(mu, iterate.errors.total(), self._roughest), _TOLERANCE)
        self.shift = 0.0
        # After three rank-deficient Jacobians in a row, expect the next one to be so too.
        self._dual_shift = self._singular_shift if self._rank_deficient_run >= 3 else 0.0

    def solve(self, mu: float, c: Floats | None = None) -> Floats:
        """(dx, dy). A second-order correction (eq. 3.38) gives its own `c`."""
        iterate = self._iterate
        gradient = iterate.lagrangian_gradient + mu * self._barrier_gradient
        return self._solve(-np.concatenate((gradient, iterate.point.c if c is None else c)))

    def centring(self) -> Floats:
        """The derivative of `solve` in mu."""
        return self._solve(np.concatenate((-self._barrier_gradient, np.zeros(self._m))))

    def direction(self, solution: Floats, mu: float, tau: float) -> Direction:
        dx, dz_lower, dz_upper = solution[: self._n], np.empty(self._n), np.empty(self._n)
        primal, dual, size = kernels.complete_step(*self._bounds, dx, mu, dz_lower, dz_upper)
        longest = tau / max(primal, tau, tau * size / self._max_step), tau / max(dual, tau)
        return Direction(dx, solution[self._n :], dz_lower, dz_upper, *longest, size)

    def complementarity_after(self, d: Direction) -> float:
        steps = d.x, d.z_lower, d.z_upper, d.longest_primal, d.longest_dual
        return kernels.complementarity_after(*self._bounds, *steps)

    def slope(self, dx: Floats, mu: float) -> float:
        """Of the barrier function along dx."""
        gradient = self._iterate.point.derivatives[0]
        return dot(gradient, dx) + mu * dot(self._barrier_gradient, dx)

    def is_indefinite(self) -> bool:
        """Whether the curvature on the null space of A is negative, well beyond rounding."""
        shift = 1e-6 * np.abs(self._hessian).max(initial=1.0)
        jacobian, diagonal = self._iterate.point.derivatives[1], self._sigma + shift * self._shifted
        return (
            self.kkt.factor(self._hessian, jacobian, diagonal, 0.0) is Inertia.INDEFINITE
            and self.kkt.certify() is Inertia.INDEFINITE
        )

    def _solve(self, rhs: Floats) -> Floats:
        """Algorithm IC of Waechter and Biegler (2006)."""
        while True:
            inertia = Inertia.CORRECT if self._factorised else self._factor()
            if inertia is Inertia.CORRECT:
                solution = self._solve_factorised(rhs)
                if solution is not None:
                    break
                inertia = self.kkt.certify()
            self._factorised = False
            if inertia is Inertia.SINGULAR and self._m and not self._dual_shift:
                self._dual_shift = self._singular_shift
            elif self.shift or not self._flatten_cusps():
                self._raise_shift()
        if not self._factorised:
            self._factorised = True
            self._last_shift = self.shift or self._last_shift
            self._rank_deficient_run = self._rank_deficient_run + 1 if self._dual_shift else 0
        return solution

    def _flatten_cusps(self) -> bool:
        """Next to its bound, a cost such as x**0.6 curves down without limit. A shift that
        outweighs that would stop all other variables, so cancel it for those alone, if any."""
        if self._hessian.min(initial=0.0) > -_CUSP_CURVATURE:
            return False
        x, lower, upper, *_ = self._bounds
        own = self._curvature.pattern.diagonal(self._hessian, self._n)
        cusps = own < -np.maximum(self._sigma, _CUSP_CURVATURE)
        cusps &= (gaps := np.minimum(x - lower, upper - x)) < _CUSP_GAP
        self._sigma[cusps] = np.maximum(self._sigma - own, self._mu / gaps**2)[cusps]
        return bool(cusps.any())

    def _raise_shift(self) -> None:
        if self.shift:
            self.shift *= 8.0 if self.shift < 1e5 * self._last_shift else 100.0
        else:
            last = self._last_shift
            self.shift = max(_SMALLEST_SHIFT, last / 3) if last else _FIRST_SHIFT
        if self.shift > _LARGEST_SHIFT:
            raise NoDirection

    def _factor(self) -> Inertia:
        """The fast tier may see negative curvature that is only its own shift and rounding. The
        safe tier checks that, and checks ever less often while the two keep agreeing."""
        diagonal = self._sigma + self.shift * self._shifted if self.shift else self._sigma
        jacobian = self._iterate.point.derivatives[1]
        inertia = self.kkt.factor(self._hessian, jacobian, diagonal, self._dual_shift)
        self._woodbury: tuple[Floats, Floats] | None = None
        if inertia is Inertia.CORRECT:
            return inertia
        if inertia is Inertia.INDEFINITE and (self.shift or self._trusted > 0):
            self._trusted -= not self.shift
            return inertia
        inertia = self.kkt.certify()
        self._trusted = self._trust = 0 if inertia is Inertia.CORRECT else 2 * self._trust + 2
        return inertia

    def _solve_factorised(self, rhs: Floats) -> Floats | None:
        solution = self.kkt.solve(rhs, self._tolerance)
        if solution is None or self._low_rank is None or not len(self._low_rank[1]):
            return solution
        self._woodbury = self._woodbury or self._prepare_woodbury(self._low_rank)
        if self._woodbury is None:
            return None
        images, inverse = self._woodbury
        return solution - (inverse @ (self._low_rank[0] @ solution[: self._n])) @ images

    def _prepare_woodbury(self, low_rank: LowRank) -> tuple[Floats, Floats] | None:
        rows, signs = low_rank
        images = np.empty((len(rows), self._n + self._m))
        for k, row in enumerate(rows):
            if (image := self.kkt.solve(np.concatenate((row, np.zeros(self._m))))) is None:
                return None
            images[k] = image
        try:
            inverse = np.linalg.inv(np.diag(signs) + rows @ images[:, : self._n].T)
            return images, inverse.astype(float)
        except np.linalg.LinAlgError:
            return None
