"""What all messages share."""

from collections.abc import Iterable
from itertools import islice

_MOST_COUNTED = 1000  # naming a component takes microseconds, and a model may have millions


def listed(names: Iterable[str], most: int = 8) -> str:
    """Join names for a message, cutting a long list short."""
    met = list(islice(names, _MOST_COUNTED))
    unique = list(dict.fromkeys(met))
    if len(unique) <= most:
        return ", ".join(unique)
    rest = "many" if len(met) == _MOST_COUNTED else len(unique) - most
    return f"{', '.join(unique[:most])} and {rest} more"
