"""The plant as an adversary: each agent takes the worst corner of its own parameters."""

import numpy as np

from safemesh.ellipsoids.filters.prediction import MAX_CORNERS, box_corners
from safemesh.model import Array
from safemesh.plant.stacks import (
    INSIDE_LEVEL,
    Stack,
    agent_levels,
    disturbance_matrices,
    next_states,
)

_CLIMBS = 4


class WorstMove:
    """Raises the level most. With no certificate, or outside it, it heads for the limits."""

    def __init__(self, stacks: list[Stack], is_product: bool) -> None:
        self._stacks = stacks
        self._is_product = is_product
        self._corners = [_Corners(stack) for stack in stacks]

    def __call__(self, x: Array, u: Array, step: int) -> Array:
        is_inside = self._is_inside(x)
        reachable = [corners.reach(x, u, is_inside) for corners in self._corners]
        if is_inside:
            chosen = self._highest_level(reachable)
        else:
            chosen = [
                _nearest_limits(stack, x, states)
                for stack, states in zip(self._stacks, reachable, strict=True)
            ]
        moved = np.empty(len(x))
        for stack, own in zip(self._stacks, chosen, strict=True):
            moved[stack.own] = own
        return moved

    def _is_inside(self, x: Array) -> bool:
        if not self._stacks[0].W.size:
            return False
        levels = agent_levels(self._stacks, x[:, None])
        return bool((levels.max() if self._is_product else levels.sum(0).min()) <= INSIDE_LEVEL)

    def _highest_level(self, reachable: list[Array]) -> list[Array]:
        """Each set has its worst move. Take the one that is highest in its own lowest set."""
        worst, totals = [], np.zeros(())
        for stack, states in zip(self._stacks, reachable, strict=True):
            levels = stack.levels(states.mT)
            agents, corners = np.arange(len(states))[:, None], levels.argmax(axis=2)
            worst.append(states[agents, corners])
            totals = totals + levels[agents, :, corners].sum(axis=0)
        move = totals.min(axis=1).argmax()
        return [states[:, move] for states in worst]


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


class _Corners:
    """A stack's next states at every corner, or at a few bad ones if there are too many."""

    def __init__(self, stack: Stack) -> None:
        self._stack = stack
        agents, weights, n, q = stack.G.shape
        count = 2 ** (weights - 1) if stack.vertices is None else stack.vertices.shape[1]
        self._delta: Array | None = None
        if count * 2**q <= MAX_CORNERS:
            deltas = box_corners(weights - 1)[None] if stack.vertices is None else stack.vertices
            self._delta = np.repeat(deltas, 2**q, axis=1) + np.zeros((agents, 1, 1))
            w = self._ends(np.tile(box_corners(q), (count, 1)))
            self._offsets = next_states(stack, np.zeros((agents, weights, n)), self._delta, w)

    def reach(self, x: Array, u: Array, is_inside: bool) -> Array:
        """Next states, (agents, corners, n)."""
        stack = self._stack
        terms = stack.terms(x[:, None], u[:, None])[..., 0]
        if self._delta is not None:
            every: Array = terms[:, :1] + self._delta @ terms[:, 1:] + self._offsets
            return every
        n = terms.shape[2]
        axes = np.vstack([np.eye(n), -np.eye(n)]) + np.zeros((len(terms), 1, 1))
        if not is_inside:
            return self._furthest(terms, np.concatenate([stack.H[:, :, :n], axes], axis=1))
        # A level is convex, so a step to the corner furthest along its gradient never lowers it.
        P = stack.W.mT @ stack.W
        starts = np.concatenate([terms[:, None, :1] @ P, axes[:, None] @ stack.W], axis=2)
        gradients = starts
        for _ in range(_CLIMBS):
            states = self._furthest(terms, gradients.reshape(len(terms), -1, n))
            gradients = states.reshape(starts.shape) @ P
        return states

    def _furthest(self, terms: Array, directions: Array) -> Array:
        stack = self._stack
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
        ends: Array = np.where(
            signs < 0, self._stack.w_lower[:, None], self._stack.w_upper[:, None]
        )
        return ends
