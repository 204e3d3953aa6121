"""What earlier experiments tell about the parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt._wording import listed
from pyomo_procopt.design.errors import DesignError


def prior_information(given: Any, names: Sequence[str], scales: Floats) -> Floats:
    """In absolute terms. A plain matrix is taken to be in parameters divided by `scales`.

    An estimate or an earlier design is matched by name. Its further parameters stay uncertain.
    """
    size = len(names)
    if given is None:
        return np.zeros((size, size))
    if hasattr(given, "information") and hasattr(given, "names"):
        return _matched(given.information(relative=False), list(given.names), names)
    if isinstance(given, list | tuple) and all(np.ndim(_plain(one)) == 2 for one in given):
        return sum((prior_information(one, names, scales) for one in given), np.zeros((size, size)))
    try:
        matrix = np.atleast_2d(np.array(given, float))
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.shape != (size, size) or not _is_information(matrix):
        raise DesignError(
            f"prior must be an estimate, an earlier m.oed, a symmetric positive semidefinite "
            f"{size} by {size} information matrix for {listed(names)}, or a list of those"
        )
    return (matrix + matrix.T) / 2 / scales / scales[:, None]


def _plain(one: Any) -> Any:
    return [[0.0]] if hasattr(one, "information") else one


def _is_information(matrix: Floats) -> bool:
    if not np.isfinite(matrix).all() or (matrix.diagonal() < 0).any():
        return False
    size = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    unit = matrix / size / size[:, None]
    return bool(np.allclose(unit, unit.T, atol=1e-6) and np.linalg.eigvalsh(unit)[0] > -1e-8)


def _matched(matrix: Floats, known: list[str], names: Sequence[str]) -> Floats:
    shared = [k for k, name in enumerate(known) if name in names]
    if not shared:
        raise DesignError(
            f"prior is about {listed(known)}, and none of those is among the parameters "
            f"{listed(names)}; name them alike, or give an information matrix"
        )
    size = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    unit, rest = matrix / size / size[:, None], np.setdiff1d(range(len(known)), shared)
    cross = unit[shared][:, rest]
    kept = unit[shared][:, shared] - cross @ np.linalg.pinv(unit[rest][:, rest]) @ cross.T
    places, found = [names.index(known[k]) for k in shared], np.zeros((len(names), len(names)))
    found[np.ix_(places, places)] = kept * size[shared] * size[shared, None]
    return found
