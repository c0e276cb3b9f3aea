"""A site's dealings with its neighbours' sites: whose clock to trust, and when the run begins."""

import math
from collections.abc import Callable
from typing import NamedTuple

from safemesh.launch.site.clocks import Clocks
from safemesh.launch.site.config import SiteConfig
from safemesh.launch.site.count import Count
from safemesh.protocol.machine import Effect, Send
from safemesh.protocol.messages import Ping, Pong, site_of

_PINGS_A_PERIOD = 2
_LEAST_JUMP_S = 1e-3


class Verdict(NamedTuple):
    """On this site's clock, at one tick.

    Attributes
    ----------
    is_confirmed
        A neighbour's clock agrees with it, or there is no neighbour, and it has not just jumped.
    knows_slot
        It is confirmed, or it was and has not jumped since.
    distrusted
        The neighbours whose clocks are off or not measured.
    failure
        Why the skew is past its bound, if it is.
    """

    is_confirmed: bool
    knows_slot: bool
    distrusted: tuple[str, ...]
    failure: str | None


class Neighbours:
    def __init__(self, config: SiteConfig, count: Count, offset: Callable[[], float]) -> None:
        self._agents = {site_of(agent): agent for agent in config.model.neighbours}
        self.wake_at_s = -math.inf if self._agents else math.inf
        self._config, self._count, self._offset = config, count, offset
        self._clocks = Clocks(self._agents.values(), config.skew_s, config.period_s)
        self._is_ready = self._knows_slot = False
        self._ready: set[str] = set()
        self._offset_s: float | None = None
        self._jump_s = 0.0  # since a neighbour last agreed
        self._their_step = -1

    def __contains__(self, process: str) -> bool:
        return process in self._agents

    def wake(self, now_s: float) -> list[Effect]:
        if now_s < self.wake_at_s:
            return []
        self.wake_at_s = now_s + min(self._config.period_s / _PINGS_A_PERIOD, 1.0)
        return self._ping(now_s)

    def receive(self, sender: str, message: Ping | Pong, now_s: float) -> list[Effect]:
        if isinstance(message, Pong):
            self._clocks.note(self._agents[sender], message.asked_at_s, message.time, now_s)
            return []
        effects: list[Effect] = [Send(sender, Pong(message.asked_at_s, now_s + self._offset()))]
        self._ready |= {sender} if message.is_ready else set()
        self._their_step = max(self._their_step, message.step)
        return effects + (self._ping(now_s) if self._count.hear(message.origin) else [])

    def judge(self, now_s: float, offset_s: float) -> Verdict:
        skew_s = self._config.skew_s
        agreeing, off = self._clocks.judge(now_s, offset_s)
        is_confirmed = bool(agreeing) or not self._agents
        jump_s = 0.0 if self._offset_s is None else offset_s - self._offset_s
        self._offset_s = offset_s
        self._jump_s = jump_s + (0.0 if is_confirmed else self._jump_s)
        has_jumped = abs(self._jump_s) > max(skew_s, _LEAST_JUMP_S)
        self._knows_slot = is_confirmed or (self._knows_slot and not has_jumped)
        if not self._knows_slot:
            self._count.step = max(self._count.step, self._their_step - 1)
        failure = f"its clock jumped by {self._jump_s:+.4g} s" if has_jumped else None
        if is_confirmed:
            self._jump_s = 0.0
        for agent, ahead_s in off.items():
            side = "behind" if ahead_s > 0 else "ahead of"
            failure = (
                f"its clock is {1e3 * abs(ahead_s):.1f} ms {side} "
                f"{agent}'s, past the skew of {1e3 * skew_s:g} ms"
            )
        distrusted = tuple(agent for agent in self._agents.values() if agent not in agreeing)
        return Verdict(is_confirmed and not has_jumped, self._knows_slot, distrusted, failure)

    def get_ready(self, is_ready: bool, verdict: Verdict, slot: int, now_s: float) -> list[Effect]:
        """Propose the run's start, once this site and its neighbours have agents and readings."""
        self._is_ready = is_ready
        may_begin = is_ready and verdict.is_confirmed and self._ready == self._agents.keys()
        return self._ping(now_s) if may_begin and self._count.propose(slot) else []

    def _ping(self, now_s: float) -> list[Effect]:
        ping = Ping(now_s, self._is_ready, self._count.origin, self._count.step)
        return [Send(site, ping) for site in self._agents]
