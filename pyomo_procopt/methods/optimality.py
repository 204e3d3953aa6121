"""Whether an iterate is a solution. docs/failures.md states these tests for users."""

import math

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.methods.iterate import ROUNDING, Iterate
from pyomo_procopt.methods.monitor import Step
from pyomo_procopt.methods.options import CommonOptions
from pyomo_procopt.nlp.problem import violations
from pyomo_procopt.nlp.standard import StandardForm

#: A step cancels the noise of one evaluation, and meets that of the next.
NOISE_SPREAD = 3.0
#: How many tolerances of error are let pass before large multipliers or a scaling are questioned.
_SLACK = 100.0


class Optimality:
    def __init__(self, form: StandardForm, options: CommonOptions) -> None:
        self._form, self._options = form, options

    def is_optimal(self, iterate: Iterate, step: Step) -> bool:
        options = self._options
        tolerances = options.constr_viol_tol, options.dual_inf_tol, options.compl_inf_tol
        return (
            _holds_scaled(iterate, options.tol)
            and self._holds_unscaled(iterate, *tolerances)
            and self.scaling_is_fair(iterate, step, options.tol)
        )

    def is_acceptable(self, iterate: Iterate, step: Step, last_objective: float) -> bool:
        options, f = self._options, iterate.point.f
        change = min(abs(f - last_objective) / max(1.0, abs(f)), 1e20)
        return (
            _holds_scaled(iterate, options.acceptable_tol)
            and change <= options.acceptable_obj_change_tol
            and self.scaling_is_fair(iterate, step, _SLACK * options.acceptable_tol)
            and self._holds_unscaled(
                iterate,
                max(options.acceptable_constr_viol_tol, options.constr_viol_tol),
                options.acceptable_dual_inf_tol,
                options.acceptable_compl_inf_tol,
            )
        )

    def scaling_is_fair(self, iterate: Iterate, step: Step, tolerance: float) -> bool:
        """A steep start scales the objective down, which must not loosen the tolerance where it is
        flat. Unless x has stopped moving, judge by the scaling that this point would get."""
        errors, steepest = iterate.errors, np.abs(iterate.point.derivatives[0]).max()
        excess = min(
            1.0 / self._form.automatic_factor, self._options.nlp_scaling_max_gradient / steepest
        )
        settled = 0 < step.size <= 1e-8 * errors.largest_x
        return bool(settled or errors.dual * excess <= _SLACK * tolerance * errors.dual_scale)

    def _holds_unscaled(self, iterate: Iterate, primal: float, dual: float, product: float) -> bool:
        """The tests in the model's own units, at the very point that would be returned."""
        form, factor = self._form, self._form.scaling.objective
        own = slice(form.n_own)  # variables stay as the user scaled them
        if (
            np.abs(iterate.dual_residual[own]).max(initial=0.0) > dual * factor
            or iterate.errors.largest_product > product * factor
            or _gains_by_growing(iterate, product)
        ):
            return False
        problem = form.problem
        f, c = problem.values(form.within_bounds(iterate.x))
        worst = violations(c, problem.c_lower, problem.c_upper).max(initial=0.0)
        return math.isfinite(f) and worst <= primal + NOISE_SPREAD * self._options.noise_level


def _holds_scaled(iterate: Iterate, tolerance: float) -> bool:
    """Large multipliers loosen the tests, but only for the variables that they act on."""
    errors = iterate.errors
    if errors.total() > tolerance:
        return False
    if errors.largest_product > tolerance and not _is_complementary(iterate, tolerance):
        return False
    return errors.dual <= _SLACK * tolerance or bool(
        (np.abs(iterate.dual_residual) <= tolerance * (_SLACK + _forces(iterate))).all()
    )


def _is_complementary(iterate: Iterate, tolerance: float) -> bool:
    """Whether each bound has a small product of multiplier and distance, or is all but touched."""
    x, problem = iterate.x, iterate.point.problem
    for bound, z in (problem.x_lower, iterate.z_lower), (problem.x_upper, iterate.z_upper):
        gaps = np.where(np.isfinite(bound), np.abs(x - bound), 0.0) - ROUNDING * np.abs(x)
        if (gaps * np.abs(z) > tolerance * (1.0 + np.abs(z))).any():
            return False
    return True


def _gains_by_growing(iterate: Iterate, tolerance: float) -> bool:
    """A slope that is small only because x is huge, as for -log(x), marks no solution."""
    allowed = tolerance * max(1.0, abs(iterate.point.f))
    if iterate.errors.dual_effect <= allowed:
        return False
    beyond_rounding = np.abs(iterate.dual_residual) - 1e-6 * tolerance * _forces(iterate)
    return bool((beyond_rounding * np.abs(iterate.x) > allowed).any())


def _forces(iterate: Iterate) -> Floats:
    """The sizes of the terms that should cancel in each entry of the dual residual."""
    (gradient, jacobian), pattern = (
        iterate.point.derivatives,
        iterate.point.problem.jacobian_pattern,
    )
    forces = pattern.transposed().times(np.abs(jacobian), np.abs(iterate.y), len(gradient))
    return forces + np.abs(gradient) + iterate.z_lower + iterate.z_upper
