"""The options of the generalised reduced gradient method."""

from dataclasses import dataclass

from pyomo_procopt.methods.options import CommonOptions, choice, real


@dataclass(frozen=True)
class GRGOptions(CommonOptions):
    compl_inf_tol: float = real(1e-6, "Largest unscaled complementarity at a solution.")
    hessian_approximation: str = choice(
        "exact",
        ("limited-memory",),
        "The reduced Hessian comes from exact second derivatives, or from L-BFGS, which is also "
        "used where they are missing.",
    )
