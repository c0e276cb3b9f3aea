"""Which input acts when, and how far a reading may be off, as flat arrays for a whole network.

A *history* has this step's committed input in row 0, and then the earlier ones. Times are in steps.
"""

import numpy as np

from safemesh.filters.choice import Indices
from safemesh.model import Array
from safemesh.network.network import Network
from safemesh.plant.actuator import memory_of


class Timing:
    """Each agent's range of delays.

    Attributes
    ----------
    ends
        Of shape (2, agents).
    owners
        The agent of each input.
    """

    def __init__(self, network: Network) -> None:
        models = network.agents.values()
        self.memory = memory_of(models)
        self.ends = np.array([model.delay or (0.0, 0.0) for model in models]).T
        self.owners = np.repeat(np.arange(len(models)), [len(model.inputs) for model in models])
        self._operating_input = network.operating_input

    def ages(self, share: float) -> Indices:
        """The newest and the oldest row of a history that may act at this share of a step."""
        return np.asarray(np.ceil(self.ends[:, self.owners] - share), dtype=np.intp)

    def past(self, previous: Array | None) -> Array:
        """`memory` inputs, newest first: these, and the operating input before them."""
        rest = np.tile(self._operating_input, (self.memory, 1))
        return rest if previous is None else np.concatenate([previous, rest])[: self.memory]

    def histories(self, applied: Array, previous: Array | None) -> Array:
        """The history of each of some consecutive steps: (steps, 1 + memory, m)."""
        inputs = np.concatenate([self.past(previous)[::-1], applied])
        rows = self.memory + np.arange(len(applied))[:, None] - np.arange(self.memory + 1)
        return np.asarray(inputs[rows])


def input_errors(network: Network) -> Array:
    """The most by which each input that acts may be off its command."""
    errors = np.zeros(len(network.operating_input))
    for agent, model in network.agents.items():
        if model.input_error is not None:
            errors[network.input_slices[agent]] = np.abs(model.input_error).max(axis=1)
    return errors


def noise_ends(network: Network) -> Array:
    """The least and the most of each reading minus the true state: (2, n)."""
    ends = np.zeros((2, len(network.operating_state)))
    for agent, model in network.agents.items():
        if model.noise is not None:
            ends[:, network.state_slices[agent]] = model.noise.T
    return ends
