"""The worst plant for ellipsoids: the one that raises the level most."""

import numpy as np

from safemesh.ellipsoids.levels import Levels
from safemesh.ellipsoids.parts import squared_norms
from safemesh.interfaces import INSIDE_LEVEL, Move
from safemesh.model import Array
from safemesh.network.network import Network
from safemesh.plant.stacks import stack_agents
from safemesh.plant.worst import Corners

_CLIMBS = 4


class HighestLevel:
    """Each set has its worst move. It takes the one that is highest in its own lowest set."""

    def __init__(self, network: Network, levels: Levels, when_outside: Move) -> None:
        self._levels, self._when_outside = levels, when_outside
        self._stacks = [
            (Corners(stack), np.array([levels.W[model.name] for model in stack.models]))
            for stack in stack_agents(network)
        ]

    def __call__(self, x: Array, u: Array, step: int) -> Array:
        if not self._levels.by_set(x[:, None]).min() <= INSIDE_LEVEL:
            return self._when_outside(x, u, step)
        moves, totals = np.empty((self._stacks[0][1].shape[1], len(x))), np.zeros(())
        for corners, W in self._stacks:
            terms = corners.terms(x, u)
            states = corners.every(terms) if corners.are_few else _climb(corners, W, terms)
            levels = squared_norms(W, states.mT)
            agents, worst = np.arange(len(states))[:, None], levels.argmax(axis=2)
            moves[:, corners.stack.own] = states[agents, worst].swapaxes(0, 1)
            totals = totals + levels[agents, :, worst].sum(axis=0)
        return np.asarray(moves[totals.min(axis=1).argmax()])


def _climb(corners: Corners, W: Array, terms: Array) -> Array:
    """A level is convex, so a step to the corner furthest along its gradient never lowers it."""
    P, n = W.mT @ W, terms.shape[2]
    gradients = np.concatenate([terms[:, None, :1] @ P, W, -W], axis=2)
    for _ in range(_CLIMBS):
        states = corners.furthest(terms, gradients.reshape(len(terms), -1, n))
        gradients = states.reshape(gradients.shape) @ P
    return states
