"""One region's decision: how much of each member's change of input its limits can bear."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from safemesh.filters.choice import Flags, Indices
from safemesh.lookahead.bounds.forecast import Forecast
from safemesh.lookahead.bounds.region import Region
from safemesh.lookahead.bounds.safe_set import SafeSet
from safemesh.lookahead.bounds.step import one_step
from safemesh.lookahead.share import RegionShare
from safemesh.model import Array

RESOLUTION = 2.0**28
"""Grants are rounded down to whole numbers of its inverse, so that messages carry them exactly."""

_UNSPENT = 1e-4  # of each row, so that the next reading's rounding does not overfill it
_LOADS_AT_ONCE = 400_000


class Grants(NamedTuple):
    """For k states: each member's share (members, k), the row that cut it, and if all rows hold."""

    shares: Array
    rows: Indices
    holds: Flags


class Grantor:
    """Answers for the limits of `owners`, who all have this share's region and terminal box.

    States and changes are deviations in the file's units, laid out by `region`, one a column.
    """

    def __init__(self, share: RegionShare, owners: Collection[str]) -> None:
        self.region = region = Region(share.members, owners, share.promises)
        self._state_scale, self._input_scale = np.split(region.scale[:, None], [region.size])
        box = np.zeros(region.size)
        for name, places in region.extended.items():
            box[places] = share.part.terminal_box[name] / region.scale[places]
        step, self._F = one_step(region), region.gain(share.backups)
        self._set = SafeSet(region, step, Forecast(step, self._F, share.part.horizon), box)
        self.describe, self.is_empty = self._set.describe, self._set.is_empty
        self._at_once = max(1, _LOADS_AT_ONCE // len(self._set.room))
        counts = [len(places) for places in region.inputs.values()]
        self._whose = np.tile(np.repeat(np.eye(len(counts)), counts, axis=0), (2, 1))
        self._unit_demands = self._set.unit_demands()
        self._at_most = np.maximum(self._unit_demands, 0)

    def backups(self, states: Array) -> Array:
        return self._input_scale * (self._F @ (states / self._state_scale))

    def levels(self, states: Array) -> Array:
        scaled = states / self._state_scale
        return np.concatenate([self._set.levels(scaled[:, some]) for some in self._runs(states)])

    def grants(self, states: Array, changes: Array, margin: float = 0.0) -> Grants:
        """`changes` go from each member's backup to an input within its limits and rates."""
        states, changes = states / self._state_scale, changes / self._input_scale
        runs = [self._grants(states[:, k], changes[:, k], margin) for k in self._runs(states)]
        return runs[0] if len(runs) == 1 else Grants(*map(np.hstack, zip(*runs, strict=True)))

    def _runs(self, states: Array) -> list[slice]:
        return [slice(k, k + self._at_once) for k in range(0, states.shape[1], self._at_once)]

    def _grants(self, states: Array, changes: Array, margin: float) -> Grants:
        slack = self._set.room[:, None] - self._set.backup_loads(states)
        holds = slack.min(axis=0) >= 0  # and not if one is NaN
        shares = np.ones((self._whose.shape[1], 1)) * holds
        cut_by = np.zeros(shares.shape, dtype=np.intp) + slack.argmin(axis=0)
        sizes = np.maximum(np.concatenate([changes, -changes]), 0)
        spendable = np.maximum(slack - _UNSPENT - margin, 0)
        is_short = ~(self._at_most @ sizes <= spendable) & holds
        for case in np.flatnonzero(is_short.any(axis=0)):
            rows = np.flatnonzero(is_short[:, case])
            effects = self._unit_demands[rows] @ (sizes[:, [case]] * self._whose)
            allowed = share_equally(spendable[rows, case], as_demands(effects))
            shares[:, case], cut_by[:, case] = allowed.min(axis=0), rows[allowed.argmin(axis=0)]
        return Grants(np.fmax(np.floor(shares * RESOLUTION), 0) / RESOLUTION, cut_by, holds)


def as_demands(effects: Array) -> Array:
    """A change that helps a row counts for nothing, since its agent may yet fall back."""
    return np.maximum(effects, 0)


def share_equally(slack: Array, demands: Array) -> Array:
    """The share of its demand (rows, agents) that each agent gets of each row's slack.

    All get the same amount, but those who need less, whose rest goes to the others. With the j
    smallest demands met, that amount is what remains over the number left. The right j gives most.
    """
    ordered = np.sort(demands, axis=1)
    met = np.zeros(demands.shape)
    np.cumsum(ordered[:, :-1], axis=1, out=met[:, 1:])
    remaining = slack[:, None] - met
    amount = (remaining / np.arange(demands.shape[1], 0, -1)).max(axis=1, keepdims=True)
    shares = np.ones(demands.shape)
    np.divide(amount, demands, out=shares, where=~(demands <= amount))
    return shares
