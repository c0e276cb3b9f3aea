"""The level x'Px of every agent in every set."""

from collections import defaultdict

import numpy as np

from safemesh.certificate.certificate import Certificate
from safemesh.ellipsoids.delay import queued
from safemesh.ellipsoids.parts import squared_norms
from safemesh.filters.indexing import flat_indices
from safemesh.model import Array


class Levels:
    """It takes flat deviations in columns. `W` holds each agent's factors W'W = P (sets, n, n)."""

    def __init__(self, certificate: Certificate) -> None:
        network, self.is_product = queued(certificate.network), certificate.shape == "product"
        self.W = {
            name: np.linalg.cholesky([parts[name].P for parts in certificate.sets]).mT
            for name in network.agents
        }
        alike = defaultdict(list)
        for name, model in network.agents.items():
            alike[len(model.states)].append(name)
        self.agents = [name for names in alike.values() for name in names]
        self._stacks = [
            (
                np.array([self.W[name] for name in names]),
                flat_indices([network.state_slices[name] for name in names]).reshape(-1, n),
            )
            for n, names in alike.items()
        ]

    def by_agent(self, x: Array) -> Array:
        """(agents, sets, k), in the order of `agents`."""
        x = x.clip(-1e100, 1e100)
        return np.concatenate([squared_norms(W, x[own]) for W, own in self._stacks])

    def by_set(self, x: Array) -> Array:
        """(sets, k)."""
        terms = self.by_agent(x)
        return np.asarray(terms.max(axis=0) if self.is_product else terms.sum(axis=0))
