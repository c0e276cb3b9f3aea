"""Runs a fleet's state machines in one process, over a virtual network and on a virtual clock.

A seed fixes everything that happens. Computing takes no virtual time; each message takes `hop_s`.
"""

import heapq
import itertools
import math
import random
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

from safemesh.errors import FleetError
from safemesh.model import Plain
from safemesh.protocol.codec import Dropped, FleetId, decode, encode
from safemesh.protocol.faults import Fault, LinkFaults, ProcessAction, ProcessFaults
from safemesh.protocol.machine import Effect, Machine, Record, Send
from safemesh.protocol.messages import PLANT, SITE, Message

HOP_S = 1e-3
_SIGNAL_HOPS = 4  # a signal lands up to this many hops late, so that kills strike within a step
_FLEET = FleetId("simulated", "simulated")  # only corrupt messages pass through the codec

MachineFactory = Callable[[int, Plain | None], Machine]
"""Makes a process's machine, from its incarnation and its last checkpoint."""
Recorder = Callable[[str, str, Plain], None]
"""Takes a record's process, kind and data."""
_Event = Callable[[Machine, float], list[Effect]]


@dataclass
class _Process:
    name: str
    factory: MachineFactory
    link_faults: LinkFaults
    machine: Machine | None = None
    starts: int = 0
    checkpoint: Plain | None = None
    backlog: list[_Event] | None = None  # not None while it is paused
    timer_at_s: float = math.inf
    sent: Counter[str] = field(default_factory=Counter)


