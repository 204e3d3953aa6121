"""The derivatives of a simulation in parameters and initial values."""

import logging
from typing import Any

import numpy as np
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_procopt._arrays import Floats
from pyomo_procopt.dynamic.errors import DaeError
from pyomo_procopt.dynamic.simulate_flow import IntegrationError
from pyomo_procopt.dynamic.timeline import Timeline, as_list
from pyomo_procopt.integrate.integrator import Integrator
from pyomo_procopt.integrate.sensitivity import Seeds

logger = logging.getLogger(__name__)

_MOST_HALVINGS = 10
_USEFUL = 1e-3  # relative error at which slowly converging derivatives are still returned


def scalars(given: Any, timeline: Timeline) -> list[Any]:
    """The members of the listed components."""
    found: dict[int, Any] = {}
    for one in as_list(given):
        if isinstance(one, IndexedComponent_slice):
            members = list(one)
        else:
            members = list(one.values()) if hasattr(one, "ctype") and one.is_indexed() else [one]
        for member in members:
            if not (
                hasattr(member, "is_parameter_type")
                and (member.is_variable_type() or member.is_parameter_type())
                and not member.is_constant()
                and member.model() is timeline.model.model()
            ):
                raise DaeError(
                    f"sensitivities: {getattr(one, 'name', repr(one))} is not a Var or a mutable "
                    "Param of this model; declare it with mutable=True"
                )
            found[id(member)] = member
    return list(found.values())


def converged_slopes(integrator: Integrator, states: Floats, inputs: Floats, rtol: float) -> Floats:
    """The derivatives of `ends`, given those of the initial states and of the inputs.

    Steps that suit the solution may be too long for its derivatives, as at an equilibrium. So
    they are halved until the derivatives agree within `rtol` of their largest size.
    """
    chain = np.vstack((states, inputs))
    moving = chain.any(axis=1)
    if not moving.any():
        return np.zeros((*integrator.ends.shape, chain.shape[1]))
    direction, count = np.where(moving, moving.cumsum() - 1, -1), len(integrator.ends)
    seeds = Seeds(
        direction[None, : len(states)].copy(),
        np.tile(direction[len(states) :], (count, 1)),
        np.full(count, moving.sum()),
    )
    slopes = integrator.jacobian(seeds) @ chain[moving]
    error = np.inf
    for _ in range(_MOST_HALVINGS):
        before, coarse = integrator.n_steps, slopes[:, : len(states)]
        integrator.halve_steps()
        integrator.run()
        slopes = integrator.jacobian(seeds) @ chain[moving]
        if not np.isfinite(slopes).all():
            break
        if integrator.n_steps < 2 * before:
            continue
        fine = slopes[:, : len(states)]
        size = np.abs(np.concatenate((fine, states[None]))).max(axis=0)
        size = np.maximum(size, 1e-4 * size.max(axis=0, initial=0.0) + 1e-300)
        last, error = error, (np.abs(fine - coarse) / size).max(initial=0.0)
        if error <= max(rtol, 1e-11):
            return slopes
        if last / 16 < error < _USEFUL:
            logger.warning(
                "the sensitivities are accurate to about %.0e only, as where the solution passes "
                "a kink; lower rtol for more",
                max(error, last),
            )
            return slopes
    raise IntegrationError(
        "the sensitivities do not converge as the steps are halved; look for a kink or an infinite "
        "slope along the solution, as of a square root at 0, or raise rtol"
    )
