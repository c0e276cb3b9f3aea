"""Agents' levels and backups, for many agents and many states in each numpy call.

A fleet's agent is a group of one, and `SafetyFilter` makes a few large groups, so both run this
code. Smaller agents are padded with zeros. In shapes, a counts agents, s sets, c candidate inputs,
v corners and k the states of a batch. z is (x_N, 1) in deviations, of shape (a, width, k), and
inputs are in absolute units.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from safemesh.certificate.parts import Share
from safemesh.filters.choice import INVALID, Flags, Indices
from safemesh.filters.inputs import input_set
from safemesh.filters.prediction import predict
from safemesh.model import AgentModel, Array

_SPARSE_FROM = 2**15


class Member:
    """One agent, ready to join a group. W holds a factor W'W = P for each set."""

    def __init__(self, model: AgentModel, share: Share) -> None:
        self.model = model
        self.W = np.linalg.cholesky(np.array([part.P for part in share.parts])).mT
        self.K = np.array([part.gain(model) for part in share.parts])
        self.prediction = predict(model, self.W[0])

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        """What a group pads: points, states, features and the width of z."""
        points, states, features = self.prediction.Q.shape
        return points, states, features, self.prediction.R.shape[1]


@dataclass(slots=True)
class Screened:
    """Proposals and their projections `wanted` (a, m, 1, k), and each one's own reason (a, k).

    `invalid` (a, k) is None if no proposal is. The operating input stands in for those that are.
    """

    proposed: Array
    wanted: Array
    invalid: Flags | None
    reasons: Indices


