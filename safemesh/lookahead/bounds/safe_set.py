"""A region's look-ahead set, as rows that a state must not fill."""

import numpy as np

from safemesh.lookahead.bounds.forecast import Forecast
from safemesh.lookahead.bounds.region import Region
from safemesh.lookahead.bounds.step import Step
from safemesh.model import Array

ALLOWANCE = 1e-7
"""The share of every limit, and of the terminal box, that is left for rounding."""
LARGEST = 1e5
"""How many times its scale an entry of z may be, so that rounding stays within the allowance."""


class SafeSet:
    """The states whose `loads` are all within `room`.

    The rows are both sides of each limit at each step before the horizon, each coordinate of the
    terminal box at the horizon, and last the size of z. A load is a share of its limit. It is
    convex and positively homogeneous in z, and so the load of a sum is at most the sum of loads.
    """

    def __init__(self, region: Region, step: Step, forecast: Forecast, box: Array) -> None:
        self.region, self._step, self._forecast, self._box = region, step, forecast, box
        self._horizon = forecast.steps
        self._sides = 1 / np.append(step.limits.upper, step.limits.lower)[:, None]
        unknown = np.concatenate(
            [forecast.misread(region.noise), forecast.disturbed(region.noise, from_step=1)], axis=2
        )
        taken = self._loads(unknown, np.zeros((1, 2)), is_signed=False)
        # The box holds the state less what disturbances and later noise did to it.
        taken[-1 - len(box) :, 1] = 0
        self.room: Array = 1 - ALLOWANCE - taken.sum(axis=1)
        self.is_empty = not self.room.min() > 0

    def loads(self, z: Array) -> Array:
        """Of shape (rows, cases), for one z = (ξ, u) in each column."""
        return self._loads(self._forecast.values(z), z)

    def backup_loads(self, states: Array) -> Array:
        return self.loads(self._forecast.closed @ states)

    def levels(self, states: Array) -> Array:
        """For each column, the least factor by which the set must grow to hold it."""
        if self.is_empty:
            return np.full(states.shape[1], np.inf)
        return np.asarray((self.backup_loads(states) / self.room[:, None]).max(axis=0))

    def unit_demands(self) -> Array:
        """The most that a change of +1, or else -1, in each input adds to each row: (rows, 2m).

        This step's limits on the commands have none: the backup and the projected proposal both
        meet them, and so does all between.
        """
        size, count = self.region.size, len(self._step.limits.H)
        changes = np.eye(len(self.region.scale))[:, size:]
        demands = self.loads(np.hstack([changes, -changes]))
        # What is zero but for rounding must not stop an input at a row that is full.
        demands[np.abs(demands) < 1e-13 * demands.max(axis=0)] = 0
        for end in (count, 2 * count):
            demands[end - self._step.commanded : end] = 0
        return demands

    def describe(self, row: int) -> tuple[str, str]:
        """The owner of a row, and its limit in words."""
        labels = self._step.limits.labels
        if row < self._horizon * len(labels):
            return labels[row % len(labels)]
        return "", "the terminal box"

    def _loads(self, values: Array, z: Array, is_signed: bool = True) -> Array:
        forecast, T = self._forecast, self._horizon
        rho = forecast.channel_sizes(values)
        limits = values[:T, forecast.limit_rows]
        spread = forecast.limit_spread(rho)[:T]
        sides = np.concatenate(
            [spread + limits, spread - limits if is_signed else spread + limits], 1
        )
        last = np.abs(values[T, forecast.state_rows])
        last += forecast.last_state_spread(rho)
        return np.concatenate(
            [
                (sides * self._sides).reshape(T * len(self._sides), z.shape[1]),
                last / self._box[:, None],
                np.abs(z).max(axis=0, keepdims=True) / LARGEST,
            ]
        )
