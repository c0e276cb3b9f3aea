"""A whole network's state limits and mixed limits, as rows on flat deviations."""

import numpy as np

from safemesh.model import Array
from safemesh.network.network import Network


class LimitRows:
    """on_states x + on_inputs u ≤ 1, where u is the input that acts.

    Attributes
    ----------
    names
        Each row's agent and label.
    is_mixed
        Which rows are mixed limits.
    """

    def __init__(self, network: Network) -> None:
        n, m = len(network.operating_state), len(network.operating_input)
        self.names: list[tuple[str, str]] = []
        rows: list[Array] = []
        mixed: list[bool] = []
        for agent, model in network.agents.items():
            places = [np.arange(n)[network.state_slices[name]] for name in model.blocks]
            places += [n + np.arange(m)[network.input_slices[a]] for a in model.operating_inputs]
            for limits in filter(None, (model.state_limits, model.mixed_limits)):
                block = np.zeros((len(limits.h), n + m))
                block[:, np.concatenate(places)[: limits.H.shape[1]]] = limits.H / limits.h[:, None]
                rows.append(block)
                self.names += [(agent, label) for label in limits.labels]
                mixed += [limits is model.mixed_limits] * len(limits.h)
        self.on_states, self.on_inputs = np.hsplit(np.concatenate(rows), [n])
        self.is_mixed = np.array(mixed, dtype=bool)
