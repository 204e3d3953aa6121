"""The ways to choose the barrier parameter."""

import math
from typing import Protocol

from pyomo_procopt._arrays import Floats
from pyomo_procopt.linalg.sparse import dot
from pyomo_procopt.methods.filter import Filter, Pair
from pyomo_procopt.methods.ip.newton_system import Direction, NewtonSystem
from pyomo_procopt.methods.ip.options import InteriorPointOptions
from pyomo_procopt.methods.iterate import Iterate
from pyomo_procopt.methods.monitor import Step

_GOLDEN = (3 - math.sqrt(5)) / 2
_JAMMED_STEP, _JAMMED_RUN, _FREE_RUN = 0.1, 5, 3


class Barrier(Protocol):
    mu: float

    def update(self, iterate: Iterate, last: Step) -> None:
        """Before the Newton system is formed. `last` is the step that led here."""

    def direction(self, iterate: Iterate, system: NewtonSystem) -> Direction:
        """The search direction, for a `mu` that this may choose."""


def fraction_to_boundary(mu: float) -> float:
    """Eq. 3.25."""
    return max(0.99, 1.0 - mu)


class Monotone:
    """Fiacco and McCormick's: solve each barrier problem roughly, then lower mu (3.17, 3.18)."""

    def __init__(self, options: InteriorPointOptions, mu: float, least: float) -> None:
        self._options, self.mu, self.least = options, mu, least

    def update(self, iterate: Iterate, last: Step) -> None:
        options, errors = self._options, iterate.errors
        stalled = last.kind == "t"  # lost in rounding: this barrier problem is as solved as it gets
        while self.mu > self.least and (
            stalled or errors.total(self.mu) <= options.barrier_tol_factor * self.mu
        ):
            linear = options.mu_linear_decrease_factor * self.mu
            self.mu = max(self.least, min(linear, self.mu**options.mu_superlinear_decrease_power))
            stalled = False

    def direction(self, iterate: Iterate, system: NewtonSystem) -> Direction:
        return system.direction(system.solve(self.mu), self.mu, fraction_to_boundary(self.mu))


class Adaptive:
    """Algorithm 3.2: mu is free while the iterates make progress in a filter of objective and
    infeasibility, and follows the monotone rule until they do so again."""

    def __init__(self, options: InteriorPointOptions, mu: float, least: float) -> None:
        self._options, self.mu, self._least = options, mu, least
        self._progress = Filter()
        self._monotone: Monotone | None = None
        self._largest = math.inf

    def update(self, iterate: Iterate, last: Step) -> None:
        errors, point = iterate.errors, iterate.point
        if self._largest == math.inf:
            self._largest = max(self._least, min(self._options.mu_max, 1e3 * errors.mean_product))
        margin = 1e-5 * min(1.0, errors.total())
        if last.kind != "t" and self._progress.accepts(
            Pair(point.infeasibility + margin, point.f + margin)
        ):
            self._progress.add(Pair(point.infeasibility, point.f))
            self._monotone = None
        elif self._monotone is None:
            self.mu = min(max(0.8 * errors.mean_product, self._least), self._largest)
            self._monotone = Monotone(self._options, self.mu, self._least)
        else:
            self._monotone.update(iterate, last)
            self.mu = self._monotone.mu

    def direction(self, iterate: Iterate, system: NewtonSystem) -> Direction:
        if self._monotone is not None:
            return self._monotone.direction(iterate, system)
        affine, centring = system.solve(0.0), system.centring()
        self.mu = self._best_mu(iterate, system, affine, centring)
        tau = fraction_to_boundary(iterate.errors.total())
        return system.direction(affine + self.mu * centring, self.mu, min(tau, 1.0 - 1e-8))

    def _best_mu(
        self, iterate: Iterate, system: NewtonSystem, affine: Floats, centring: Floats
    ) -> float:
        """Minimise the quality function of Nocedal, Waechter and Waltz (2009), which predicts the
        error after the step, by golden sections of log(mu)."""
        residual, c, mean = iterate.dual_residual, iterate.point.c, iterate.errors.mean_product
        dual, primal = dot(residual, residual) / len(residual), dot(c, c) / max(1, len(c))

        def quality(log_mu: float) -> float:
            mu = math.exp(log_mu)
            d = system.direction(affine + mu * centring, mu, 0.99)
            left = (1 - d.longest_dual) ** 2 * dual + (1 - d.longest_primal) ** 2 * primal
            return left + system.complementarity_after(d)

        def clipped(factor: float) -> float:
            return math.log(min(max(factor * mean, self._least), self._largest))

        falling = quality(clipped(0.99)) <= quality(clipped(1.0))
        low, high = (clipped(1e-6), clipped(1.0)) if falling else (clipped(1.0), clipped(100.0))
        inner = low + _GOLDEN * (high - low)
        best = quality(inner)
        for _ in range(8 if high > low else 0):
            probe = low + high - inner
            if (value := quality(probe)) < best:
                inner, probe, best = probe, inner, value
            low, high = (low, probe) if probe > inner else (probe, high)
        return math.exp(inner)


class Switching:
    """Monotone, which needs one solve a step; but adaptive while the iterates are jammed against
    their bounds, from where only a larger mu frees them."""

    def __init__(self, options: InteriorPointOptions, mu: float, least: float) -> None:
        self._options, self.mu, self._least = options, mu, least
        self._rule: Barrier = Monotone(options, mu, least)
        self._run, self.switched = 0, False

    def update(self, iterate: Iterate, last: Step) -> None:
        if isinstance(self._rule, Monotone):
            self._run = self._run + 1 if 0 < last.alpha_primal < _JAMMED_STEP else 0
            if self._run >= _JAMMED_RUN:
                self._rule, self._run = Adaptive(self._options, self.mu, self._least), 0
                self.switched = True
        else:
            self._run = self._run + 1 if last.alpha_primal == 1.0 else 0
            if self._run >= _FREE_RUN:
                self._rule, self._run = Monotone(self._options, self.mu, self._least), 0
        self._rule.update(iterate, last)
        self.mu = self._rule.mu

    def direction(self, iterate: Iterate, system: NewtonSystem) -> Direction:
        direction = self._rule.direction(iterate, system)
        self.mu = self._rule.mu
        return direction
