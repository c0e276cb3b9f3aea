"""Runs a dialogue, an algorithm written as a generator of talks, over a mailbox."""

import math
from collections.abc import Generator, Mapping
from dataclasses import dataclass
from typing import Generic, Self, TypeAlias, TypeVar

from safemesh.errors import FleetError
from safemesh.protocol.machine import Effect
from safemesh.protocol.mailbox import Mailbox
from safemesh.protocol.messages import Vector

Result = TypeVar("Result")

_PROBE_AFTER = 0.05  # of the patience: until then, a peer that is not ready need not answer
_WARY_FOR = 100  # calm intervals after a loss
_BACKOFF = 1.3


@dataclass(frozen=True, slots=True)
class Talk:
    """Send a vector to each peer in `say`, then wait for one of the given size from `hear`."""

    say: Mapping[str, Vector]
    hear: Mapping[str, int]


Dialogue: TypeAlias = Generator[Talk, dict[str, Vector], Result]


@dataclass(frozen=True)
class Pacing:
    """How soon to ask again, and when to give up.

    Asking early wastes messages on a sound network, and asking late wastes time on a bad one. So
    the wait is `calm_s` until a loss has been seen, and `hurried_s` for a while after.
    """

    calm_s: float
    hurried_s: float
    patience_s: float

    @classmethod
    def lock_step(cls, fleet_size: int, patience_s: float) -> Self:
        calm_s = min(0.25 + 0.003 * fleet_size, patience_s / 10)
        return cls(calm_s, calm_s / 16, patience_s)

    @classmethod
    def real_time(cls, window_s: float) -> Self:
        """For a step that must be over within `window_s`. Its deadline stands in for patience."""
        return cls(window_s / 3, window_s / 20, math.inf)

    def require_progress(
        self, heard_at_s: Mapping[str, float], waiting_since_s: float, now_s: float
    ) -> None:
        """Raise FleetError, with the peers' names, if a wait for them has lasted too long."""
        waited_s = now_s - waiting_since_s
        if waited_s < self.patience_s:
            return
        silent = [peer for peer, at_s in heard_at_s.items() if now_s - at_s >= self.patience_s]
        if silent:
            raise FleetError(f"{', '.join(silent)} stayed silent for {self.patience_s:g} s")
        if waited_s >= 10 * self.patience_s:
            raise FleetError(f"{', '.join(heard_at_s)} made no progress for {waited_s:.0f} s")


class Conversation(Generic[Result]):
    """One run of a dialogue. `result` holds its value once `is_over`.

    With `pauses`, it returns after each talk that sends, and asks to be woken at once. That lets
    the messages leave before a long computation.
    """

    result: Result

    def __init__(
        self, dialogue: Dialogue[Result], mailbox: Mailbox, pacing: Pacing, pauses: bool = False
    ) -> None:
        self.is_over = False
        self.wake_at_s = math.inf
        self.heard: dict[str, Vector] = {}
        self._dialogue = dialogue
        self._mailbox = mailbox
        self._pacing = pacing
        self._pauses = pauses
        self._missing: dict[str, int] | None = None  # None before the first talk
        self._waiting_since_s: float | None = None
        self._interval_s = 0.0

    def advance(self, now_s: float) -> list[Effect]:
        """Go as far as the mailbox allows. Call at the start, on each message, and when woken."""
        effects: list[Effect] = []
        while not self.is_over:
            if self._missing and not self._collect(self._missing):
                return effects + self._wait(self._missing, now_s)
            try:
                first = self._missing is None
                talk = next(self._dialogue) if first else self._dialogue.send(self.heard)
            except StopIteration as stop:
                self.result, self.is_over, self.wake_at_s = stop.value, True, math.inf
                break
            self.heard, self._missing, self._waiting_since_s = {}, dict(talk.hear), None
            for peer, values in talk.say.items():
                effects.append(self._mailbox.say(peer, values))
            if self._pauses and (talk.say or not talk.hear):
                self.wake_at_s = now_s
                break
        return effects

    def _collect(self, missing: dict[str, int]) -> bool:
        for peer, size in tuple(missing.items()):
            values = self._mailbox.take(peer, size)
            if values is not None:
                self.heard[peer] = values
                del missing[peer]
        return not missing

    def _wait(self, missing: Mapping[str, int], now_s: float) -> list[Effect]:
        pacing, mailbox = self._pacing, self._mailbox
        if self._waiting_since_s is None:
            wary = now_s - mailbox.loss_at_s < _WARY_FOR * pacing.calm_s
            self._interval_s = pacing.hurried_s if wary else pacing.calm_s
            self._waiting_since_s, self.wake_at_s = now_s, now_s + self._interval_s
        if now_s < self.wake_at_s:
            return []
        heard_at_s = {peer: mailbox.heard_at_s.get(peer, -math.inf) for peer in missing}
        pacing.require_progress(heard_at_s, self._waiting_since_s, now_s)
        if math.isinf(pacing.patience_s):  # a deadline is near, and it bounds the repeats
            self._interval_s = pacing.hurried_s
        else:
            self._interval_s = min(self._interval_s * _BACKOFF, pacing.calm_s)
        self.wake_at_s = now_s + self._interval_s
        probe = now_s - self._waiting_since_s >= _PROBE_AFTER * pacing.patience_s
        return [mailbox.ask_again(peer, probe) for peer in missing]
