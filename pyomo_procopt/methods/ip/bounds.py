"""Bounds are widened a little, so that a problem with no interior has one."""

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.methods.ip.iteration import Iteration
from pyomo_procopt.methods.ip.options import InteriorPointOptions
from pyomo_procopt.methods.iterate import Iterate, Point
from pyomo_procopt.nlp.standard import StandardForm

_NEAR = 1e4  # margins; a variable this close to a bound may end beyond it
_HARMLESS = 1e-3  # the share of constr_viol_tol that widening may cost


class WidenedBounds:
    """Within `with`, the bounds of `form` are wider, except where that turns out to do harm."""

    def __init__(self, form: StandardForm, options: InteriorPointOptions) -> None:
        self._form, self._allowed = form, _HARMLESS * options.constr_viol_tol
        self._late = 1e4 * options.tol
        self._true = form.x_lower, form.x_upper
        self._margins = [
            np.fmin(
                options.bound_relax_factor * np.maximum(1.0, np.abs(bound)),
                self._allowed * form.x_scale,
            )
            for bound in self._true
        ]

    def __enter__(self) -> "WidenedBounds":
        (lower, upper), (below, above) = self._true, self._margins
        self._form.x_lower, self._form.x_upper = lower - below, upper + above
        return self

    def __exit__(self, *exception: object) -> None:
        self._form.x_lower, self._form.x_upper = self._true

    def review(self, main: Iteration) -> None:
        """Before each iteration."""
        if main.search.met_undefined:  # sqrt(x), say, must not be tried below its bound
            main.search.met_undefined = False
            self._narrow(main, 0.0, self._near(main.iterate.x))
        elif main.iterate.errors.total() <= self._late:
            self._late = 0.0
            near = self._near(main.iterate.x)
            # What moving the result back inside would add to the violation of each row.
            form, slopes = self._form, np.abs(main.iterate.point.derivatives[1])
            harm = form.jacobian_pattern.times(slopes, near[0] + near[1], len(form.c_lower))
            worst = (harm / form.scaling.c).max(initial=0.0)
            if worst > self._allowed:
                self._narrow(main, self._allowed / worst, near)

    def _near(self, x: Floats) -> list[Floats]:
        """The margins of the bounds that variables, not slacks, are close to."""
        near = []
        for bound, margin in zip(self._true, self._margins, strict=True):
            near.append(np.where(np.abs(x - bound) < _NEAR * margin, margin, 0.0))
            near[-1][self._form.n_own :] = 0.0
        return near

    def _narrow(self, main: Iteration, kept_share: float, near: list[Floats]) -> None:
        """Variables move with their bounds, which keeps the iterate as central as it was."""
        form, (below, above) = self._form, ((1.0 - kept_share) * margin for margin in near)
        if not (below.any() or above.any()):
            return
        lower, upper = form.x_lower + below, form.x_upper - above
        share = (main.iterate.x - form.x_lower) / (form.x_upper - form.x_lower)
        both = (below > 0) & (above > 0)
        x = np.where(both, lower + share * (upper - lower), main.iterate.x + below - above)
        if not ((lower < x) & (x < upper)).all():
            return
        point = Point(form, x)
        if point.defined and point.differentiable:
            form.x_lower, form.x_upper = lower, upper
            self._margins = [self._margins[0] - below, self._margins[1] - above]
            main.iterate = Iterate(point, main.iterate.multipliers)
            main.search.restart()
