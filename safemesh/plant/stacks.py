"""Agents of equal shape, stacked so that one numpy call serves them all."""

from collections import defaultdict

import numpy as np

from safemesh.filters.indexing import flat_indices
from safemesh.model import AgentModel, Array
from safemesh.network.network import Network

DIVERGED = 1e30
"""A simulated state stops growing here, where it and its square are still finite."""


class Stack:
    """The arrays of `AgentModel`, with a leading axis for agents.

    `own`, `neighbourhood` and `inputs` index the flat vectors. `H` holds the state limits as
    H x_N ≤ 1.
    """

    def __init__(self, network: Network, models: list[AgentModel]) -> None:
        self.models = models
        n = len(models[0].states)
        self.neighbourhood = np.array(
            [flat_indices([network.state_slices[name] for name in one.blocks]) for one in models]
        )
        self.own = self.neighbourhood[:, :n]
        self.inputs = np.array([flat_indices([network.input_slices[one.name]]) for one in models])
        self.A = np.array([one.A for one in models])
        self.B = np.array([one.B for one in models])
        self.G = np.array([one.G for one in models])
        self.H = np.array([one.state_limits.H / one.state_limits.h[:, None] for one in models])
        self.w_lower, self.w_upper = np.stack([one.disturbance_range.T for one in models], axis=1)
        is_box = models[0].vertices is None
        self.vertices = None if is_box else np.array([one.vertices for one in models])

    def terms(self, x: Array, u: Array) -> Array:
        """A_k x_N + B_k u, (agents, 1 + p, n, columns), for flat deviations in columns."""
        terms: Array = self.A @ x[self.neighbourhood][:, None] + self.B @ u[self.inputs][:, None]
        return terms


def stack_agents(network: Network) -> list[Stack]:
    """One stack for each shape of agent."""
    alike: defaultdict[object, list[AgentModel]] = defaultdict(list)
    for model in network.agents.values():
        vertices = None if model.vertices is None else len(model.vertices)
        shape = model.A.shape, model.B.shape, model.G.shape, len(model.state_limits.h), vertices
        alike[shape].append(model)
    return [Stack(network, models) for models in alike.values()]


def next_states(stack: Stack, terms: Array, delta: Array, w: Array) -> Array:
    """The next states (agents, cases, n), for `terms` (agents, 1 + p, n) and cases of δ and w."""
    weights = np.concatenate([np.ones((*delta.shape[:2], 1)), delta], axis=2)
    states: Array = weights @ terms
    if w.shape[2]:
        states += (disturbance_matrices(stack, delta) @ w[..., None])[..., 0]
    return states


def disturbance_matrices(stack: Stack, delta: Array) -> Array:
    """G(δ), (agents, cases, n, q)."""
    G: Array = stack.G[:, :1] + np.einsum("ack,aknq->acnq", delta, stack.G[:, 1:])
    return G
