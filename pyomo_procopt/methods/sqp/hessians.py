"""The sequence of ever more convex Hessians that one iteration may try (Janka 2015, 7.1)."""

from collections.abc import Iterator

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt._timing import timed
from pyomo_procopt.linalg.sparse import Pattern
from pyomo_procopt.methods.iterate import Iterate, one_norm
from pyomo_procopt.methods.sqp.blocks import find_blocks
from pyomo_procopt.methods.sqp.options import SQPOptions
from pyomo_procopt.methods.sqp.secants import SecantSplitter
from pyomo_procopt.methods.sqp.updates import PartitionedMatrix
from pyomo_procopt.nlp.problem import Problem

_FIRST_SHIFT, _SMALLEST_SHIFT, _LARGEST_SHIFT = 1e-4, 1e-20, 1e60
_LINEAR_SHARE = 1e-4  # of the shift, for variables that cannot be the cause of negative curvature
_SMALLEST_MU = 1e-5


class Approximation:
    """The quasi-Newton part of the Hessian: SR1 blocks if they are wanted, and BFGS blocks.

    With `opaque_only`, it covers just the functions whose second derivatives are missing.
    """

    def __init__(self, problem: Problem, options: SQPOptions, opaque_only: bool) -> None:
        n, m = len(problem.x_lower), len(problem.c_lower)
        structure = Pattern.empty() if opaque_only else problem.hessian_pattern
        self.blocks = blocks = find_blocks(n, structure, problem.opaque_blocks)
        self.pattern = blocks.triangles[0]
        #: 1 for the rows, and last for the objective, in whose curvature the blocks have a part.
        self.share = np.full(m + 1, float(not opaque_only))
        for rows in problem.opaque_rows:
            self.share[rows] = 1.0
        objective = np.full(n, m), np.arange(n)
        self._splitter = SecantSplitter(blocks, Pattern.joined(problem.jacobian_pattern, objective))
        history = (
            options.limited_memory_max_history if options.hessian_memory == "limited" else None
        )
        self.matrices = [
            PartitionedMatrix(blocks, sr1=sr1, sizing=options.hessian_sizing, history=history)
            for sr1 in ((False,) if options.hessian == "bfgs" else (True, False))
        ]

    def reset(self) -> None:
        self._splitter.reset()
        for matrix in self.matrices:
            matrix.reset()

    @timed("hessian")
    def update(self, old: Iterate, new: Iterate, explained: Floats | float) -> None:
        """`explained` is the change of the Lagrangian's gradient that exact entries account for."""
        before, after = old.point.derivatives, new.point.derivatives
        weights = (self.share[:-1] * new.y)[new.point.problem.jacobian_pattern.rows]
        changes = np.concatenate(
            (weights * (after[1] - before[1]), self.share[-1] * (after[0] - before[0]))
        )
        step = (new.x - old.x)[self.blocks.members]
        change = self._splitter.split(changes, explained)
        for matrix in self.matrices:
            matrix.record(step, change)


