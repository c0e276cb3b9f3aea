"""The plant as an adversary: each agent takes the worst corner of its own parameters."""

import numpy as np

from safemesh.filters.indexing import MAX_CORNERS, box_corners
from safemesh.model import Array
from safemesh.plant.stacks import Stack, disturbance_matrices, next_states


class TowardLimits:
    """The enemy that knows of no safe set: each agent heads for its nearest limit."""

    def __init__(self, stacks: list[Stack]) -> None:
        self._corners = [Corners(stack) for stack in stacks]

    def __call__(self, x: Array, u: Array, step: int) -> Array:
        moved = np.empty(len(x))
        for corners in self._corners:
            stack, terms = corners.stack, corners.terms(x, u)
            if corners.are_few:
                states = corners.every(terms)
            else:
                n = terms.shape[2]
                axes = np.vstack([np.eye(n), -np.eye(n)]) + np.zeros((len(terms), 1, 1))
                states = corners.furthest(terms, np.concatenate([stack.H[:, :, :n], axes], axis=1))
            moved[stack.own] = _nearest_limits(stack, x, states)
        return moved


def _nearest_limits(stack: Stack, x: Array, states: Array) -> Array:
    n = states.shape[2]
    scores = (states * states).sum(axis=2)
    limited = stack.H[:, :, :n].any(axis=2, keepdims=True)
    if limited.any():
        loads = (
            stack.H[:, :, :n] @ states.mT + stack.H[:, :, n:] @ x[stack.neighbourhood[:, n:], None]
        )
        loads = loads.max(axis=1, where=limited, initial=-np.inf)
        # Corners often tie, as when they move a speed and the nearest limit is on a position.
        # Then the one that goes furthest out wins.
        scores = np.where(loads >= loads.max(axis=1, keepdims=True), scores, -1)
    furthest: Array = states[np.arange(len(states)), scores.argmax(axis=1)]
    return furthest


class Corners:
    """A stack's next states at every corner, or at a few bad ones if there are too many."""

    def __init__(self, stack: Stack) -> None:
        self.stack = stack
        agents, weights, n, q = stack.G.shape
        count = 2 ** (weights - 1) if stack.vertices is None else stack.vertices.shape[1]
        self.are_few = count * 2**q <= MAX_CORNERS
        if self.are_few:
            deltas = box_corners(weights - 1)[None] if stack.vertices is None else stack.vertices
            self._delta = np.repeat(deltas, 2**q, axis=1) + np.zeros((agents, 1, 1))
            w = self._ends(np.tile(box_corners(q), (count, 1)))
            self._offsets = next_states(stack, np.zeros((agents, weights, n)), self._delta, w)

    def terms(self, x: Array, u: Array) -> Array:
        return self.stack.terms(x[:, None], u[:, None])[..., 0]

    def every(self, terms: Array) -> Array:
        """The next states (agents, corners, n), if the corners `are_few`."""
        return np.asarray(terms[:, :1] + self._delta @ terms[:, 1:] + self._offsets)

    def furthest(self, terms: Array, directions: Array) -> Array:
        """The next state that goes furthest along each direction (agents, directions, n)."""
        stack = self.stack
        w = self._ends(directions @ stack.G[:, 0])
        slopes = directions @ terms[:, 1:].mT
        if stack.G[:, 1:].any():
            slopes += np.einsum("acn,aknq,acq->ack", directions, stack.G[:, 1:], w)
        if stack.vertices is None:
            delta = np.where(slopes < 0, -1.0, 1.0)
        else:
            best = (slopes @ stack.vertices.mT).argmax(axis=2)
            delta = stack.vertices[np.arange(len(best))[:, None], best]
        w = self._ends((directions[:, :, None] @ disturbance_matrices(stack, delta))[:, :, 0])
        return next_states(stack, terms, delta, w)

    def _ends(self, signs: Array) -> Array:
        ends: Array = np.where(signs < 0, self.stack.w_lower[:, None], self.stack.w_upper[:, None])
        return ends
