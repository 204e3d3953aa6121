"""What all messages share."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import islice

_MOST_COUNTED = 1000  # naming a component takes microseconds, and a model may have millions
_FEWEST_MEMBERS = 2
_INDICES = re.compile(r"\[[^]]*]| \(.*")  # and any remark in brackets


def listed(names: Iterable[str], most: int = 8) -> str:
    """Join names for a message, cutting a long list short. Members of one indexed component then
    do not crowd out the others."""
    met = list(islice(names, _MOST_COUNTED))
    unique = list(dict.fromkeys(met))
    if len(unique) <= most:
        return ", ".join(unique)
    components = [_INDICES.sub("", name) for name in unique]
    each = max(_FEWEST_MEMBERS, most // len(set(components)))
    shown, counts = list[str](), Counter[str]()
    for name, component in zip(unique, components, strict=True):
        counts[component] += 1
        if counts[component] <= each and len(shown) < most:
            shown.append(name)
    rest = "many" if len(met) == _MOST_COUNTED else len(unique) - len(shown)
    return f"{', '.join(shown)} and {rest} more"
