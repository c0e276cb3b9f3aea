"""How far states and inputs may go from the operating point, one coordinate at a time."""

import numpy as np
from numpy.typing import NDArray

from safemesh.filters.inputs import input_set
from safemesh.model import AgentModel, Array, Limits
from safemesh.network.network import Network


def state_indices(network: Network, agent: str) -> NDArray[np.intp]:
    """Where the agent's own state, and then its neighbours', lies in the flat state."""
    places = [network.state_slices[name] for name in network.agents[agent].blocks]
    return np.concatenate([np.arange(place.start, place.stop) for place in places])


def state_room(network: Network) -> Array:
    """How far down each state alone can go within the limits, and how far up, as two rows."""
    reach = np.full((2, len(network.operating_state)), np.inf)
    for name, model in network.agents.items():
        indices = state_indices(network, name)
        reach[:, indices] = np.minimum(reach[:, indices], _along_axes(model.state_limits))
    return reach


def state_reach(network: Network) -> Array:
    """How far each state alone can go within the limits, on its longer limited side, or inf."""
    reach = state_room(network)
    longer = np.where(np.isfinite(reach), reach, 0.0).max(axis=0)
    return np.where(longer > 0, longer, np.inf)


def input_bounds(model: AgentModel) -> Array:
    """The lowest and highest value of each input, as two rows. Infinite where there is no limit."""
    limits = input_set(model)
    if limits.is_box:
        return np.array([limits.lower, limits.upper])
    down, up = _bounding_box(model.input_limits)
    ends = np.array([limits.centre - down, limits.centre + up])
    return np.asarray(ends.clip(limits.lower, limits.upper))


def input_range(model: AgentModel) -> Array:
    """`input_bounds`, made finite for learners.

    A side with no limit ends one unit from the operating input, or as far as the other side if that
    is further.
    """
    bounds, rest = input_bounds(model), model.operating_input
    is_limited = np.isfinite(bounds)
    width = np.where(is_limited, np.abs(bounds - rest), 1.0).max(axis=0)
    return np.where(is_limited, bounds, [rest - width, rest + width])


def _along_axes(limits: Limits) -> Array:
    """The distance to the nearest limit down each axis, and up it."""
    rates = limits.H / limits.h[:, None]
    steepest = np.abs([rates.min(axis=0, initial=0.0), rates.max(axis=0, initial=0.0)])
    with np.errstate(divide="ignore"):
        return np.asarray(1 / steepest)


def _bounding_box(limits: Limits) -> Array:
    """How far down each axis the polytope goes, and how far up."""
    from scipy.optimize import linprog  # only now: it is slow to load

    axes = np.eye(limits.H.shape[1])
    results = [
        linprog(cost, limits.H, limits.h, bounds=(None, None)) for cost in np.vstack([axes, -axes])
    ]
    return np.reshape([-result.fun if result.success else np.inf for result in results], (2, -1))
