"""BFGS sees no negative curvature, so a solution is checked for it by differences."""

import numpy as np

from pyomo_procopt.methods.rsqp.iteration import Iteration
from pyomo_procopt.methods.rsqp.subspaces import relative_size

_MOST_DECISIONS = 30  # each costs an evaluation of the derivatives
_STEP, _CLEARLY_NEGATIVE = 1e-6, 1e-3


def is_saddle(main: Iteration) -> bool:
    """Whether Z' W Z is indefinite along the directions that keep the active bounds."""
    spaces, x, y = main.spaces, main.iterate.x, main.iterate.y
    form, z = spaces.form, spaces.z
    if not 0 < z.shape[1] <= _MOST_DECISIONS or form.opaque_blocks:
        return False
    held = z[main.forces[: len(x)] != 0]
    if len(spaces.basis.redundant):
        held = np.vstack((held, spaces.redundant[1]))
    free = np.eye(z.shape[1])
    if len(held):
        _, sizes, directions = np.linalg.svd(np.vstack((held, 0.0 * free)), full_matrices=False)
        free = directions[sizes <= 1e-10 * sizes[0]]
    if not len(free):
        return False
    moves = free @ z.T
    lengths = np.array([_STEP / relative_size(move, x) for move in moves])[:, None]
    changes = [spaces.gradient_change(move, y) for move in lengths * moves]
    hessian = (changes / lengths) @ free.T
    if not np.isfinite(hessian).all():
        return False
    curvatures = np.linalg.eigvalsh(hessian + hessian.T)
    return bool(curvatures[0] < -_CLEARLY_NEGATIVE * max(curvatures[-1], 1.0))
