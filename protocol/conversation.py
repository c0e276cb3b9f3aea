"""Runs one agent's `Program` over a mailbox."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, Self, cast

import numpy as np

from safemesh.collective import Agree, Exchange, Program, Progress, Result
from safemesh.errors import FleetError, SynthesisError
from safemesh.model import Place
from safemesh.protocol.consensus import agree_over_tree
from safemesh.protocol.machine import Effect
from safemesh.protocol.mailbox import Mailbox
from safemesh.protocol.messages import Vector

_PROBE_AFTER = 0.05  # of the patience: until then, a peer that is not ready need not answer
_WARY_FOR = 100  # calm intervals after a loss
_BACKOFF = 1.3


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
    """One run of a program. `result` holds its value once `is_over`.

    With `pauses`, it returns after each exchange that sends, and asks to be woken at once. That
    lets the messages leave before a long computation. It always does so after a `Progress`.

    In real time, `window` is when the step began and how long it may take, in seconds.
    """

    result: Result

    def __init__(
        self,
        program: Program[Result],
        place: Place,
        mailbox: Mailbox,
        pacing: Pacing,
        pauses: bool = False,
        on_progress: Callable[[Progress], None] = lambda _: None,
        window: tuple[float, float] = (0.0, math.inf),
    ) -> None:
        self.is_over = False
        self.wake_at_s = math.inf
        self._heard: dict[str, Vector] = {}
        self._programs: list[Program[Any]] = [program]  # and on top, an agreement under way
        self._place = place
        self._window = window
        self._due_at_s = math.inf
        self._mailbox = mailbox
        self._pacing = pacing
        self._pauses = pauses
        self._on_progress = on_progress
        self._exchange: Exchange | None = None
        self._missing: dict[str, int] = {}
        self._waiting_since_s: float | None = None
        self._interval_s = 0.0

    def advance(self, now_s: float) -> list[Effect]:
        """Go as far as the mailbox allows. Call at the start, on each message, and when woken."""
        effects: list[Effect] = []
        while not self.is_over:
            if not self._collect(self._missing):
                if now_s < self._due_at_s:
                    effects += self._wait(self._missing, now_s)
                    self.wake_at_s = min(self.wake_at_s, self._due_at_s)
                    return effects
                while self._missing:
                    self._mailbox.skip(self._missing.popitem()[0])
            # In the order asked for, not that of arrival, which must change nothing.
            reply = self._exchange and {
                peer: self._heard[peer].copy()
                for peer in self._exchange.sizes
                if peer in self._heard
            }
            request, self._exchange = self._resume(reply), None
            if isinstance(request, Exchange):
                self._exchange, self._missing = request, dict(request.sizes)
                self._heard, self._waiting_since_s = {}, None
                self._due_at_s = self._window[0] + request.due * self._window[1]
                effects += [
                    self._say(peer, values)
                    for peer, values in request.outgoing.items()
                    if peer not in self._mailbox.distrusted
                ]
                if not (self._pauses and (request.outgoing or not request.sizes)):
                    continue
            elif isinstance(request, Progress):
                self._on_progress(request)
            self.wake_at_s = math.inf if self.is_over else now_s
            break
        return effects

    def _resume(self, reply: object) -> Exchange | Progress | None:
        """The next request that is not an agreement, or None at the program's end."""
        while self._programs:
            try:
                request = self._programs[-1].send(reply)
            except StopIteration as stop:
                self._programs.pop()
                reply = stop.value
                continue
            if not isinstance(request, Agree):
                return request
            self._programs.append(agree_over_tree(request, self._place))
            reply = None
        self.result, self.is_over = cast(Result, reply), True
        return None

    def _say(self, peer: str, values: Vector) -> Effect:
        if np.count_nonzero(np.isfinite(values)) < len(values):
            # The peer would drop it, and then wait for it until its patience ran out.
            raise SynthesisError(
                "the agents reached a number that is not finite", "numerical failure"
            )
        return self._mailbox.say(peer, np.array(values, dtype=float))

    def _collect(self, missing: dict[str, int]) -> bool:
        for peer, size in tuple(missing.items()):
            values = self._mailbox.take(peer, size)
            if values is not None:
                self._heard[peer] = values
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
