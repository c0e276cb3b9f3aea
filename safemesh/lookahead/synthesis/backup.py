"""Linear-quadratic regulators, from which the search for a backup starts."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from safemesh.lookahead.bounds.member import Member
from safemesh.lookahead.bounds.region import Region
from safemesh.lookahead.bounds.step import one_step
from safemesh.model import Array, Limits

_UNLIMITED_WEIGHT = 1e-2
_DOUBLINGS = 14


class Regulator:
    """The LQR of some agents with all others at rest. Each limit weighs as its inverse square."""

    def __init__(self, members: Mapping[str, Member]) -> None:
        self.region = Region({name: _own_limits(one) for name, one in members.items()}, members, {})
        step = one_step(self.region)
        self._advance = step.advance
        limits, commands = self.region.limits, self.region.command_limits
        H, n = step.limits.H[: len(limits.H)], self.region.n
        H, commanded = (
            rows / np.minimum(each.upper, each.lower)[:, None]
            for rows, each in ((H, limits), (commands.H, commands))
        )
        floor = _UNLIMITED_WEIGHT * np.eye(step.advance.shape[1])
        is_state = np.arange(len(floor)) < n
        self._on_states = H.T @ H + floor * is_state
        self._on_inputs = commanded.T @ commanded + floor * ~is_state

    def gain(self, effort: float) -> Array:
        """F in the region's units, where `effort` weighs the inputs against the states."""
        size, cost = self.region.size, self._on_states + effort * self._on_inputs
        A, B = self._advance[:, :size], self._advance[:, size:]
        Q, S, R = cost[:size, :size], cost[:size, size:], cost[size:, size:]
        cross = np.linalg.solve(R, S.T)
        P = _riccati(A - B @ cross, B @ np.linalg.solve(R, B.T), Q - S @ cross)
        return np.asarray(-np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + S.T))


def in_step_with_neighbours(member: Member) -> Member:
    """The agent when its neighbours move as it does, which leaves springs slack."""
    model, n = member.model, len(member.model.states)
    A = model.A.copy()
    for name in model.neighbours:
        if len(model.operating_states[name]) == n:
            A[:, :, :n] += model.A[:, :, model.blocks[name]]
    return replace(member, model=replace(model, A=A))


def _own_limits(member: Member) -> Member:
    """Without the limits on which the agent's own state has no bearing."""
    model, limits = member.model, member.model.state_limits
    own = np.flatnonzero(limits.H[:, : len(model.states)].any(axis=1))
    limits = Limits(limits.H[own], limits.h[own], tuple(limits.labels[k] for k in own))
    return replace(member, model=replace(model, state_limits=limits, mixed_limits=None))


def _riccati(A: Array, G: Array, P: Array) -> Array:
    """The cost to go, by doubling its horizon. A mode that no input reaches ends that early."""
    for _ in range(_DOUBLINGS):
        if np.abs(P).max() > 1e10 or np.abs(G).max() > 1e12:
            break
        W = np.linalg.inv(np.eye(len(A)) + G @ P)
        A, G, P = A @ W @ A, G + A @ W @ G @ A.T, P + A.T @ P @ W @ A
    return P
