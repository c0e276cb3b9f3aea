"""Random states from which an episode begins, as deviations from the operating point."""

import numpy as np

from safemesh.envs.ranges import state_indices, state_reach
from safemesh.filters.indexing import in_ball
from safemesh.model import Array
from safemesh.network.network import Network


class LimitStarts:
    """Within the limits, for want of a safe set. A state with no limit starts at rest."""

    def __init__(self, network: Network) -> None:
        reach = state_reach(network)
        self._reach = np.where(np.isfinite(reach), reach, 0.0)
        self._limits = [
            (state_indices(network, name), model.state_limits)
            for name, model in network.agents.items()
        ]

    def draw(self, rng: np.random.Generator) -> Array:
        x = self._reach * in_ball(rng, len(self._reach))
        used = [np.max(limit.H @ x[at] / limit.h, initial=1.0) for at, limit in self._limits]
        return x / float(max(used))
