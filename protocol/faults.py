"""Injected faults. The simulator and real processes share this one meaning of a fault file."""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from safemesh.protocol.messages import COORDINATOR, PLANT, SITE, site_of

FaultKind = Literal["drop", "delay", "duplicate", "corrupt", "cut", "kill", "pause"]
FaultPhase = Literal["run", "synthesis"]
ProcessAction = Literal["kill", "restart", "pause", "resume"]


@dataclass(frozen=True)
class Fault:
    """One entry of a fault file.

    It starts with step `from_step`. It ends when step `to_step` begins or after `for_seconds`,
    whichever is first, and with its phase at the latest. `link` is struck both ways, or with
    `one_way` from its first end to its second; None is every link between agents.
    """

    kind: FaultKind
    phase: FaultPhase = "run"
    from_step: int = 0
    to_step: int | None = None
    for_seconds: float | None = None
    probability: float = 1.0
    link: tuple[str, str] | None = None
    one_way: bool = False
    seconds: float = 0.0
    process: str | None = None

    def __post_init__(self) -> None:
        if self.link is not None:  # plain data carries it as a list
            object.__setattr__(self, "link", tuple(self.link))

    def strikes(self, sender: str, receiver: str) -> bool:
        if self.process is not None:
            return False
        if sender.startswith(SITE) and receiver.startswith(SITE):  # they share their agents' link
            sender, receiver = sender.removeprefix(SITE), receiver.removeprefix(SITE)
        elif sender == site_of(receiver) or receiver == site_of(sender):
            sender, receiver = (PLANT, receiver) if sender == site_of(receiver) else (sender, PLANT)
        if self.link is None:
            return not {sender, receiver} & {PLANT, COORDINATOR}
        return self.link == (sender, receiver) or (
            not self.one_way and self.link == (receiver, sender)
        )


class _Window:
    """Whether one fault is in force, given a process's progress and its clock."""

    def __init__(self, fault: Fault) -> None:
        self.fault = fault
        self.ends_at_s = math.inf
        self.is_open = False
        self._was_opened = False

    def advance(self, phase: str, step: int, now_s: float) -> bool:
        fault = self.fault
        # A finished agent still answers for its last set, so a cut must not heal by that alone.
        in_phase = phase == fault.phase or (self.is_open and phase in ("waiting", "done"))
        in_steps = in_phase and (fault.to_step is None or step < fault.to_step)
        if not self._was_opened and in_steps and step >= fault.from_step:
            self._was_opened = self.is_open = True
            self.ends_at_s = now_s + (fault.for_seconds or math.inf)
        if not in_steps or now_s >= self.ends_at_s:
            self.is_open = False
        return self.is_open


class LinkFaults:
    """Strikes the messages that one process sends."""

    def __init__(self, faults: Sequence[Fault], sender: str, seed: int, restarted: bool = False):
        self._sender = sender
        self._random = random.Random(f"{seed} {sender}")
        self._windows = [_Window(fault) for fault in faults if fault.process is None]
        self._restarted = restarted

    def advance(self, phase: str, step: int, now_s: float) -> None:
        """Call with the machine's phase and step after each event, before its messages leave."""
        if self._restarted and phase in ("run", "synthesis"):
            # The clocks of faults that began before this incarnation died with the last one.
            self._restarted = False
            self._windows = [
                window
                for window in self._windows
                if window.fault.for_seconds is None
                or window.fault.phase != phase
                or window.fault.from_step >= step
            ]
        for window in self._windows:
            window.advance(phase, step, now_s)

    def copies(self, receiver: str) -> list[tuple[float, bool]]:
        """What becomes of one message: each copy's delay in seconds, and whether it is corrupt."""
        copies = [(0.0, False)]
        for window in self._windows:
            fault = window.fault
            if not (window.is_open and fault.strikes(self._sender, receiver)):
                continue
            if self._random.random() >= fault.probability:
                continue
            if fault.kind in ("drop", "cut"):
                return []
            if fault.kind == "duplicate":
                copies.append(copies[0])
            elif fault.kind == "corrupt":
                copies = [(delay_s, True) for delay_s, _ in copies]
            else:
                copies = [(s + self._random.uniform(0, fault.seconds), bad) for s, bad in copies]
        return copies

    def corrupted(self, payload: bytes) -> bytes:
        """The payload with one byte changed."""
        damaged = bytearray(payload)
        damaged[self._random.randrange(len(damaged))] ^= self._random.randrange(1, 256)
        return bytes(damaged)


class ProcessFaults:
    """Says when to kill, restart, pause and resume processes."""

    def __init__(self, faults: Sequence[Fault], seed: int) -> None:
        chance = random.Random(seed)
        self._windows = [
            _Window(fault)
            for fault in faults
            if fault.process is not None and chance.random() < fault.probability
        ]
        self._killed: set[str] = set()
        self._paused: set[str] = set()

    @property
    def wake_at_s(self) -> float:
        """When the clock next ends a fault."""
        return min((w.ends_at_s for w in self._windows if w.is_open), default=math.inf)

    def advance(self, phase: str, step: int, now_s: float) -> list[tuple[ProcessAction, str]]:
        """Call with the fleet's phase and furthest step whenever they change, and when woken."""
        struck = [window.fault for window in self._windows if window.advance(phase, step, now_s)]
        killed = {str(fault.process) for fault in struck if fault.kind == "kill"}
        paused = {str(fault.process) for fault in struck if fault.kind == "pause"} - killed
        changes: dict[ProcessAction, set[str]] = {
            "kill": killed - self._killed,
            "restart": self._killed - killed,
            "pause": paused - self._paused,
            "resume": self._paused - paused - killed,
        }
        self._killed, self._paused = killed, paused
        return [(action, name) for action, names in changes.items() for name in sorted(names)]
