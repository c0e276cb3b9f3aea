"""A delay of whole steps, as more state.

An agent's *queue* is its inputs on their way, newest first and as deviations. Its ellipsoids and
its backup are on its state followed by its queue, and in those terms the model has no delay.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from safemesh.model import AgentModel, Array, Limits

if TYPE_CHECKING:
    from safemesh.network.network import Network

_WIDER = 10.0
"""A set is held within this many times the input limits along a queue, to keep it well scaled.

Safety needs no such bound. At 1, an input on its limit would use up the whole level.
"""


def queue_size(model: AgentModel) -> int:
    return model.memory * len(model.inputs)


def queued_model(model: AgentModel, sizes: Mapping[str, int]) -> AgentModel:
    """The model with the queues as state. `sizes` holds each neighbour's `queue_size`."""
    sizes = {model.name: queue_size(model), **{name: sizes[name] for name in model.neighbours}}
    if not any(sizes.values()):
        return model
    assert model.delay in (None, (model.memory, model.memory))  # any other needs "exact"
    (n, m), q, limits = model.B.shape[1:], sizes[model.name], model.state_limits
    ends = np.repeat([block.stop for block in model.blocks.values()], list(sizes.values()))
    A, B, G = (np.pad(M, [(0, 0), (0, q), (0, 0)]) for M in (model.A, model.B, model.G))
    A, H = np.insert(A, ends, 0, axis=2), np.insert(limits.H, ends, 0, axis=1)
    if q:  # The oldest input acts, the others move up, and the new one joins.
        A[:, :, n + q - m : n + q], B = B, np.zeros_like(B)
        A[0, n:, n : n + q] = np.eye(q, k=-m)
        B[0, n:] = np.eye(q, m)
    own, ages = model.input_limits, range(1, model.memory + 1)
    on_queue = np.kron(np.eye(model.memory), own.H) @ np.eye(q, H.shape[1], n)
    labels = (f"{label}, widened, at age {age}" for age in ages for label in own.labels)
    h = np.append(limits.h, _WIDER * np.tile(own.h, model.memory))
    return replace(
        model,
        states=(*model.states, *(f"{name}[-{age}]" for age in ages for name in model.inputs)),
        operating_states={j: np.pad(x, (0, sizes[j])) for j, x in model.operating_states.items()},
        A=A,
        B=B,
        G=G,
        state_limits=Limits(np.vstack([H, on_queue]), h, (*limits.labels, *labels)),
        delay=None,
    )


def queued(network: Network) -> Network:
    """The network of `queued_model`s. It keeps the other's file, so it must not be stored."""
    if "delay" not in network.features:
        return network
    sizes = {name: queue_size(model) for name, model in network.agents.items()}
    agents = {name: queued_model(model, sizes) for name, model in network.agents.items()}
    return replace(network, agents=agents, continuous=None)


class Queues:
    """Lays a network's flat states and past inputs out as the flat states of `queued`."""

    def __init__(self, network: Network) -> None:
        self.memory = max(model.memory for model in network.agents.values())
        n, m = len(network.operating_state), len(network.operating_input)
        states, past = np.arange(n), n + np.arange(self.memory * m).reshape(self.memory, m)
        order = []
        for name, model in network.agents.items():
            order += [*states[network.state_slices[name]]]
            order += [*past[: model.memory, network.input_slices[name]].flat]
        self._order, self._size = np.array(order), n + past.size

    def joined(self, states: Array, past: Array | None) -> Array:
        """From (k, n) and deviations (k, steps, m), newest first. Missing inputs are at rest."""
        if not self.memory:
            return states
        flat = np.hstack([states, *(() if past is None else past.swapaxes(0, 1)[: self.memory])])
        return np.pad(flat, [(0, 0), (0, self._size - flat.shape[1])])[:, self._order]
