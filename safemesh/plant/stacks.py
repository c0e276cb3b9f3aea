"""Agents of equal shape, stacked so that one numpy call serves them all."""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np

from safemesh.ellipsoids.filters.layout import flat_indices
from safemesh.model import AgentModel, Array

if TYPE_CHECKING:
    from safemesh.certificate.certificate import Certificate
    from safemesh.network.network import Network

DIVERGED = 1e30
"""A simulated state stops growing here, where it and its square are still finite."""

INSIDE_LEVEL = 1 + 1e-9


class Stack:
    """The arrays of `AgentModel`, with a leading axis for agents.

    `own`, `neighbourhood` and `inputs` index the flat vectors. `H` holds the state limits as
    H x_N ≤ 1, and `W` (agents, sets, n, n) the certificate's factors W'W = P.
    """

    def __init__(
        self, network: Network, models: list[AgentModel], certificate: Certificate | None
    ) -> None:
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
        sets = () if certificate is None else certificate.sets
        P = np.array([[parts[one.name].P for parts in sets] for one in models])
        self.W: Array = np.linalg.cholesky(P.reshape(len(models), len(sets), n, n)).mT

    def terms(self, x: Array, u: Array) -> Array:
        """A_k x_N + B_k u, (agents, 1 + p, n, columns), for flat deviations in columns."""
        terms: Array = self.A @ x[self.neighbourhood][:, None] + self.B @ u[self.inputs][:, None]
        return terms

    def levels(self, own: Array) -> Array:
        """x'Px, (agents, sets, columns), for own states (agents, n, columns)."""
        agents, sets, n, _ = self.W.shape
        white = (self.W.reshape(agents, sets * n, n) @ own).reshape(agents, sets, n, -1)
        levels: Array = (white * white).sum(axis=2)
        return levels


def stack_agents(network: Network, certificate: Certificate | None) -> list[Stack]:
    """One stack for each shape of agent."""
    alike: defaultdict[object, list[AgentModel]] = defaultdict(list)
    for model in network.agents.values():
        vertices = None if model.vertices is None else len(model.vertices)
        shape = model.A.shape, model.B.shape, model.G.shape, len(model.state_limits.h), vertices
        alike[shape].append(model)
    return [Stack(network, models, certificate) for models in alike.values()]


def agent_levels(stacks: list[Stack], x: Array) -> Array:
    """x'Px, (agents in the stacks' order, sets, columns), for flat deviations in columns."""
    return np.concatenate([stack.levels(x[stack.own]) for stack in stacks])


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
