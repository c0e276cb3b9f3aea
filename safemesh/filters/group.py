"""Agents' levels and backups, for many agents and many states in each numpy call.

A fleet's agent is a group of one, and `SafetyFilter` makes a few large groups, so both run this
code. Smaller agents are padded with zeros. In shapes, n counts states, m inputs, p points, c
candidate inputs, s sets, a agents and k the states of a batch. Sums and maxima run over leading
axes, where numpy is quickest. z is (x_N, 1) in deviations, of shape (width, a, k). Inputs are in
absolute units.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from safemesh.certificate.parts import Share
from safemesh.filters.blocks import block_product
from safemesh.filters.choice import INVALID, Flags, Indices
from safemesh.filters.inputs import input_set
from safemesh.filters.prediction import predict
from safemesh.model import AgentModel, Array

_MAX_RADII = 1e4
"""Inputs are cut where they move the state this far. Larger ones could round the rest away."""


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

    def __init__(self, model: AgentModel, share: Share) -> None:
        self.model = model
        self.W = np.linalg.cholesky(np.array([part.P for part in share.parts])).mT
        self.K = np.array([part.gain(model) for part in share.parts])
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


@dataclass(slots=True)
class Screened:
    """Proposals and their projections `wanted` (m, 1, a, k), and each one's own reason (a, k).

    `invalid` (a, k) is None if no proposal is. The operating input stands in for those that are.
    """

    proposed: Array
    wanted: Array
    invalid: Flags | None
    reasons: Indices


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

        # The first product gives the features and the backups, and the second the points.
        features = sizes.states + sizes.signed + sizes.unsigned + m
        self._input_rows = slice(features - m, features)
        self._unsigned_rows = slice(features - m - sizes.unsigned, features - m)
        first = np.zeros((a, features + m * s, sizes.width))
        second = np.zeros((a, sizes.states, 1 + sizes.corners + sizes.leftovers, s, features))
        for member, reading, spreading in zip(members, first, second, strict=True):
            self._place(member, reading, spreading)
        self._first = block_product(first)
        self._second = block_product(second.reshape(a, -1, features))
        self._features = features
        self._ahead_shape = (*second.shape[1:3], 1, s, a, -1)
        self.B: Array = second[..., -m:].transpose(4, 1, 2, 3, 0)[:, :, :, None, :, :, None].copy()
        """What a unit of each input adds to the points: (m, n, p, 1, s, a, 1)."""
        self._set_limits()

    def _place(self, member: Member, first: Array, second: Array) -> None:
        """Write one agent's matrices into its padded ones."""
        prediction, own, m = member.prediction, member.sizes, len(member.model.inputs)
        rows = np.empty(len(prediction.R), dtype=np.intp)
        rows[~prediction.unsigned] = self.sizes.states + np.arange(own.signed)
        rows[prediction.unsigned] = self._unsigned_rows.start + np.arange(own.unsigned)
        first[: own.states, : own.states] = np.eye(own.states)
        first[rows, : own.width] = prediction.R
        backups = first[self._input_rows.stop :].reshape(self.inputs, self.sets, -1)
        backups[:m, :, : own.width - 1] = member.K.swapaxes(0, 1)
        backups[:m, :, own.width - 1] = member.model.operating_input[:, None]

        points = np.zeros((second.shape[1], own.states, second.shape[3]))
        points[0, :, : own.states] = np.eye(own.states)
        places = np.arange(1, 1 + len(prediction.Q))
        places[own.corners :] += self.sizes.corners - own.corners
        columns = np.concatenate([rows, self._input_rows.start + np.arange(m)])
        points[places[:, None], :, columns] = np.concatenate([prediction.Q, prediction.B], 2).mT
        second[: own.states] = (member.W[:, None] @ points).transpose(2, 1, 0, 3)

    def _set_limits(self) -> None:
        self.centre, lower, upper = np.zeros((3, self.inputs, 1, self.agents, 1))
        for i, limits in enumerate(self.input_sets):
            own = np.s_[: len(limits.centre), 0, i, 0]
            self.centre[own], lower[own], upper[own] = limits.centre, limits.lower, limits.upper
        reach = _MAX_RADII / (np.abs(self.B).max(axis=(1, 2, 4)) + 1e-30)
        self._least, self._most = self.centre - reach, self.centre + reach
        bounds = np.maximum(lower, self._least), np.minimum(upper, self._most)
        # Arrays of one shape are quicker to combine, so each shape has its own copy.
        self._bounds = {s: [bound.repeat(s, axis=1) for bound in bounds] for s in (1, self.sets)}
        self._polytopes = [(i, one) for i, one in enumerate(self.input_sets) if not one.is_box]

    def project(self, u: Array) -> Array:
        """The nearest inputs within the limits, for finite u of shape (m, 1 or s, a, k)."""
        lower, upper = self._bounds[u.shape[1]]
        projected: Array = np.minimum(np.maximum(u, lower), upper)
        for i, limits in self._polytopes:
            own = u[:, :, i].clip(self._least[:, :, i], self._most[:, :, i])
            projected[:, :, i] = limits.project(own.T).T
        return projected

    def screen(self, proposed: Array, is_finite: bool = False) -> Screened:
        """Bring proposals (m, 1, a, k) within the limits. One that is not finite is invalid."""
        invalid = None
        if not is_finite:
            invalid = ~np.logical_and.reduce(np.isfinite(proposed), axis=(0, 1))
            proposed = np.where(invalid, self.centre, proposed)
        wanted = self.project(proposed)
        reasons = self.differ(wanted, proposed).astype(np.intp)  # ACCEPTED is 0 and CLIPPED is 1
        if invalid is not None:
            reasons[invalid] = INVALID
        return Screened(proposed, wanted, invalid, reasons)

    def screen_one(self, proposal: Array | None) -> Screened:
        """`screen` for a group of one agent, whose learner may have given nothing."""
        if not len(self.input_sets[0].centre):
            return self.screen(self.centre, True)
        if proposal is None:
            return self.screen(self.centre + np.nan)
        return self.screen(proposal.reshape(-1, 1, 1, 1), math.isfinite(sum(proposal.tolist())))

    def differ(self, u: Array, v: Array) -> Flags:
        """Where (a, k) two inputs (m, 1, a, k) are not the same."""
        unequal = u != v
        flags: Flags = unequal[0, 0] if self.inputs == 1 else np.logical_or.reduce(unequal[:, 0])
        return flags

    def look_ahead(self, z: Array, u: Array) -> tuple[Array, Array]:
        """W times each point under u (m, 1, a, k), and each set's K x within the input limits.

        Their shapes are (n, p, 1, s, a, k) and (m, s, a, k).
        """
        rows = self._first(z)
        if self.sizes.unsigned:
            unsigned = rows[self._unsigned_rows]
            np.abs(unsigned, out=unsigned)
        np.subtract(u, self.centre, out=rows[self._input_rows, None])
        points = self._second(rows[: self._features]).reshape(self._ahead_shape)
        backups = rows[self._features :].reshape(self.inputs, self.sets, self.agents, -1)
        return points, self.project(backups)

    def squares(self, points: Array, shifts: Array | None = None) -> Array:
        """Each point's x'Px, (p, c, s, a, k), with the input moved by `shifts` (m, c, s, a, k)."""
        if shifts is None:
            points = points * points
        else:
            for index in range(self.inputs):
                moved = self.B[index] * shifts[index]
                moved += points
                points = moved
            points *= points
        squares: Array = np.add.reduce(points)
        return squares

    def spill(self, squares: Array) -> Array:
        """The most that the leftovers add to the norm of the next state: (c, s, a, k)."""
        spill: Array = np.add.reduce(np.sqrt(squares[self.corners.stop :]))
        return spill

    def worst(self, squares: Array) -> Array:
        """Each agent's highest next level, or with leftovers a bound on it: (c, s, a, k)."""
        worst: Array = np.maximum.reduce(squares[self.corners])
        if self.sizes.leftovers:
            worst = (np.sqrt(worst) + self.spill(squares)) ** 2
        return worst

    def now_and_next(self, z: Array, u: Array) -> tuple[Array, Array]:
        """The present levels, and the worst next levels under u (m, 1, a, k), each (s, a, k)."""
        squares = self.squares(self.look_ahead(z, u)[0])
        is_moderate = ((self._least <= u) & (u <= self._most)).all(axis=0)
        return squares[0, 0], np.where(is_moderate, self.worst(squares)[0], np.inf)

    # TEMPORARY
    def levels(self, z):
        return self.now_and_next(z.swapaxes(0, 1), self.centre)[0]

    def coast(self, z):
        return z.swapaxes(0, 1)

    def worst_levels(self, z, u):
        return self.now_and_next(z, u.reshape(-1, 1, 1, 1))[1]
