"""Agents' matrices, stacked so that each numpy call serves many agents and many states.

A fleet's agent is a group of one, and `SafetyFilter` makes a few large groups, so both run this
code. Smaller agents are padded with zeros. In shapes, a counts agents, n states, m inputs, p the
points of a `Prediction`, s sets, and k the states of a batch. Inputs are in absolute units.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safemesh.ellipsoids.filters.prediction import predict
from safemesh.ellipsoids.parts import EllipsoidShare
from safemesh.filters.indexing import flat_indices
from safemesh.filters.inputs import input_set
from safemesh.model import AgentModel, Array

_MAX_RADII = 1e4
"""Inputs are cut where they move the state this far. Larger ones could round the rest away.

The cut always lies beyond the backups: one may have to cancel a push that is larger still.
"""


class Member:
    """One agent, with its entries of the flat state (for x_N) and of the flat input."""

    def __init__(
        self, model: AgentModel, share: EllipsoidShare, states: Mapping[str, slice], inputs: slice
    ) -> None:
        self.states = flat_indices([states[name] for name in model.blocks])
        self.inputs = flat_indices([inputs])
        self.limits = input_set(model)
        self.W = np.linalg.cholesky(np.array([part.P for part in share.parts])).mT
        self.K = np.stack([part.gain(model) for part in share.parts], axis=1)
        self.prediction = predict(model, self.W[0])
        self.Q, self.B = (
            np.einsum("sij,pjf->ipsf", self.W, M) for M in (self.prediction.Q, self.prediction.B)
        )
        self.radii_a_unit = np.abs(self.B).max(axis=(0, 1, 2)) + 1e-30
        self.cut = np.maximum(_MAX_RADII / self.radii_a_unit, 2 * share.largest_backup(model))

    @property
    def likeness(self) -> tuple[int, ...]:
        """Agents that agree in this lose little by being padded to one size."""
        n, points, _, m = self.B.shape
        corners = self.prediction.corners if points > self.prediction.corners else 0
        return m, corners, (n * points // 32).bit_length(), (len(self.states) // 32).bit_length()


class Group:
    """Members with equally many inputs.

    Attributes
    ----------
    rows
        Each member's place among all the agents.
    R, r, signs
        The features are f = R x_N + r, made absolute where `signs` is -1.
    QB, B
        The points of the next state, times W, are QB (f, u - centre). B (m, a, n, p, s, 1) is what
        a unit of each input adds to them. The first `corners` points are corners.
    """

    def __init__(self, members: Sequence[Member], rows: Sequence[int]) -> None:
        self.rows, self.limits = np.array(rows), [one.limits for one in members]
        self.states = _padded([one.states for one in members])
        self.inputs = _padded([one.inputs for one in members])
        self.W = _padded([one.W for one in members])
        self.K = _padded([one.K.reshape(-1, len(one.states)) for one in members])
        self.R = _padded([one.prediction.R[:, :-1] for one in members])
        self.r = _padded([one.prediction.R[:, -1:] for one in members])
        self.signs = _padded([1.0 - 2 * one.prediction.unsigned[:, None] for one in members])
        Q, B = _padded([one.Q for one in members]), _padded([one.B for one in members])
        self.QB = np.concatenate([Q, B], axis=4).reshape(len(members), Q[0, ..., 0].size, -1)
        self.B = np.moveaxis(B, 4, 0)[..., None].copy()
        self.corners = max(one.prediction.corners for one in members)
        self.has_leftovers = B.shape[2] > self.corners
        ranges = [
            (one.limits.centre, one.limits.lower, one.limits.upper, one.cut) for one in members
        ]
        self.centre, lower, upper, cut = np.array(ranges).swapaxes(0, 1)[..., None, None]
        self._cut = self.centre - cut, self.centre + cut
        self._box = np.maximum(lower, self._cut[0]), np.minimum(upper, self._cut[1])
        self._polytopes = [i for i, limits in enumerate(self.limits) if not limits.is_box]

    def project(self, u: Array) -> Array:
        """The nearest inputs within the limits, for u (a, m, any, k)."""
        projected: Array = np.maximum(u, self._box[0])
        np.minimum(projected, self._box[1], out=projected)
        for i in self._polytopes:
            own = np.fmin(np.fmax(u[i], self._cut[0][i]), self._cut[1][i])
            projected[i] = self.limits[i].project(own.T).T
        return projected


def sort_into_groups(members: Sequence[Member]) -> list[Group]:
    alike = defaultdict(list)
    for row, member in enumerate(members):
        alike[member.likeness].append(row)
    return [Group([members[row] for row in rows], rows) for rows in alike.values()]


def _padded(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    shape = np.max([array.shape for array in arrays], axis=0)
    stack = np.zeros((len(arrays), *shape), arrays[0].dtype)
    for padded, array in zip(stack, arrays, strict=True):
        padded[tuple(map(slice, array.shape))] = array
    return stack
