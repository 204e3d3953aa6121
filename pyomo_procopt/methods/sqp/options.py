"""The options of the SQP method."""

from dataclasses import dataclass

from pyomo_procopt.methods.options import CommonOptions, choice, real, whole

SIZINGS = ("selective", "none", "shanno-phua", "oren-luenberger", "geometric-mean")


@dataclass(frozen=True)
class SQPOptions(CommonOptions):
    hessian: str = choice(
        "auto",
        ("exact", "sr1", "bfgs"),
        "Exact second derivatives, block SR1 that falls back on block BFGS, or block BFGS. "
        "auto is exact where the model has second derivatives, and SR1 elsewhere.",
    )
    hessian_memory: str = choice(
        "limited", ("full",), "Build SR1 and BFGS blocks from the last few steps, or from all."
    )
    limited_memory_max_history: int = whole(20, "The number of steps in a limited memory.")
    hessian_sizing: str = choice(
        SIZINGS[0],
        SIZINGS[1:],
        "The multiple of the identity that a block starts from. selective starts like "
        "oren-luenberger, and shrinks a BFGS block whenever it overestimates the curvature.",
    )
    max_step: float = real(
        1e20, "No scaled variable x moves by more than this times 1 + abs(x) at once."
    )
    max_soc: int = whole(25, "Most second-order corrections of one step.")
