"""Runs one state machine over ZeroMQ."""

import asyncio
import math
import threading
from collections.abc import Callable
from pathlib import Path
from queue import SimpleQueue
from time import monotonic
from typing import Protocol

from safemesh.protocol.control import Ack, Control, Stop
from safemesh.protocol.faults import LinkFaults
from safemesh.protocol.findings import Findings
from safemesh.protocol.machine import Effect, Machine, Record, Send, Work
from safemesh.protocol.messages import COORDINATOR, Message, Tick
from safemesh.protocol.transport.links import Links
from safemesh.protocol.transport.service import Service
from safemesh.protocol.transport.uplink import Uplink

_LINKS_UP_S = 0.5  # a machine starts sooner if its links are up
_HAND_IN_S = 30.0
_HAND_IN_ON_SIGNAL_S = 0.5


class Host(Protocol):
    """What a driver needs of the process around it."""

    on_progress: Callable[[str, int], None] | None
    """Told the machine's phase and step after each event, before its messages leave."""

    findings: Findings | None

    def keep(self, record: Record) -> bool:
        """See a record before any later effect. True if it needs no place in the journal."""

    def hear(self, sender: str, message: Control) -> bool:
        """Take a message that is neither the machine's nor the driver's. False to drop it."""

    def keep_house(self) -> list[Effect]:
        """Called several times a second, while the machine runs."""

    def troubles(self) -> list[str]:
        """For the status."""

    def halt(self) -> list[Effect]:
        """The last effects of a machine that will not be called again."""


class Driver(Service):
    """Feeds a machine with messages and the time, and carries out its effects.

    `run` returns when the coordinator ends the job, which sets `is_dismissed`, or on SIGTERM.
    """

    def __init__(
        self,
        machine: Machine,
        host: Host,
        links: Links,
        uplink: Uplink,
        health_file: Path,
        faults: LinkFaults | None = None,
    ) -> None:
        super().__init__(links, health_file)
        self.is_dismissed = False
        self._machine = machine
        self._host = host
        self._uplink = uplink
        uplink.findings = host.findings
        self._faults = faults
        self._is_running = self._is_leaving = False
        self._early: list[tuple[str, Message]] = []
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at_s = math.inf
        self._jobs: SimpleQueue[Work] | None = None

    def _begin(self, start_by_s: float | None = None) -> None:
        """Start the machine once its first messages can leave, or a peer is at work already."""
        if self._is_running or self._is_leaving:
            return
        start_by_s = start_by_s or monotonic() + _LINKS_UP_S
        is_down = any(s != "up" for peer, s in self._links.tend().items() if peer != COORDINATOR)
        if is_down and monotonic() < start_by_s and len(self._early) < 1000:
            self._loop.call_later(0.01, self._begin, start_by_s)
            return
        self._is_running = True
        self._apply(self._machine.start(monotonic()))
        early, self._early = self._early, []
        for sender, message in early:
            self._deliver(sender, message)

    def _deliver(self, sender: str, message: Message | Control) -> None:
        if isinstance(message, Control):
            self._on_control(sender, message)
        elif self._is_running:
            if type(message) is Tick:
                self._uplink.count(message)
            self._apply(self._machine.receive(sender, message, monotonic()))
        elif not self._is_leaving:
            self._early.append((sender, message))

    def _on_control(self, sender: str, message: Control) -> None:
        if sender == COORDINATOR and isinstance(message, Ack):
            self._uplink.acknowledge(message)
            self._end_if_handed_in()
        elif sender == COORDINATOR and isinstance(message, Stop):
            self.is_dismissed = True
            self._leave(_HAND_IN_S)
        elif not self._host.hear(sender, message):
            self._links.dropped["malformed"] += 1
        elif self._is_running:
            self._apply([])  # the machine may now want to be woken sooner

    def _apply(self, effects: list[Effect]) -> None:
        machine = self._machine
        if self._host.on_progress is not None:
            self._host.on_progress(machine.phase, machine.step)
        if self._faults is not None:
            self._faults.advance(machine.phase, machine.step, monotonic())
        for effect in effects:
            if isinstance(effect, Send):
                if self._faults is None:
                    self._links.send(effect.peer, effect.message)
                else:
                    self._send_through(self._faults, effect)
            elif isinstance(effect, Work):
                self._hand_out(effect)
            elif not self._host.keep(effect):
                self._uplink.findings = self._host.findings
                self._uplink.record(effect.kind, effect.data)
        # A timer that fires too soon is merely set again, so most messages leave it alone.
        if (wake_at_s := machine.wake_at_s) < self._timer_at_s:
            self._set_timer(wake_at_s)

    def _set_timer(self, at_s: float) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer_at_s = at_s
        self._timer = self._loop.call_at(at_s, self._wake)

    def _wake(self) -> None:
        self._timer, self._timer_at_s = None, math.inf
        if self._is_running:
            now_s = monotonic()
            self._apply(self._machine.wake(now_s) if now_s >= self._machine.wake_at_s else [])

    def _send_through(self, faults: LinkFaults, send: Send) -> None:
        whole = self._links.encode(send.message)
        for delay_s, is_corrupt in faults.copies(send.peer):
            payload = faults.corrupted(whole) if is_corrupt else whole
            if delay_s > 0:
                self._loop.call_later(delay_s, self._links.send_payload, send.peer, payload)
            else:
                self._links.send_payload(send.peer, payload)

    def _hand_out(self, work: Work) -> None:
        if self._jobs is None:
            self._jobs = SimpleQueue()
            # A daemon, since a job may never return.
            threading.Thread(target=self._work, args=(self._jobs,), daemon=True).start()
        self._jobs.put(work)

    def _work(self, jobs: SimpleQueue[Work]) -> None:
        while True:
            work = jobs.get()
            self._call_from_thread(self._finish_work, work, work.job())

    def _finish_work(self, work: Work, result: object) -> None:
        if self._is_running:
            self._apply(work.finish(result, monotonic()))

    def _keep_house(self, link_states: dict[str, str]) -> None:
        self._uplink.troubles = self._host.troubles()
        self._uplink.keep_house(link_states)
        if self._is_running:
            self._apply(self._host.keep_house())

    def _on_signal(self) -> None:
        self._leave(_HAND_IN_ON_SIGNAL_S)

    def _leave(self, within_s: float) -> None:
        self._loop.call_later(within_s, self._end)
        if not self._is_leaving:
            self._is_leaving = True
            if self._is_running:
                self._is_running = False
                self._apply(self._host.halt())
            self._uplink.record_traffic()
        self._end_if_handed_in()

    def _end_if_handed_in(self) -> None:
        if self._is_leaving and self._uplink.is_handed_in:
            self._end()

    def _end(self) -> None:
        if self._crash is None:
            self._uplink.leave()
        super()._end()
