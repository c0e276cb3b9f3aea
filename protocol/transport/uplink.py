"""A process's side of its link to the coordinator. Nothing here ever waits for an answer."""

import math
import time
from collections import Counter
from typing import Any

from safemesh.protocol.control import Ack
from safemesh.protocol.findings import Findings
from safemesh.protocol.journal import Journal
from safemesh.protocol.machine import Machine
from safemesh.protocol.messages import COORDINATOR, Alive, Tick
from safemesh.protocol.report import Report
from safemesh.protocol.transport.links import Links

_RESEND_S = 0.5
_REPORT_EVERY_S = 0.45


class Uplink:
    """Journals records, hands them in one chunk at a time, and reports the process's state.

    A link counts as silent after `silence_s` without a message, while the machine is at work.
    Whoever audits steps sets `findings`.
    """

    def __init__(self, links: Links, journal: Journal, machine: Machine, silence_s: float) -> None:
        self.finish: dict[str, Any] | None = None
        self.findings: Findings | None = None
        self.troubles: list[str] = []
        self._links = links
        self._journal = journal
        self._machine = machine
        self._silence_s = silence_s
        self._has_coordinator = COORDINATOR in links.peers
        self._resend_at_s = self._report_at_s = -math.inf
        self._link_states: dict[str, str] = {}
        self._last_heard: dict[str, tuple[int, float]] = {}  # a count of messages, and since when
        self._reasons: Counter[str] = Counter()
        self._counted_step = 0

    @property
    def is_handed_in(self) -> bool:
        return self._journal.is_handed_in or not self._has_coordinator

    def record(self, kind: str, data: dict[str, Any]) -> None:
        self._journal.append(kind, data)
        self._ship()
        if kind == "finish":
            self.finish = self.finish or data
            self._report(self._machine.phase)
        elif kind == "steps" and (data["events"] or data.get("pending")):
            self._report(self._machine.phase)

    def count(self, tick: Tick) -> None:
        """Note why the plant got what it did in the step before `tick`."""
        if tick.step > self._counted_step and tick.reason:
            self._counted_step = tick.step
            self._reasons[tick.reason] += 1

    def acknowledge(self, ack: Ack) -> None:
        self._journal.acknowledge(ack)
        self._resend_at_s = -math.inf
        self._ship()

    def keep_house(self, link_states: dict[str, str]) -> None:
        now_s = time.monotonic()
        self._link_states = {
            peer: "silent" if self._is_silent(peer, now_s) and state == "up" else state
            for peer, state in link_states.items()
        }
        if link_states.get(COORDINATOR) == "up":
            self._ship()
            if now_s >= self._report_at_s:
                self._report(self._machine.phase)
            else:
                self._links.send(COORDINATOR, Alive())

    def record_traffic(self) -> None:
        links = self._links
        traffic = {"sent": links.sent, "received": links.received, "dropped": links.dropped}
        self.record("traffic", traffic)

    def leave(self) -> None:
        self._report("left")

    def _is_silent(self, peer: str, now_s: float) -> bool:
        count = self._links.received[peer]
        is_due = peer != COORDINATOR and self._machine.phase == "run"
        if not is_due or self._last_heard.get(peer, (-1,))[0] != count:
            self._last_heard[peer] = (count, now_s)
        return now_s - self._last_heard[peer][1] > self._silence_s

    def _ship(self) -> None:
        now_s = time.monotonic()
        is_due = self._has_coordinator and now_s >= self._resend_at_s
        if is_due and (chunk := self._journal.next_chunk()) is not None:
            self._resend_at_s = now_s + _RESEND_S
            self._links.send(COORDINATOR, chunk)

    def _report(self, phase: str) -> None:
        if not self._has_coordinator:
            return
        self._report_at_s = time.monotonic() + _REPORT_EVERY_S
        lost = Counter({"records lost": self._journal.lost})
        counters = self._machine.counters + self._links.dropped + lost
        step = self._machine.step
        report = Report(
            phase,
            step,
            self._link_states,
            self._reasons,
            counters,
            self.finish,
            self.findings,
            self.troubles,
        )
        self._links.send(COORDINATOR, report.to_message())