class Group:
    """The stacked matrices of some agents. An agent with no input gets one that is fixed at 0."""

    def __init__(self, members: Sequence[Member]) -> None:
        self.size, self.sets = len(members), len(members[0].W)
        _, n, features, self.width = np.max([member.sizes for member in members], axis=0).tolist()
        self.inputs = max(1, *(len(member.model.inputs) for member in members))
        self.input_sets = [input_set(member.model) for member in members]
        self.corners = max(member.prediction.corners for member in members)
        self.leftovers = max(len(one.prediction.Q) - one.prediction.corners for one in members)
        a, s, m, points = self.size, self.sets, self.inputs, self.corners + self.leftovers

        W, K = np.zeros((a, n, s, n)), np.zeros((a, m, s, self.width))
        R, Q = np.zeros((a, features, self.width)), np.zeros((a, points, n, features))
        B = np.zeros((a, points, n, m))
        self._unsigned = np.zeros((a, features, 1), dtype=bool)
        self.centre, self._lower, self._upper = np.zeros((3, a, m, 1, 1))
        for i, (member, limits) in enumerate(zip(members, self.input_sets, strict=True)):
            prediction, split = member.prediction, member.prediction.corners
            _fill(W[i], member.W.swapaxes(0, 1))
            _fill(K[i], member.K.swapaxes(0, 1))
            _fill(K[i, :, :, member.K.shape[2]], np.tile(limits.centre[:, None], s))
            _fill(R[i], prediction.R)
            _fill(self._unsigned[i, :, 0], prediction.unsigned)
            for stacked, own in ((Q[i], prediction.Q), (B[i], prediction.B)):
                _fill(stacked, own[:split])
                _fill(stacked[self.corners :], own[split:])
            _fill(self.centre[i, :, 0, 0], limits.centre)
            _fill(self._lower[i, :, 0, 0], limits.lower)
            _fill(self._upper[i, :, 0, 0], limits.upper)

        self._states = n
        self._W, self._K = W.reshape(a, 1, n * s, n), K.reshape(a, m * s, self.width)
        self._features, self._Q = _product_with(R), Q.reshape(a, points * n, features)
        self._polytopes = [(i, one) for i, one in enumerate(self.input_sets) if not one.is_box]
        self._input_offset = self.centre[:, :, None] if self.centre.any() else None
        self.B: Array = np.einsum("aisj,avjm->mavis", W, B, order="C")[:, :, :, :, None, :, None]
        """What a unit of each input adds to `coast`: (m, a, points, n, 1, s, 1)."""

    def project(self, u: Array) -> Array:
        """The nearest inputs within the limits, for finite u of shape (a, m, any, k)."""
        projected: Array = np.minimum(np.maximum(u, self._lower), self._upper)
        for i, limits in self._polytopes:
            projected[i] = limits.project(u[i].T).T
        return projected

    def screen(self, proposed: Array) -> Screened:
        """Bring proposals (a, m, 1, k) within the limits. One that is not finite is invalid."""
        finite = np.isfinite(proposed)
        invalid = None
        if np.count_nonzero(finite) < finite.size:
            invalid = ~np.logical_and.reduce(finite, axis=(1, 2))
            proposed = np.where(invalid[:, None, None], self.centre, proposed)
        wanted = self.project(proposed)
        moved = wanted != proposed
        clipped = moved[:, 0, 0] if self.inputs == 1 else moved.any(axis=(1, 2))
        reasons = clipped.astype(np.intp)  # ACCEPTED is 0 and CLIPPED is 1
        if invalid is not None:
            reasons[invalid] = INVALID
        return Screened(proposed, wanted, invalid, reasons)

    def screen_one(self, proposal: Array | None) -> Screened:
        """`screen` for a group of one agent, whose learner may have given nothing."""
        if not len(self.input_sets[0].centre):
            return self.screen(self.centre)
        if proposal is None:
            return self.screen(self.centre + np.nan)
        return self.screen(proposal.reshape(1, -1, 1, 1))

    def backups(self, z: Array) -> Array:
        """Each set's K x, projected onto the input limits: (a, m, s, k)."""
        return self.project((self._K @ z).reshape(self.size, self.inputs, self.sets, -1))

    def levels(self, z: Array) -> Array:
        """Each agent's x'Px in each set: (a, s, k)."""
        white = self._W @ z[:, None, : self._states]
        white *= white
        levels: Array = np.add.reduce(white.reshape(self.size, self._states, self.sets, -1), axis=1)
        return levels

    def coast(self, z: Array) -> Array:
        """W times each point of the prediction, at the operating input: (a, points, n, 1, s, k)."""
        features = self._features(z)
        np.abs(features, out=features, where=self._unsigned)
        batch = z.shape[2]
        white = self._W @ (self._Q @ features).reshape(self.size, -1, self._states, batch)
        return white.reshape(self.size, -1, self._states, 1, self.sets, batch)

    def squares(self, coast: Array, u: Array) -> Array:
        """Each point's x'Px under the inputs u (a, m, c, s, k): (a, points, c, s, k)."""
        if self._input_offset is not None:
            u = u - self._input_offset
        points = coast + self.B[0] * u[:, 0, None, None]
        for index in range(1, self.inputs):
            points += self.B[index] * u[:, index, None, None]
        points *= points
        squares: Array = np.add.reduce(points, axis=2)
        return squares

    def spill(self, squares: Array) -> Array:
        """The most that the leftover terms add to the norm of the next state: (a, c, s, k)."""
        spill: Array = np.sqrt(squares[:, self.corners :]).sum(axis=1)
        return spill

    def worst_levels(self, coast: Array, u: Array) -> Array:
        """Each agent's highest next level, or a bound on it, under u: (a, c, s, k)."""
        squares = self.squares(coast, u)
        if not self.leftovers:
            worst: Array = np.maximum.reduce(squares, axis=1)
        else:
            worst = (np.sqrt(squares[:, : self.corners].max(axis=1)) + self.spill(squares)) ** 2
        return worst


def _fill(padded: Array | Flags, block: Array | Flags) -> None:
    padded[tuple(map(slice, block.shape))] = block


def _product_with(R: Array) -> Callable[[Array], Array]:
    """z ↦ R z. A hub's R has a row and a column for each link, so it is kept sparse."""
    if R[0].size < _SPARSE_FROM or np.count_nonzero(R) > R.size / 20:
        return partial(np.matmul, R)
    stored = R != 0
    stored[:, :, 0] = True  # reduceat needs an entry in every row
    agents, _, columns = np.nonzero(stored)
    values, shape = R[stored][:, None], R.shape[:2]
    counts = stored.sum(axis=2).ravel()
    starts = counts.cumsum() - counts
    return lambda z: np.add.reduceat(values * z[agents, columns], starts).reshape(*shape, -1)
