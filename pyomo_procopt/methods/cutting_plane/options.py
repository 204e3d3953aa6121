"""The options of the cutting-plane method."""

from dataclasses import dataclass

from pyomo_procopt.methods.slp.options import SLPOptions


@dataclass(frozen=True)
class CuttingPlaneOptions(SLPOptions):
    """Those of SLP: it too converges linearly, by linear programs within a box."""
