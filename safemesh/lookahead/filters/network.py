"""The look-ahead filter of a whole network, in one process."""

import numpy as np

from safemesh.filters.choice import OUTSIDE
from safemesh.filters.past import warn_of_missing_past
from safemesh.interfaces import Decided, Geometry, NetworkFilter
from safemesh.lookahead.filters.regions import Regions
from safemesh.lookahead.filters.rule import Rule
from safemesh.model import Array
from safemesh.network.network import Network


class LookAheadNetwork(NetworkFilter):
    """`decide` remembers the inputs that it gave, and whether the guarantee has started.

    It starts at the first state at which every row holds. After that a row may fail harmlessly,
    since the plan that was checked before still stands. A batch has no such past.
    """

    def __init__(self, network: Network, regions: Regions, margin: float) -> None:
        self._regions, self._margin = regions, margin
        self._rule = Rule(regions.actuators)
        self._operating_state = network.operating_state
        self._operating_input = network.operating_input
        self.reset()

    def reset(self) -> None:
        self._given = np.tile(self._operating_input, (max(self._regions.memory, 1), 1))
        self.forget()

    def forget(self) -> None:
        self._has_started = False

    def decide_batch(self, states: Array, proposed: Array, previous: Array | None) -> Decided:
        warn_of_missing_past(previous, self._regions.memory)
        return self._decide(states, proposed, previous, has_started=False)

    def decide(self, state: Array, proposed: Array, previous: Array | None) -> Decided:
        if previous is not None:
            told = previous[: len(self._given)]
            if (np.abs(told - self._given[: len(told)]) > self._regions.actuators.rounding).any():
                self.forget()  # the plan that was checked is for the inputs that it gave
            self._given = np.concatenate([told, self._given[len(told) :]])
        decided = self._decide(state[None], proposed[None], self._given[None], self._has_started)
        self._has_started = bool(decided.reasons.max() != OUTSIDE)
        self._given = np.concatenate([decided.applied, self._given[:-1]])
        return decided

    def level(self, geometry: Geometry, state: Array) -> float:
        return float(self._regions.levels(self._extended(state[None], self._given[None]))[0])

    def _extended(self, states: Array, previous: Array | None) -> Array:
        past = None if previous is None else previous - self._operating_input
        return self._regions.extended(states - self._operating_state, past)

    def _decide(
        self, states: Array, proposed: Array, previous: Array | None, has_started: bool
    ) -> Decided:
        extended = self._extended(states, previous)
        last = previous[:, 0] if previous is not None and previous.size else self._operating_input
        backup = self._operating_input + self._regions.backups(extended)
        request = self._rule.request(backup, proposed, last)
        shares, holds = self._regions.shares(extended, request.wanted - backup, self._margin)
        is_outside = ~(holds | has_started) | request.is_saturated.any(axis=1)
        shares[is_outside] = 0
        applied, reasons = self._rule.apply(request, shares)
        reasons[is_outside] = OUTSIDE
        return Decided(applied, reasons, -1 * is_outside)
