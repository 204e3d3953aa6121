"""KKT systems, solved in two tiers."""

import enum
from functools import cached_property

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt._timing import timed
from pyomo_procopt.linalg import ldl
from pyomo_procopt.linalg.sparse import Pattern
from pyomo_procopt.linalg.symbolic import analyse
from pyomo_procopt.linalg.tiers import PivotedFactorisation, StaticFactorisation

_USABLE_RESIDUAL = 1e-5  # of the safe tier; beyond it, the matrix counts as singular
_MOST_SKIPS = 7


class Inertia(enum.Enum):
    CORRECT = "n positive and m negative eigenvalues: convex on the null space of A"
    INDEFINITE = "too many negative eigenvalues: negative curvature on the null space of A"
    SINGULAR = "zero or too few negative eigenvalues: dependent rows, or no curvature"


class KKTSystem:
    """The matrix, of n variables and m rows,

        [ H + diag(primal)       A'      ]
        [        A           -diag(dual) ]

    H is given by one triangle, and repeated entries add up. The pattern is ordered once. The fast
    tier factorises first; the safe tier takes over when a solve misses its residual or meets
    signs of another inertia, and when the caller doubts the inertia and calls `certify`. While the
    fast tier keeps missing, it is tried ever less often.
    """

    @timed("ordering")
    def __init__(self, n: int, m: int, hessian: Pattern, jacobian: Pattern) -> None:
        self.n, self.m = n, m
        diagonal = np.arange(n + m)
        pattern = Pattern.joined(hessian, (jacobian.rows + n, jacobian.cols), (diagonal, diagonal))
        self._symbolic = analyse(n + m, pattern)
        self._order = self._symbolic.order
        self._rank = np.empty_like(self._order)
        self._rank[self._order] = diagonal
        self._entries = np.zeros(len(pattern.rows))
        first, second = len(hessian.rows), len(hessian.rows) + len(jacobian.rows)
        self._parts = np.split(self._entries, [first, second, second + n])
        self._values = np.empty(len(self._symbolic.matrix.rows))
        self._fast = StaticFactorisation(self._symbolic, np.where(self._order < n, 1.0, -1.0))
        self._certified: Inertia | None = None
        self.reset()

    def reset(self) -> None:
        """Forget what earlier matrices have taught."""
        self.fast_factorisations = self.safe_factorisations = self._misses = self._skips = 0

    @cached_property
    def _safe(self) -> PivotedFactorisation:
        return PivotedFactorisation(self._symbolic)

    @timed("factorisation")
    def factor(
        self,
        hessian: Floats | float,
        jacobian: Floats,
        primal: Floats | float,
        dual: Floats | float,
    ) -> Inertia:
        """Factorise by the fast tier. Its inertia is that of a slightly shifted matrix."""
        parts = self._parts
        parts[0][:], parts[1][:], parts[2][:], parts[3][:] = hessian, jacobian, primal, -dual
        if not ldl.assemble(self._symbolic.place, self._entries, self._values):
            self._certified = Inertia.SINGULAR
            return Inertia.SINGULAR
        self._certified = None
        if self._skips:
            self._skips -= 1
            return self.certify()
        self.fast_factorisations += 1
        return self._judge(self._fast.factor(self._values))

    @timed("pivoted_factorisation")
    def certify(self) -> Inertia:
        """The true inertia of the matrix last given to `factor`, from the safe tier."""
        if self._certified is None:
            self.safe_factorisations += 1
            self._certified = self._judge(self._safe.factor(self._values))
        return self._certified

    @timed("linear_solves")
    def solve(self, rhs: Floats, tolerance: float = 1e-10, escalate: bool = True) -> Floats | None:
        """The solution, or None if the matrix turns out to be singular or not convex.

        Without `escalate`, it is also None whenever the fast tier misses its residual.
        """
        rhs = rhs.take(self._order)
        if self._certified is None:
            x, residual = self._fast.solve(rhs, tolerance)
            if residual <= 100 * tolerance:
                self._misses = 0
                doubted = escalate and self._fast.inertia_in_doubt
                return (
                    x.take(self._rank) if not doubted or self.certify() is Inertia.CORRECT else None
                )
            if not escalate:
                return None
            if self.certify() is Inertia.CORRECT:
                self._misses += 1
                self._skips = min(2 ** (self._misses - 1) - 1, _MOST_SKIPS)
        if self.certify() is not Inertia.CORRECT:
            return None
        x, residual = self._safe.solve(rhs)
        if not residual <= _USABLE_RESIDUAL:
            self._certified = Inertia.SINGULAR
            return None
        return x.take(self._rank)

    def _judge(self, negative: int | None) -> Inertia:
        if negative is None or negative < self.m:
            return Inertia.SINGULAR
        return Inertia.CORRECT if negative == self.m else Inertia.INDEFINITE
