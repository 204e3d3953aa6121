"""Keep a good basis from one point to the next."""

import math

import numpy as np

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt.methods.basis.partition import Basis, Shape
from pyomo_procopt.methods.basis.selection import choose_basis, exchanged
from pyomo_procopt.methods.iterate import Point, one_norm
from pyomo_procopt.methods.monitor import Monitor
from pyomo_procopt.methods.rsqp.options import ReducedOptions
from pyomo_procopt.methods.rsqp.subspaces import Subspaces
from pyomo_procopt.nlp.standard import StandardForm

#: The largest relative change of a dependent variable with a decision, before they change places.
_LIMIT, _LIMIT_IF_GIVEN = 100.0, 1e6
_SMALL, _LIMIT_IF_SMALL = 50, 2.0  # with so few variables, there is no structure to lose
_MOST_ENTRIES = 50_000_000  # of Z


class SingularDecisions(Exception):
    """Without the given decisions, `rows` are dependent, and `columns` are not determined."""

    def __init__(self, rows: Ints, columns: Ints, decisions: Ints) -> None:
        self.rows, self.columns, self.decisions = rows, columns, decisions


class Partition:
    """`given` are the user's decisions, as columns of the form."""

    def __init__(
        self, form: StandardForm, options: ReducedOptions, monitor: Monitor, given: Ints
    ) -> None:
        m, n = len(form.c_lower), len(form.x_lower)
        self._shape = Shape(m, n, form.jacobian_pattern, options.block_structure)
        self._options, self._monitor, self._given = options, monitor, given
        self._checked = not len(given)
        self._check_size(n - m)
        # Slacks and defined variables follow from the others, so they had best be dependent.
        self._preference = np.where(np.arange(n) < form.n_own, 1.0, 1e2)
        self._preference[form.definitions.cols] = 1e6

    def chosen(self, point: Point) -> Subspaces:
        """Step A.4."""
        arguments = self._shape, point.derivatives[1], self._weights(point)
        basis = choose_basis(*arguments, self._given, self._check_size)
        if len(self._given) and len(basis.redundant):
            free = choose_basis(*arguments, check_size=self._check_size)
            if len(free.rows) > len(basis.rows):
                if not self._checked:
                    raise diagnosis(point, basis, self._given, self._given[:0])
                basis = self._without_given(free)
        self._checked = True
        return self._spaces(point, basis)

    def at(self, point: Point, basis: Basis) -> Subspaces | None:
        """None if the basis is singular there."""
        if not basis.factor(point.derivatives[1]):
            return None
        spaces = self._spaces(point, basis)
        return spaces if math.isfinite(one_norm(spaces.z.ravel())) else None

    def improved(self, spaces: Subspaces) -> Subspaces | None:
        """With other decisions, if the basis is ill-conditioned."""
        limit = _LIMIT if self._shape.n > _SMALL else _LIMIT_IF_SMALL
        limit = _LIMIT_IF_GIVEN if len(self._given) else limit
        decisions = exchanged(spaces.z, spaces.basis.decisions, self._weights(spaces.point), limit)
        if decisions is None:
            return None
        better = self.at(spaces.point, spaces.basis.with_decisions(decisions))
        if better is not None and not np.isin(self._given, decisions).all():
            self._without_given(better.basis)
        return better

    def _weights(self, point: Point) -> Floats:
        return self._preference * (1.0 + np.abs(point.x))

    def _spaces(self, point: Point, basis: Basis) -> Subspaces:
        return Subspaces(point, basis, self._options.basis == "orthogonal")

    def _without_given(self, basis: Basis) -> Basis:
        self._monitor.note("The basis of the given decisions became singular, and was changed.")
        self._given = self._given[:0]
        return basis

    def _check_size(self, decisions: int) -> None:
        allowed, remedy = self._options.max_decisions, "Use procopt_ip or procopt_sqp."
        refuse_dense(decisions, self._shape.n, allowed, "max_decisions=", remedy)


def refuse_dense(decisions: int, n: int, allowed: int, option: str, remedy: str) -> None:
    if decisions > allowed:
        limit = f"{option}{allowed}"
    elif decisions * n > _MOST_ENTRIES:
        limit = f"{_MOST_ENTRIES // n} for {n} variables"
    else:
        return
    raise ValueError(
        f"the model has {decisions} degrees of freedom, which is too many for a dense reduced "
        f"Hessian; the limit is {limit}. {remedy}"
    )


def diagnosis(point: Point, basis: Basis, given: Ints, fixed: Ints) -> SingularDecisions:
    """The supports of the left and the right null vectors of the Jacobian without `given`
    and `fixed`."""
    (m, n, pattern, _), jacobian = basis.shape, point.derivatives[1]
    rng, y = np.random.default_rng(0), np.zeros(m)
    y[basis.redundant] = rng.uniform(1.0, 2.0, len(basis.redundant))
    y += basis.multipliers(pattern.transposed().times(jacobian, y, n))
    effects = np.abs(y) * pattern.row_maxima(jacobian, m)
    forces = np.abs(pattern.transposed().times(jacobian, y, n))[given]
    spare = ~np.isin(basis.decisions, np.append(given, fixed))
    moves = np.abs(basis.null_space()[:, spare]).sum(axis=1)
    supports = (np.flatnonzero(one > 1e-9 * one.max()) for one in (effects, moves, forces))
    rows, columns, concerned = supports
    return SingularDecisions(rows, columns, given[concerned])
