"""From a share to an input: u = backup + share · (wanted - backup)."""

from dataclasses import dataclass

import numpy as np

from safemesh.filters.choice import (
    ACCEPTED,
    BACKUP,
    BLENDED,
    CLIPPED,
    INVALID,
    OUTSIDE,
    Codes,
    Flags,
)
from safemesh.lookahead.filters.actuators import Actuators
from safemesh.model import Array

HUGE = 1e100
"""Deviations are cut to this, so that a backup is always finite."""


@dataclass(frozen=True, eq=False)
class Request:
    """What some agents ask for: (k, inputs) in absolute units, and (k, agents) flags."""

    backup: Array
    wanted: Array
    last: Array
    is_invalid: Flags
    is_clipped: Flags
    is_saturated: Flags


class Rule:
    """For some agents, whose inputs lie end to end."""

    def __init__(self, actuators: Actuators) -> None:
        self.actuators = actuators
        counts = [own.stop - own.start for own in actuators.slices.values()]
        self._owners = np.repeat(np.arange(len(counts)), counts)
        self._has_one_each = set(counts) == {1}
        self._ends = np.cumsum([0, *counts])

    def request(self, backup: Array, proposed: Array, last: Array) -> Request:
        """`backup` is F ξ as it comes. An agent with no finite proposal wants that."""
        is_invalid = self._any(~np.isfinite(proposed))
        unusable = is_invalid[:, self._owners]
        both = np.array([backup, np.where(unusable, backup, self.actuators.draw_in(proposed))])
        within, wanted = self.actuators.project(both, last)
        is_saturated = self._any(~(np.abs(within - backup) <= self.actuators.error))
        is_clipped = self._any(wanted != proposed)
        return Request(within, wanted, last, is_invalid, is_clipped, is_saturated)

    def apply(self, request: Request, shares: Array) -> tuple[Array, Codes]:
        """The inputs for these shares (k, agents), and each agent's reason."""
        shares = np.where(request.is_saturated, 0, shares)
        applied = request.wanted
        if not (is_whole := shares >= 1).all():
            between = request.backup + shares[:, self._owners] * (request.wanted - request.backup)
            between = self.actuators.project(between, request.last)  # only rounding moves it
            applied = np.where(is_whole[:, self._owners], applied, between)
        reasons = np.where(shares > 0, BLENDED, BACKUP).astype(np.int8)
        reasons[is_whole] = np.where(request.is_clipped, CLIPPED, ACCEPTED)[is_whole]
        reasons[request.is_invalid] = INVALID
        reasons[request.is_saturated] = OUTSIDE
        return applied, reasons

    def _any(self, flags: Flags) -> Flags:
        """For each agent, whether any of its inputs has the flag."""
        if self._has_one_each:
            return flags
        counts = np.zeros((len(flags), len(self._owners) + 1))
        np.cumsum(flags, axis=1, out=counts[:, 1:])
        return np.diff(counts[:, self._ends]) > 0
