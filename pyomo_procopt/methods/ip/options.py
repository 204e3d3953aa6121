"""The options of the interior-point method."""

from dataclasses import dataclass

from pyomo_procopt.methods.options import CommonOptions, choice, real, switch, whole


@dataclass(frozen=True)
class InteriorPointOptions(CommonOptions):
    mu_strategy: str = choice(
        "auto",
        ("monotone", "adaptive"),
        "monotone lowers the barrier parameter in stages, and adaptive chooses it at each step. "
        "auto is monotone, but adaptive while steps stay short, and after a failure.",
    )
    mu_init: float = real(0.1, "The first barrier parameter of the monotone strategy.")
    mu_min: float = real(1e-11, "The smallest barrier parameter of the adaptive strategy.")
    mu_max: float = real(1e5, "The largest barrier parameter of the adaptive strategy.")
    mu_linear_decrease_factor: float = real(
        0.2, "A monotone update multiplies the barrier parameter by at most this.", at_most=0.999
    )
    mu_superlinear_decrease_power: float = real(
        1.5, "Or it raises the parameter to this power, if that is less.", above=1.0, at_most=2.0
    )
    barrier_tol_factor: float = real(
        10.0, "A barrier problem is solved when its error is this multiple of its parameter."
    )
    bound_push: float = real(1e-2, "The start is moved this far, relatively, inside its bounds.")
    bound_frac: float = real(1e-2, "But by at most this share of the range.", at_most=0.5)
    slack_bound_push: float = real(1e-2, "Like bound_push, for the slacks of inequalities.")
    slack_bound_frac: float = real(1e-2, "Like bound_frac, for the slacks.", at_most=0.5)
    bound_relax_factor: float = real(
        1e-8,
        "Bounds are widened by this, relatively, during the solve; the result is within them.",
        zero=True,
    )
    bound_mult_init_val: float = real(1.0, "The first multiplier of every bound.")
    constr_mult_init_max: float = real(
        1e3, "Least-squares multipliers are used at the start unless they exceed this.", zero=True
    )
    warm_start_bound_push: float = real(1e-3, "Like bound_push, in a warm start.")
    warm_start_bound_frac: float = real(1e-3, "Like bound_frac, in a warm start.", at_most=0.5)
    warm_start_slack_bound_push: float = real(1e-3, "Like slack_bound_push, in a warm start.")
    warm_start_slack_bound_frac: float = real(
        1e-3, "Like slack_bound_frac, in a warm start.", at_most=0.5
    )
    warm_start_mult_bound_push: float = real(1e-3, "The least bound multiplier of a warm start.")
    max_soc: int = whole(4, "Most second-order corrections of one step.")
    watchdog_shortened_iter_trigger: int = whole(
        10, "After this many shortened steps in a row, try a few full ones; 0: never."
    )
    required_infeasibility_reduction: float = real(
        0.9, "Restoration must bring the violation down to this share.", at_most=0.999, zero=True
    )
    hessian_approximation: str = choice(
        "exact",
        ("limited-memory",),
        "Exact second derivatives, or L-BFGS, which is also used where they are missing.",
    )
    limited_memory_max_history: int = whole(6, "The number of steps that L-BFGS remembers.")
    max_step: float = real(
        1e20, "No scaled variable x moves by more than this times 1 + abs(x) at once."
    )
    square_newton: bool = switch(
        True, "Try damped Newton steps first on as many equations as variables."
    )
