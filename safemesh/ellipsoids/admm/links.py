"""What crosses a link in distributed synthesis: a few square matrices, in one flat vector."""

from collections.abc import Mapping, Sequence

import numpy as np

from safemesh.collective import Program, exchange
from safemesh.model import AgentModel, Array


def swap(
    model: AgentModel, outgoing: Mapping[str, Sequence[Array]], on_sender: int
) -> Program[dict[str, list[Array]]]:
    """Send each neighbour its list of matrices, and return the lists that they sent.

    The first `on_sender` matrices act on the sender's state, and the others on the receiver's. The
    agent is its own first neighbour: its list comes straight back.
    """
    own = list(outgoing[model.name])
    on_receiver = [len(model.states)] * (len(own) - on_sender)
    sides = {
        name: [len(model.operating_states[name])] * on_sender + on_receiver
        for name in model.neighbours
    }
    heard = yield from exchange(
        {name: np.concatenate([M.ravel() for M in outgoing[name]]) for name in sides},
        {name: sum(side**2 for side in sides[name]) for name in sides},
    )
    return {model.name: own} | {name: _unpack(heard[name], sides[name]) for name in sides}


def _unpack(vector: Array, sides: Sequence[int]) -> list[Array]:
    matrices, start = [], 0
    for side in sides:
        matrices.append(vector[start : start + side**2].reshape(side, side))
        start += side**2
    return matrices
