"""The error for a dynamic model or option that cannot be accepted."""

from pyomo.dae import DAE_Error


class DaeError(DAE_Error, ValueError):
    """Names the component, the cause and the remedy. Handlers for pyomo.dae's errors catch it."""
