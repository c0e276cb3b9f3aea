"""Agents' matrices, stacked so that each numpy call serves many agents and many states.

A fleet's agent is a group of one, and `SafetyFilter` makes a few large groups, so both run this
code. Smaller agents are padded with zeros. In shapes, n counts states, m inputs, p points, c
candidate inputs, s sets, a agents and k the states of a batch. Sums and maxima run over leading
axes, where numpy is quickest. z is (x_N, 1) in deviations, of shape (width, a, k). Inputs are in
absolute units.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safemesh.ellipsoids.filters.blocks import block_product
from safemesh.ellipsoids.filters.prediction import predict
from safemesh.ellipsoids.parts import EllipsoidShare
from safemesh.filters.inputs import input_set
from safemesh.model import AgentModel, Array

_MAX_RADII = 1e4
"""Inputs are cut where they move the state this far. Larger ones could round the rest away.

The cut always lies beyond the backups: one may have to cancel a push that is larger still.
"""


class Sizes(NamedTuple):
    """The counts that a group pads. `signed` and `unsigned` count features."""

    states: int
    width: int
    signed: int
    unsigned: int
    corners: int
    leftovers: int


class Member:
    """One agent, ready to join a group. W holds a factor W'W = P for each set."""

    def __init__(self, model: AgentModel, share: EllipsoidShare) -> None:
        self.model = model
        self.W = np.linalg.cholesky(np.array([part.P for part in share.parts])).mT
        self.K = np.array([part.gain(model) for part in share.parts])
        self.largest_backup = share.largest_backup(model)
        self.prediction = prediction = predict(model, self.W[0])
        unsigned = int(prediction.unsigned.sum())
        self.sizes = Sizes(
            states=len(model.states),
            width=prediction.R.shape[1],
            signed=len(prediction.R) - unsigned,
            unsigned=unsigned,
            corners=prediction.corners,
            leftovers=len(prediction.Q) - prediction.corners,
        )


class Group:
    """The stacked matrices of some agents. An agent with no input gets one that is fixed at 0.

    Point 0 is the present state. The corners of the next state follow, and then its leftovers.
    """

    def __init__(self, members: Sequence[Member]) -> None:
        self.sizes = sizes = Sizes(*np.max([member.sizes for member in members], axis=0).tolist())
        self.agents, self.sets = len(members), len(members[0].W)
        self.inputs = max(1, *(len(member.model.inputs) for member in members))
        self.input_sets = [input_set(member.model) for member in members]
        self.corners = slice(1, 1 + sizes.corners)
        a, m, s = self.agents, self.inputs, self.sets

        # `read` takes z to the features and each set's K x. `spread` takes features to points.
        self.features = features = sizes.states + sizes.signed + sizes.unsigned + m
        self.input_rows = slice(features - m, features)
        self.unsigned_rows = slice(features - m - sizes.unsigned, features - m)
        first = np.zeros((a, features + m * s, sizes.width))
        second = np.zeros((a, sizes.states, 1 + sizes.corners + sizes.leftovers, s, features))
        for member, reading, spreading in zip(members, first, second, strict=True):
            self._place(member, reading, spreading)
        self.read = block_product(first)
        self.spread = block_product(second.reshape(a, -1, features))
        self.B: Array = second[..., -m:].transpose(4, 1, 2, 3, 0)[:, :, :, None, :, :, None].copy()
        """What a unit of each input adds to the points: (m, n, p, 1, s, a, 1)."""
        self._set_limits(members)

    def _place(self, member: Member, first: Array, second: Array) -> None:
        """Write one agent's matrices into its padded ones."""
        prediction, own, m = member.prediction, member.sizes, len(member.model.inputs)
        rows = np.empty(len(prediction.R), dtype=np.intp)
        rows[~prediction.unsigned] = self.sizes.states + np.arange(own.signed)
        rows[prediction.unsigned] = self.unsigned_rows.start + np.arange(own.unsigned)
        first[: own.states, : own.states] = np.eye(own.states)
        first[rows, : own.width] = prediction.R
        backups = first[self.input_rows.stop :].reshape(self.inputs, self.sets, -1)
        backups[:m, :, : own.width - 1] = member.K.swapaxes(0, 1)
        backups[:m, :, own.width - 1] = member.model.operating_input[:, None]

        points = np.zeros((second.shape[1], own.states, second.shape[3]))
        points[0, :, : own.states] = np.eye(own.states)
        places = np.arange(1, 1 + len(prediction.Q))
        places[own.corners :] += self.sizes.corners - own.corners
        columns = np.concatenate([rows, self.input_rows.start + np.arange(m)])
        points[places[:, None], :, columns] = np.concatenate([prediction.Q, prediction.B], 2).mT
        second[: own.states] = (member.W[:, None] @ points).transpose(2, 1, 0, 3)

    def _set_limits(self, members: Sequence[Member]) -> None:
        self.centre, lower, upper, backup = np.zeros((4, self.inputs, 1, self.agents, 1))
        for i, (limits, member) in enumerate(zip(self.input_sets, members, strict=True)):
            own = np.s_[: len(limits.centre), 0, i, 0]
            self.centre[own], lower[own], upper[own] = limits.centre, limits.lower, limits.upper
            backup[own] = member.largest_backup
        reach = np.maximum(_MAX_RADII / (np.abs(self.B).max(axis=(1, 2, 4)) + 1e-30), 2 * backup)
        self._moderate = self.centre - reach, self.centre + reach
        self.bounds = np.maximum(lower, self._moderate[0]), np.minimum(upper, self._moderate[1])
        self.polytopes = [i for i, limits in enumerate(self.input_sets) if not limits.is_box]

    def project_polytopes(self, u: Array, projected: Array) -> None:
        """Where `bounds` are not all of an agent's limits, mend u's projection (m, any, a, k)."""
        for i in self.polytopes:
            own = np.fmin(
                np.fmax(u[:, :, i], self._moderate[0][:, :, i]), self._moderate[1][:, :, i]
            )
            projected[:, :, i] = self.input_sets[i].project(own.T).T
