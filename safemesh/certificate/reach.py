"""One figure by which to compare safe sets of any kind."""

import numpy as np

from safemesh.certificate.certificate import Certificate
from safemesh.certificate.extents import bounds
from safemesh.model import AgentModel, Array
from safemesh.network.network import Network

_DIRECTIONS = 200


def reach(certificate: Certificate) -> float | None:
    """How far the set goes from the operating point toward the limits, as a fraction of the way.

    It is the median over directions drawn evenly from the limits' box, with states that have no
    limit at rest. It is None if no state has one.
    """
    directions = states_on_the_limits(certificate.network, _DIRECTIONS)
    if not len(directions):
        return None
    return float(np.median(np.minimum(certificate.geometry.how_far(directions), 1)))


def states_on_the_limits(network: Network, count: int) -> Array:
    """Deviations in rows. A direction that meets no limit is left out."""
    low, high = np.nan_to_num(np.hstack([*map(_box, network.agents.values())]), posinf=0, neginf=0)
    states, use = np.random.default_rng(0).uniform(low, high, (count, len(low))), np.zeros(count)
    for model in network.agents.values():
        x_N = np.hstack([states[:, network.state_slices[name]] for name in model.blocks])
        limits = model.state_limits
        use = np.maximum(use, (x_N @ limits.H.T / limits.h).max(axis=1, initial=0))
    return np.asarray(states[use > 0] / use[use > 0, None])


def _box(model: AgentModel) -> Array:
    """The least and the most of each state within the agent's limits, with neighbours at rest."""
    n, limits = len(model.states), model.state_limits
    box = bounds(limits, np.zeros(n)).T
    in_polytope = limits.H[np.count_nonzero(limits.H, axis=1) > 1, :n].any(axis=0)
    for side, k in np.argwhere(np.isinf(box) & in_polytope):
        from scipy.optimize import linprog

        way = (-1) ** side * np.eye(n)[k]
        found = linprog(way, limits.H[:, :n], limits.h, bounds=(None, None))
        box[side, k] = found.x[k] if found.success else box[side, k]
    return box
