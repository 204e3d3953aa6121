"""A point's values and gradients, in the form that cuts are made from."""

from typing import Any

import numpy as np
from scipy.sparse import csr_matrix, vstack
from scipy.sparse.linalg import spsolve

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt.methods.classical import clipped
from pyomo_procopt.methods.iterate import Point
from pyomo_procopt.nlp.standard import StandardForm


class Functions:
    """The problem as: minimise g[0](x) subject to g[k](x) <= 0 for all other k.

    Each finite side of a row is one g. x has neither slacks nor defined variables.
    """

    def __init__(self, form: StandardForm) -> None:
        self.form, m = form, len(form.c_lower)
        self.columns = np.delete(np.arange(form.n_own), form.definitions.cols)
        lower, upper = np.zeros((2, m))
        lower[form.slack_rows] = form.x_lower[form.n_own :]
        upper[form.slack_rows] = form.x_upper[form.n_own :]
        lower[form.definitions.rows], upper[form.definitions.rows] = -np.inf, np.inf
        above, below = np.isfinite(upper).nonzero()[0], np.isfinite(lower).nonzero()[0]
        #: The row and the sign of each g; the objective is row -1.
        self.rows: Ints = np.concatenate(([-1], above, below))
        self.signs = np.concatenate((np.ones(1 + len(above)), -np.ones(len(below))))
        self.sides = np.concatenate(([0.0], upper[above], lower[below]))


class Tangents:
    """All g at one point. `slopes` is a sparse matrix, and exists only if the point is `usable`."""

    def __init__(self, functions: Functions, x: Floats) -> None:
        form, whole = functions.form, np.zeros(len(functions.form.x_lower))
        self.x = whole[functions.columns] = x
        self.point = point = Point(form, clipped(form, form.with_slacks(whole)))
        bodies = np.append(point.c, point.f)
        bodies[form.slack_rows] += point.x[form.n_own :]
        self.values = functions.signs * (bodies[functions.rows] - functions.sides)
        self.violation = float(np.maximum(self.values[1:], 0.0).sum())
        self.usable = point.defined and point.differentiable
        if self.usable:
            self.slopes = _total_slopes(point, functions.columns)[functions.rows]
            self.slopes.data *= np.repeat(functions.signs, np.diff(self.slopes.indptr))
            #: About how large the terms are that make up each value.
            self.sizes = abs(self.slopes) @ np.abs(x) + np.abs(bodies[functions.rows])


def _total_slopes(point: Point, columns: Ints) -> Any:
    """The gradients of the rows and then the objective, by the chain rule through definitions."""
    (gradient, jacobian), problem = point.derivatives, point.problem
    rows = csr_matrix((jacobian, problem.jacobian_pattern), shape=(len(point.c), len(point.x)))
    partial = vstack((rows, csr_matrix(gradient)), format="csr")
    defining, defined = problem.definitions
    if not len(defined):
        return partial[:, columns]
    inner = spsolve(rows[defining][:, defined].tocsc(), rows[defining][:, columns].tocsc())
    return partial[:, columns] - partial[:, defined] @ csr_matrix(inner.reshape(len(defined), -1))