class Hessians:
    """Exact entries, approximated blocks and a diagonal, on one pattern.

    The sequence starts with the best estimate, which may be indefinite. Then SR1 blocks give way to
    BFGS blocks, by a growing share `mu`, and at last a growing `shift` is added to the diagonal.
    """

    def __init__(self, problem: Problem, options: SQPOptions) -> None:
        n, self._tol = len(problem.x_lower), options.tol
        wants_exact = options.hessian in ("auto", "exact")
        self.is_exact = wants_exact and not problem.opaque_blocks
        self._exact = problem.hessian_pattern if wants_exact else Pattern.empty()
        self._approximation = (
            None if self.is_exact else Approximation(problem, options, wants_exact)
        )
        self._matrices = self._approximation.matrices if self._approximation else []
        blocks = self._approximation.pattern if self._approximation else Pattern.empty()
        self.pattern = Pattern.joined(self._exact, blocks, (np.arange(n), np.arange(n)))

        #: 0 for the variables that follow from the others, and 1 for the rest.
        self.independent = np.ones(n)
        self.independent[problem.definitions.cols] = 0.0
        self.curved = np.zeros(n, bool)
        for variables in (*self._exact, *blocks):
            self.curved[variables] = True
        self._shifted = self.independent * np.where(self.curved, 1.0, _LINEAR_SHARE)
        self._objective_scale = 1.0
        self.reset()

    def reset(self) -> None:
        self.mu = self.shift = self._last_shift = 0.0
        self._last_mu = 0.25
        if self._approximation:
            self._approximation.reset()

    def rescale(self, objective_scale: float) -> None:
        """Follow a change in the scale of the objective."""
        if objective_scale != self._objective_scale:
            for matrix in self._matrices:
                matrix.rescale(objective_scale / self._objective_scale)
        self._objective_scale = objective_scale

    def update(self, old: Iterate, new: Iterate) -> None:
        """Exact entries account for their part of the secant equation by the trapezoidal rule."""
        approximation = self._approximation
        if approximation is None or not len(approximation.blocks):
            return
        explained: Floats | float = 0.0
        if len(self._exact.rows):
            weight, y = approximation.share[-1], approximation.share[:-1] * new.y
            mean = 0.5 * (self.exact_entries(old, weight, y) + self.exact_entries(new, weight, y))
            explained = self._exact.symmetric_times(mean, new.x - old.x)
        approximation.update(old, new, explained)

    def sequence(self, iterate: Iterate, diagonal: Floats) -> Iterator[Floats]:
        """Values on `pattern`, with `diagonal` added. `mu` and `shift` describe the latest."""
        self._last_shift, self._last_mu = self.shift or self._last_shift, self.mu or self._last_mu
        self.mu = self.shift = 0.0
        exact = self.exact_entries(iterate, 1.0, iterate.y)
        for blocks in self._mixtures():
            entries = np.concatenate((exact, blocks, diagonal))
            yield entries
        yield from self._shifts(iterate, entries)

    def identity_sequence(self, iterate: Iterate) -> Iterator[Floats]:
        """The same, starting from the identity in place of any curvature of the problem's."""
        entries = np.zeros(len(self.pattern.rows))
        entries[-len(iterate.x) :] = self.independent
        yield entries
        yield from self._shifts(iterate, entries)

    def exact_entries(self, iterate: Iterate, objective_weight: float, y: Floats) -> Floats:
        if not len(self._exact.rows):
            return np.empty(0)
        entries = iterate.point.problem.hessian(iterate.x, objective_weight, y)
        if not one_norm(entries) < np.inf:  # as for x**1.5 at 0; the line search covers the error
            entries[~np.isfinite(entries)] = 0.0
        return entries

    def _mixtures(self) -> Iterator[Floats]:
        """A small share of BFGS is often enough, and spoils less of what SR1 has learnt."""
        desired = self._matrices[0].values() if self._matrices else np.empty(0)
        yield desired
        if len(self._matrices) > 1:
            difference = self._matrices[1].values() - desired
            while self.mu < 1.0 and difference.any():
                self.mu = min(1.0, 4.0 * self.mu or max(_SMALLEST_MU, self._last_mu / 16))
                yield desired + self.mu * difference

    def _shifts(self, iterate: Iterate, entries: Floats) -> Iterator[Floats]:
        """Algorithm IC of Waechter and Biegler (2006), relative to the size of each variable.

        Once the point is stationary the shift rises, lest steps in flat directions keep
        disturbing the rows.
        """
        last, errors, n = self._last_shift, iterate.errors, len(iterate.x)
        metric = self._shifted / np.maximum(1.0, np.abs(iterate.x)) ** 2
        shift = 3.0 * last if errors.dual <= self._tol * errors.dual_scale else last / 3.0
        enough = np.abs(entries).max() / metric[self.curved & (metric > 0.0)].min(initial=1.0)
        shift = max(_SMALLEST_SHIFT, min(shift, enough or shift)) if last else _FIRST_SHIFT
        while shift <= _LARGEST_SHIFT:
            self.shift = shift
            yield np.concatenate((entries[:-n], entries[-n:] + shift * metric))
            shift *= 8.0 if shift < 1e5 * last else 100.0
