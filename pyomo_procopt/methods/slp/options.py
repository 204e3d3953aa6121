"""The options of successive linear programming."""

from dataclasses import dataclass

from pyomo_procopt.methods.options import CommonOptions, real, whole


@dataclass(frozen=True)
class SLPOptions(CommonOptions):
    """Convergence is linear, so no last step overshoots the tolerances: two are stricter here."""

    compl_inf_tol: float = real(1e-6, "Largest unscaled complementarity at a solution.")
    acceptable_iter: int = whole(100, "Stop after this many acceptable points in a row; 0: never.")
    move_limit: float = real(
        0.3, "How far the first step may move a variable, relative to the larger of 1 and its size."
    )
