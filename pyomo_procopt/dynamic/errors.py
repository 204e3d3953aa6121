"""The error for a dynamic model or option that cannot be accepted."""

from collections.abc import Iterable

from pyomo.dae import DAE_Error


class DaeError(DAE_Error, ValueError):
    """Names the component, the cause and the remedy. Handlers for pyomo.dae's errors catch it."""


def listed(names: Iterable[str], most: int = 8) -> str:
    """Join names for a message, cutting a long list short."""
    unique = list(dict.fromkeys(names))
    rest = f" and {len(unique) - most} more" if len(unique) > most else ""
    return ", ".join(unique[:most]) + rest
