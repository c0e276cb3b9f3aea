"""One agent's site: its clock, its sensors and actuators, and its watchdog.

Each period it reads, gives its agent a tick, and writes the agent's command or else the backup of
the same reading. Only the tick is set by the clock of the day. All later times of a step run on the
steady clock, so no jump can move a command into another step.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import cast

from safemesh.filters.choice import Choice
from safemesh.launch.equipment.device import Device, DeviceError
from safemesh.launch.site.config import SiteConfig
from safemesh.launch.site.count import Count
from safemesh.launch.site.neighbours import Neighbours
from safemesh.model import Array
from safemesh.options import MAX_SETS, REASONS, Reason
from safemesh.plant.actuator import Actuator
from safemesh.protocol.machine import Effect, Phase, Record, Send, Work, finish_record
from safemesh.protocol.messages import (
    MAX_NAMES,
    Alive,
    Command,
    Hello,
    Message,
    Ping,
    Pong,
    Refusal,
    Tick,
    site_of,
)
from safemesh.records.joining import Row

UNCOVERED = "the proof does not cover skew and latency"

_UNMEASURED = "no neighbour answers within a quarter of a period, so it applies the backup"
_SPOILED = "an earlier input may not have acted as it was recorded"
_EARLIEST = 0.25  # of a period: so long it will wait for a tick that the clock has put off
_SAME_INSTANT_S = 2e-6  # a float holds the time of day no better


@dataclass
class _Step:
    """`number` is None for a step that is guarded, but is no part of the run."""

    slot: int
    number: int | None
    began_at_s: float
    time: float
    distrusted: tuple[str, ...] = ()
    may_tick: bool = False
    is_before_run: bool = False
    state: Array | None = None
    tick: Tick | None = None
    command: Command | None = None
    choice: Choice | None = None
    backup: Choice | None = None
    took_s: float = 0.0
    previous: list[list[float]] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)


class SiteMachine:
    """A `safemesh.protocol.machine.Machine`. It goes on guarding after its run's last step.

    Parameters
    ----------
    clock, offset
        The steady clock, and the clock of the day minus that.
    count, previous
        What an earlier incarnation left.

    Attributes
    ----------
    troubles
        What is wrong now, in words.
    """

    def __init__(
        self,
        config: SiteConfig,
        device: Device,
        clock: Callable[[], float],
        offset: Callable[[], float],
        count: Count | None = None,
        previous: Array | None = None,
    ) -> None:
        self.counters: Counter[str] = Counter()
        self.phase: Phase = "waiting"
        self.troubles: dict[str, str] = {}
        self.count = count or Count()
        self.actuator = Actuator(config.model, config.fallback, previous)
        self._config, self._model, self._schedule = config, config.model, config.schedule
        self._period_s = config.period_s
        self._device, self._clock, self._offset = device, clock, offset
        self._neighbours = Neighbours(config, self.count, offset)
        self._incarnation: int | None = None
        self._open: _Step | None = None
        self._before: Choice | None = None
        self._writes: list[tuple[float, _Step, Choice]] = []
        self._is_busy = self._wants_read = self._has_read = False
        self._unsure_writes = len(self.actuator.previous)  # until all that may act is our own
        self._last_tick: Tick | None = None
        self._untold: dict[str, str] = {}  # failures since the last step that had a number
        self._spoiled_steps = 0
        if self.count.step >= 0:  # a stop wrote the operating input, which no step records
            self._untold["start"] = "its site was restarted"
            self._spoiled_steps = len(self.actuator.previous)
        self._tick_at_s = self._commit_at_s = self._repeat_at_s = math.inf

    @property
    def step(self) -> int:
        return min(max(self.count.step, 0), self._config.run.steps)

    @property
    def wake_at_s(self) -> float:
        write_at_s = self._writes[0][0] if self._writes and not self._is_busy else math.inf
        timers = (self._tick_at_s, self._commit_at_s, self._repeat_at_s, write_at_s)
        return min(*timers, self._neighbours.wake_at_s)

    def start(self, now_s: float) -> list[Effect]:
        self._tick_at_s = now_s + self._period_s - (now_s + self._offset()) % self._period_s
        self._is_busy = True  # connect ahead of the first tick
        return [Work(self._read, lambda _, now_s: self._done(now_s)), *self.wake(now_s)]

    def wake(self, now_s: float) -> list[Effect]:
        effects: list[Effect] = []
        step = self._open
        if step is not None and now_s >= min(self._commit_at_s, self._tick_at_s):
            effects += self._commit(step, now_s)
        if now_s >= self._tick_at_s:
            effects += self._begin_step(now_s)
        elif step is not None and step.tick is not None and now_s >= self._repeat_at_s:
            self._repeat_at_s = now_s + self._schedule.window * self._period_s / 4
            effects.append(Send(self._model.name, step.tick))
        return self._next_job(now_s) + effects + self._neighbours.wake(now_s)

    def receive(self, sender: str, message: Message, now_s: float) -> list[Effect]:
        if sender in self._neighbours and isinstance(message, (Ping, Pong)):
            return self._neighbours.receive(sender, message, now_s)
        if sender == self._model.name:
            if isinstance(message, Command):
                return self._take_command(message, now_s)
            if isinstance(message, Hello):
                return self._take_hello(message)
            if isinstance(message, Alive):
                return []
        self.counters["malformed"] += 1
        return []

    def rest(self) -> None:
        """Before the process ends, since the last input is safe for one step only."""
        if self._has_read:
            self.actuator.sample(0, None)
            self._device.retire(self._model, self.actuator.backup().applied)

    def _take_hello(self, hello: Hello) -> list[Effect]:
        agent, known = self._model.name, self._incarnation
        if self._config.digest not in (None, hello.digest):
            cause = "the certificate differs: the agent's share is not its site's"
            return [Send(agent, Refusal(hello.incarnation, cause))]
        # It sits out a tick that is under way, which names the incarnation before it.
        self._incarnation = max(hello.incarnation, known or 0)
        last_tick = self._last_tick and replace(self._last_tick, incarnation=self._incarnation)
        effects: list[Effect] = [Send(agent, last_tick or Alive())]
        if known not in (None, self._incarnation) and self.phase == "run":
            event = {"step": self.step, "agent": agent, "kind": "joined", "text": "restarted"}
            effects.append(Record("event", event))
        return effects

    def _begin_step(self, now_s: float) -> list[Effect]:
        offset_s = self._offset()
        early_s = -(now_s + offset_s) % self._period_s
        if _SAME_INSTANT_S < early_s < _EARLIEST * self._period_s:  # the clock was set or slewed
            self._tick_at_s = now_s + early_s
            return []
        # After a stall or a jump, guard at once with a fresh reading, and then return to the grid.
        slot = math.floor((now_s + offset_s) / self._period_s + _EARLIEST / 2)
        began_at_s = slot * self._period_s - offset_s
        self._tick_at_s = began_at_s + self._period_s
        verdict = self._neighbours.judge(now_s, offset_s)
        is_ready = self._incarnation is not None and self._has_read
        effects = self._neighbours.get_ready(is_ready, verdict, slot, now_s)
        number = self.count.advance(slot if verdict.knows_slot else None)
        self._open = step = _Step(slot, number, began_at_s, now_s + offset_s, verdict.distrusted)
        step.is_before_run = self.count.step < 0
        if verdict.failure:
            step.failures["clock"] = verdict.failure
        if now_s - began_at_s > self._schedule.window * self._period_s / 2:
            step.failures["tick"] = f"the tick came {1e3 * (now_s - began_at_s):.1f} ms late"
            step.began_at_s = now_s
        if verdict.is_confirmed and slot <= self.count.spoken and self.phase != "done":
            step.failures["clock"] = "the clocks were set back, and no step is taken twice"
        step.may_tick = verdict.is_confirmed and number is not None and slot > self.count.spoken
        decide_s = self._schedule.write_from_s or self._schedule.window * self._period_s
        self._commit_at_s = step.began_at_s + min(
            decide_s, self._config.run.deadline * self._period_s
        )
        self._wants_read = True
        if number is not None and self.phase == "waiting":
            self.phase = "run"
        return effects

    def _next_job(self, now_s: float) -> list[Effect]:
        """The device does one thing at a time. Of the inputs that are due, the latest counts."""
        effects: list[Effect] = []
        writes = self._writes
        while len(writes) > 1 and writes[1][0] <= now_s:
            _, step, choice = writes.pop(0)
            if choice is step.choice:
                step.failures["write"] = "the device was too busy to take this step's input"
                self._unsure_writes = len(self.actuator.previous)
                effects += self._record(step)
        if self._is_busy:
            return effects
        if writes and writes[0][0] <= now_s:
            _, step, choice = writes.pop(0)
            job = partial(self._act, step, choice)
            effects.append(Work(job, partial(self._on_written, step, choice)))
        elif self._wants_read and self._open is not None:
            self._wants_read = False
            effects.append(Work(self._read, partial(self._on_read, self._open)))
        else:
            return effects
        self._is_busy = True
        return effects

    def _done(self, now_s: float) -> list[Effect]:
        self._is_busy = False
        return self._next_job(now_s)

    def _read(self) -> tuple[Array | DeviceError, float]:
        try:
            return self._device.read(), self._clock()
        except DeviceError as error:
            return error, self._clock()

    def _on_read(
        self, step: _Step, result: tuple[Array | DeviceError, float], now_s: float
    ) -> list[Effect]:
        reading, took_s = result[0], result[1] - step.began_at_s
        if step.choice is not None:  # its step has gone on without it
            return self._done(now_s)
        if isinstance(reading, DeviceError):
            step.failures["read"] = f"no reading: {reading}"
        else:
            step.state, self._has_read = reading, True
            if took_s > self._schedule.read_by_s:  # still the best that there is for the backup
                allowed = f"{1e3 * self._schedule.read_by_s:.1f} ms"
                step.failures["read"] = f"the reading took {1e3 * took_s:.1f} ms, of {allowed}"
        backup = self._sample(step)
        effects = self._tick(step, now_s)
        if step.tick is None:
            effects += self._commit(step, now_s)
        elif not self._schedule.write_from_s and self._config.fallback is not None:
            self._writes.append((now_s, step, replace(backup)))  # a stand-in for the command
        return effects + self._done(now_s)

    def _sample(self, step: _Step) -> Choice:
        self.actuator.sample(step.slot, step.state)
        step.backup, step.previous = self.actuator.backup(), self.actuator.previous.tolist()
        return step.backup

    def _tick(self, step: _Step, now_s: float) -> list[Effect]:
        if step.number is None or step.state is None or self._incarnation is None:
            return []
        is_last = step.number >= self._config.run.steps
        if is_last and self._last_tick is not None:
            return []
        is_sound = step.may_tick and not step.failures.keys() & {"tick", "read"}
        if not is_last and (
            not is_sound or self._unsure_writes or len(step.distrusted) > MAX_NAMES
        ):
            return []
        # Every site has the same number for this step, and none that it or synthesis had before.
        self.count.spoken = self.count.spoken + 1 if is_last else step.slot
        previous, before = self.actuator.previous, self._before
        tick = Tick(
            MAX_SETS + self.count.spoken,
            step.number,
            self._incarnation,
            step.state,
            previous[0],
            before.reason if before else "",
            -1 if before is None or before.set is None else before.set,
            previous[1:].ravel(),
            self._schedule.window,
            step.distrusted[:MAX_NAMES],
        )
        if is_last:
            self._last_tick = tick
        else:
            step.tick, self._repeat_at_s = tick, now_s + self._schedule.window * self._period_s / 4
        return [Send(self._model.name, tick)]

    def _take_command(self, command: Command, now_s: float) -> list[Effect]:
        step, actuator = self._open, self.actuator
        is_open = step is not None and step.choice is None and now_s < self._commit_at_s
        if not (is_open and step and step.tick and command.conversation == step.tick.conversation):
            self.counters["stale"] += 1
            return []
        if not (
            actuator.accepts(command.applied)
            and actuator.keeps_rate(command.applied)
            and (command.proposed is None or command.proposed.shape == command.applied.shape)
            and command.reason in REASONS
            and command.set < MAX_SETS
        ):
            self.counters["malformed"] += 1
            return []
        step.command = command
        return self._commit(step, now_s) + self._next_job(now_s)

    def _commit(self, step: _Step, now_s: float) -> list[Effect]:
        if step.choice is not None:
            return []
        self._commit_at_s = self._repeat_at_s = math.inf
        if step.backup is None:
            step.failures["read"] = "no reading: the device has not answered"
        step.choice = step.backup or self._sample(step)
        if (command := step.command) is not None:
            index = None if command.set < 0 else command.set
            why = (command.by, command.limit, command.excess)
            step.choice = Choice(command.applied, cast(Reason, command.reason), index, *why)
        elif self.phase == "run":
            self.counters["watchdog"] += 1
        self.actuator.commit(step.choice.applied)
        self._before, step.took_s = step.choice, max(now_s - step.began_at_s, 0.0)
        if not self._has_read:  # a device that has never read right may be the wrong one
            return self._record(step)
        self._writes.append((step.began_at_s + self._schedule.write_from_s, step, step.choice))
        return []

    def _act(self, step: _Step, choice: Choice) -> tuple[Choice, str | None, float]:
        """What was written, what went wrong, and when it was over. A late command is dropped."""
        try:
            self._device.open()
            if step.backup and self._clock() > step.began_at_s + self._schedule.write_by_s:
                choice = step.backup
            self._device.write(self._model, choice.applied)
        except DeviceError as error:
            return choice, str(error), self._clock()
        done_at_s = self._clock()
        try:
            if step.state is not None:
                self._device.beat()
        except DeviceError as error:
            return choice, f"its heartbeat: {error}", done_at_s
        return choice, None, done_at_s

    def _on_written(
        self, step: _Step, wanted: Choice, result: tuple[Choice, str | None, float], now_s: float
    ) -> list[Effect]:
        written, error, done_at_s = result
        took_s, allowed_s = done_at_s - step.began_at_s, self._schedule.write_by_s
        if error is not None:
            step.failures["write"] = f"a write failed: {error}"
        elif took_s > allowed_s:
            step.failures["write"] = (
                f"the input acted after {1e3 * took_s:.1f} ms, of {1e3 * allowed_s:.1f} ms"
            )
        if wanted is not step.choice:
            return self._done(now_s)
        self._unsure_writes = max(self._unsure_writes - 1, 0)
        if error is not None or written is not wanted:
            self._unsure_writes = len(self.actuator.previous)
        if self.actuator.committed is wanted.applied:
            self.actuator.committed = written.applied
        step.choice = written
        return self._record(step, None if error else took_s) + self._done(now_s)

    def _record(self, step: _Step, acted_s: float | None = None) -> list[Effect]:
        if self._spoiled_steps:
            self._spoiled_steps -= 1
            step.failures["past"] = _SPOILED
        if "write" in step.failures:  # until it acted, or else for as long as it matters
            steps = len(self.actuator.previous) if acted_s is None else acted_s // self._period_s
            self._spoiled_steps = max(
                self._spoiled_steps, min(int(steps), len(self.actuator.previous))
            )
        self.troubles = step.failures.copy()
        if 0 < len(self._model.neighbours) == len(step.distrusted):
            self.troubles.setdefault("clock", _UNMEASURED)
        if step.number is None or self.phase == "done":
            self._untold = self._untold if step.is_before_run else step.failures | self._untold
            return []
        assert step.choice is not None
        failures = [*dict.fromkeys([*step.failures.values(), *self._untold.values()])]
        self._untold = {}
        if self._config.fallback is not None and not self._schedule.is_covered:
            failures.append(UNCOVERED)
        command = step.command
        row = Row(
            step.number,
            step.time,
            step.state,
            step.choice,
            command.proposed if command else None,
            step.took_s,
            command.messages if command else 0,
            acted_s,
            failures,
            step.previous,
        )
        effects: list[Effect] = [Record("site", row.to_plain())]
        if step.number >= self._config.run.steps:
            self.phase = "done"
            effects.append(finish_record(site_of(self._model.name), None))
        return effects
