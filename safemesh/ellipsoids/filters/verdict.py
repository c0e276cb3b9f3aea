"""The explicit filter's verdict, which depends on the fleet's sums alone."""

import math
from typing import NamedTuple

import numpy as np

from safemesh.ellipsoids.filters.group import Group
from safemesh.filters.choice import (
    ACCEPT_LEVEL,
    ACCEPTED,
    BACKUP,
    BLENDED,
    INVALID,
    OUTSIDE,
    OUTSIDE_LEVEL,
    Codes,
    Indices,
)
from safemesh.model import Array
from safemesh.options import Intervention, Links

LEVEL_SCALE = 2.0**30
DISTANCE_SCALE = 2.0**20
TERM_CAP = 2.0**40
"""4,096 capped terms still add exactly in a float64."""

BLEND_POINTS = 9


class Verdict(NamedTuple):
    """The option, its set, and the reason that they give: numbers, or arrays for a batch."""

    option: int | Indices
    set: int | Indices
    reason: int | Indices


class Options(NamedTuple):
    """What a group's agents choose between: `wanted` (m, 1, a, k) and `backups` (m, s, a, k).

    `reasons` (a, k) says whether each proposal is as it came, clipped or invalid.
    """

    wanted: Array
    backups: Array
    reasons: Codes
    any_invalid: bool


class ExplicitRule:
    """The verdict that every agent draws from the sums of the terms."""

    def __init__(
        self, sets: int, links: Links, intervention: Intervention, margin: float = 0.0
    ) -> None:
        self.is_lossy = links == "lossy"
        self.options = BLEND_POINTS if intervention == "blend" else 2
        self.to_backup = np.linspace(0, 1, self.options)
        self._sets = sets
        self._shares: list[float] = self.to_backup.tolist()
        accept = LEVEL_SCALE * (ACCEPT_LEVEL - margin)
        self._highest = [accept] * (self.options - 1) + [LEVEL_SCALE]
        self._reasons = [ACCEPTED] + [BLENDED] * (self.options - 2) + [BACKUP]

    def judge(self, sums: Array, vouched: int | None = None) -> Verdict:
        """Of the options that pass, the one that changes the learners' inputs least.

        A tie goes to the earlier option, and then to the lower set.
        """
        *rows, distances = sums.reshape(-1, self._sets).tolist()
        lowest, backup = min(rows[-1]), self.options - 1
        if vouched is None and not lowest <= OUTSIDE_LEVEL * LEVEL_SCALE:
            return Verdict(backup, rows[-1].index(lowest), OUTSIDE)
        least, best = math.inf, (backup, rows[-1].index(lowest) if vouched is None else vouched)
        for option, levels in enumerate(rows):
            share, highest = self._shares[option], self._highest[option]
            if least > 0 and min(levels) <= highest:
                for index, level in enumerate(levels):
                    if level <= highest and share * distances[index] < least:
                        least, best = share * distances[index], (option, index)
        return Verdict(*best, self._reasons[best[0]])

    def judge_batch(self, sums: Array) -> Verdict:
        """`judge` for each column of exact sums (options + 1, s, k)."""
        passes = sums[:-1] <= np.reshape(self._highest, (-1, 1, 1))
        changes = np.where(passes, self.to_backup[:, None, None] * sums[-1], np.inf)
        option, index = np.divmod(changes.reshape(-1, sums.shape[2]).argmin(axis=0), self._sets)
        reason = np.take(self._reasons, option)
        for k in np.flatnonzero(~passes[-1].any(axis=0)):
            option[k], index[k], reason[k] = self.judge(sums[:, :, k])
        return Verdict(option, index, reason)

    def settle(self, group: Group, options: Options, verdict: Verdict) -> tuple[Array, Codes]:
        """The agents' inputs (m, 1, a, k) and reasons (a, k)."""
        wanted, backups, reasons, any_invalid = options
        option, index, reason = verdict
        if isinstance(index, int):
            backup = backups[:, index, None]
        else:
            backup = backups.swapaxes(1, 2)[:, None, :, index, np.arange(len(index))]
        if isinstance(option, int) and reason != BLENDED:
            applied = backup if option else wanted
        else:
            share = self.to_backup[option]
            # A point between two inputs on a limit can round to just beyond it.
            between = (1 - share) * wanted + share * backup
            applied = np.minimum(np.maximum(between, group.bounds[0]), group.bounds[1])
            group.project_polytopes(between, applied)
        if any_invalid:
            applied = np.where(reasons == INVALID, backup, applied)
        return applied, np.maximum(reasons, reason)