class Simulator:
    """`run` ends when the plant has finished, when every process has, or when one has failed.

    The coordinator has no machine here, so a fault that strikes it changes nothing, as in a fleet.
    """

    def __init__(
        self,
        factories: Mapping[str, MachineFactory],
        recorder: Recorder,
        faults: Sequence[Fault] = (),
        seed: int = 0,
        hop_s: float = HOP_S,
    ) -> None:
        self.now_s = 0.0
        self.finishes: dict[str, Plain] = {}
        self._recorder = recorder
        self._faults = faults
        self._seed = seed
        self._hop_s = hop_s
        self._processes = {
            name: _Process(name, factory, LinkFaults(faults, name, seed))
            for name, factory in factories.items()
        }
        self._process_faults = ProcessFaults(faults, seed)
        self._random = random.Random(seed)
        self._queue: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self._progress: tuple[str, int] = ("waiting", 0)
        self._signal_at_s = 0.0
        self._ends_at_s = math.inf

    def machine(self, name: str) -> Machine | None:
        """The process's machine, or None while it is dead."""
        return self._processes[name].machine

    def run(self) -> None:
        for process in self._processes.values():
            self._start(process)
        try:
            while self._queue and self._queue[0][0] <= self._ends_at_s:
                self.now_s, _, action = heapq.heappop(self._queue)
                action()
        finally:
            for name, process in self._processes.items():
                self._recorder(name, "traffic", {"sent": dict(process.sent)})
        if math.isinf(self._ends_at_s):
            absent = ", ".join(name for name in self._processes if name not in self.finishes)
            raise FleetError(f"{absent} stayed silent, and nobody else has work left")

    def _at(self, time_s: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._queue, (time_s, next(self._order), action))

    def _start(self, process: _Process) -> None:
        process.starts += 1
        process.machine = process.factory(process.starts << 32, process.checkpoint)
        if process.starts > 1:
            process.link_faults = LinkFaults(self._faults, process.name, self._seed, restarted=True)
        self._handle(process, lambda machine, now_s: machine.start(now_s))

    def _handle(self, process: _Process, event: _Event) -> None:
        machine = process.machine
        if machine is None:
            return
        if process.backlog is not None:
            process.backlog.append(event)
            return
        effects = event(machine, self.now_s)
        if self._faults:
            process.link_faults.advance(machine.phase, machine.step, self.now_s)
            self._follow(process.name, machine)
        for effect in effects:
            if isinstance(effect, Send):
                self._send(process, effect)
            elif isinstance(effect, Record):
                self._record(process, effect)
            else:
                finish = partial(_finish_work, machine, partial(effect.finish, effect.job()))
                self._at(self.now_s, partial(self._handle, process, finish))
        wake_at_s = max(machine.wake_at_s, self.now_s)
        if wake_at_s < process.timer_at_s:
            process.timer_at_s = wake_at_s
            self._at(wake_at_s, partial(self._ring, process, wake_at_s))

    def _ring(self, process: _Process, set_for_s: float) -> None:
        if process.timer_at_s == set_for_s:
            process.timer_at_s = math.inf
            self._handle(process, _wake_if_due)

    def _send(self, sender: _Process, send: Send) -> None:
        sender.sent[send.peer] += 1
        receiver = self._processes[send.peer]
        for delay_s, is_corrupt in sender.link_faults.copies(send.peer):
            event: _Event = partial(_receive, sender.name, send.message)
            if is_corrupt:
                payload = sender.link_faults.corrupted(encode(send.message, sender.name, _FLEET))
                event = partial(_receive_bytes, sender.name, payload)
            self._at(self.now_s + self._hop_s + delay_s, partial(self._handle, receiver, event))

    def _record(self, process: _Process, record: Record) -> None:
        if record.kind == "checkpoint":
            process.checkpoint = record.data
            return
        self._recorder(process.name, record.kind, record.data)
        if record.kind == "finish":
            self.finishes[process.name] = record.data
            all_finished = len(self.finishes) == len(self._processes)
            if all_finished or process.name == PLANT or not record.data["ok"]:
                # Long enough for the last tick, or the verdict of failure, to reach everybody.
                grace_s = (len(self._processes) + 1) * self._hop_s
                self._ends_at_s = min(self._ends_at_s, self.now_s + grace_s)

    def _follow(self, name: str, machine: Machine) -> None:
        """Keep the fleet's progress: the plant's step, or before that the furthest agent's."""
        phase, step = self._progress
        if machine.phase == ("run" if name == PLANT or name.startswith(SITE) else "synthesis"):
            is_new_phase = phase != machine.phase and phase != "run"
            if is_new_phase or (phase == machine.phase and machine.step > step):
                self._progress = (machine.phase, machine.step)
                self._send_signals()

    def _send_signals(self) -> None:
        actions = self._process_faults.advance(*self._progress, self.now_s)
        for action, name in actions:
            if name in self._processes:
                delay_s = self._random.uniform(0, _SIGNAL_HOPS * self._hop_s)
                self._signal_at_s = max(self._signal_at_s, self.now_s + delay_s)
                self._at(self._signal_at_s, partial(self._signal, action, self._processes[name]))
        if self._process_faults.wake_at_s < math.inf:
            self._at(self._process_faults.wake_at_s, self._end_timed_faults)

    def _end_timed_faults(self) -> None:
        if self.now_s >= self._process_faults.wake_at_s:
            self._send_signals()

    def _signal(self, action: ProcessAction, process: _Process) -> None:
        backlog, process.backlog = process.backlog, None
        if action == "kill":
            process.machine = None
        elif action == "restart":
            self._start(process)
        elif action == "pause":
            process.backlog = []
        else:
            for event in backlog or ():
                self._handle(process, event)


def _wake_if_due(machine: Machine, now_s: float) -> list[Effect]:
    return machine.wake(now_s) if machine.wake_at_s <= now_s else []


def _finish_work(
    owner: Machine, finish: Callable[[float], list[Effect]], machine: Machine, now_s: float
) -> list[Effect]:
    return finish(now_s) if machine is owner else []


def _receive(sender: str, message: Message, machine: Machine, now_s: float) -> list[Effect]:
    return machine.receive(sender, message, now_s)


def _receive_bytes(sender: str, payload: bytes, machine: Machine, now_s: float) -> list[Effect]:
    try:
        message = decode(payload, sender, _FLEET)
    except Dropped as dropped:
        machine.counters[dropped.cause] += 1
        return []
    return machine.receive(sender, message, now_s)
