"""The options of the augmented Lagrangian method."""

from dataclasses import dataclass

from pyomo_procopt.methods.grg.options import GRGOptions
from pyomo_procopt.methods.options import real, whole


@dataclass(frozen=True)
class AugmentedLagrangianOptions(GRGOptions):
    penalty_init: float = real(10.0, "The first weight of the squared violation.", at_most=1e12)
    max_minor_iter: int = whole(40, "Most iterations on one linearisation of the rows.", least=1)
