"""The plant's side of the loop: the common tick, the actuators and their watchdog.

In lock-step the plant moves once every agent has answered one attempt. In real time it moves on the
clock, and an agent that has not answered by the deadline gets its backup. With a delay, the
deadline comes before the shortest one is over, and each actuator switches when its own is.
"""

import math
import time
from collections import Counter
from collections.abc import Callable
from typing import cast

from safemesh.certificate.certificate import Certificate
from safemesh.errors import FleetError, SafemeshError
from safemesh.filters.choice import Choice
from safemesh.launch.jobs.job import FOREVER
from safemesh.launch.plant.admission import Admission
from safemesh.launch.plant.io import PlantIO
from safemesh.launch.plant.log import FLUSH_EVERY_S, PlantLog
from safemesh.launch.plant.user_plant import Equipment
from safemesh.model import Array
from safemesh.network.network import Network
from safemesh.options import MAX_SETS, PATIENCE_S, Reason, RunOptions
from safemesh.plant.actuator import decision_window
from safemesh.protocol.conversation import Pacing
from safemesh.protocol.machine import Effect, Phase, Record, Send, finish_record
from safemesh.protocol.messages import PLANT, Alive, Command, Hello, Message, Tick

_SETTLE_S = 0.3  # between the last hello and the first tick, for the agents' links to come up
_LATE_TICK = 0.1  # of a period: beyond this, real equipment was not sampled as the model says
_NEAR_SWITCH = 0.25  # of a period


class PlantMachine:
    """A `safemesh.protocol.machine.Machine`.

    Parameters
    ----------
    certificate
        None if the run has no filter, or if the agents are to synthesise one first.
    equipment
        The user's plant. None simulates `run.plant`.
    resumes_at
        The step to go on from, if the plant's process restarted within a run.
    clock
        The real time, where it passes while the machine works: the user's methods can be slow.
    previous
        The inputs that were committed before `resumes_at`, newest first. A simulation goes on
        from the state at which the newest was committed, as `run.initial`.
    """

    def __init__(
        self,
        network: Network,
        certificate: Certificate | None,
        run: RunOptions,
        incarnation: int,
        patience_s: float = PATIENCE_S,
        equipment: Equipment | None = None,
        resumes_at: int | None = None,
        clock: Callable[[], float] | None = None,
        previous: Array | None = None,
    ) -> None:
        self.counters: Counter[str] = Counter()
        self.phase: Phase = "waiting"
        self.step = resumes_at or 0
        self._was_down = resumes_at is not None
        self._clock = clock
        self._network = network
        self._run = run
        self._equipment = equipment
        self._admission = Admission(network, certificate, run)
        self._patience_s = patience_s
        self._previous = previous
        if previous is not None and equipment and not equipment.is_stepped and run.period_s:
            # Time has passed, so those inputs prove nothing. Only a rate limit still needs them.
            self._previous = previous.astype(float)
            for agent, model in network.agents.items():
                if model.rate_limits is None:
                    self._previous[:, network.input_slices[agent]] = model.operating_input
        self._window = decision_window(network.agents.values())
        self._pacing = (
            Pacing.lock_step(len(network.agents), patience_s)
            if run.period_s is None
            else Pacing.real_time(run.period_s * run.deadline * self._window)
        )
        # Above every set's number, and every attempt of an earlier incarnation.
        self._conversation = MAX_SETS + incarnation
        self._ticks: dict[str, Tick] = {}
        self._commands: dict[str, Command] = {}
        self._choices: dict[str, Choice] = {}  # what reached the plant in the step before
        self._vouched = -1
        self._heard_at_s: dict[str, float] = {}
        self._began_at_s = self._repeat_at_s = self._deadline_at_s = self._move_at_s = math.inf
        self._start_at_s = self._give_up_at_s = self._flush_at_s = math.inf

    @property
    def wake_at_s(self) -> float:
        if self.phase == "run":
            timers = self._repeat_at_s, self._deadline_at_s, self._move_at_s, self._flush_at_s
            return min(self._switch_at_s, *timers)
        return min(self._start_at_s, self._give_up_at_s) if self.phase == "waiting" else math.inf

    @property
    def _switch_at_s(self) -> float:
        shares, period_s = self._io.switch_shares, self._run.period_s
        return self._began_at_s + shares[0] * period_s if shares and period_s else math.inf

    def start(self, now_s: float) -> list[Effect]:
        # Agents that synthesise first may take any time, and watch each other meanwhile.
        if not self._admission.awaits_certificate:
            self._give_up_at_s = now_s + self._patience_s
        return []

    def wake(self, now_s: float) -> list[Effect]:
        return self._guarded(self._wake, now_s)

    def receive(self, sender: str, message: Message, now_s: float) -> list[Effect]:
        if sender in self._network.agents:
            if isinstance(message, Command):
                return self._guarded(self._take_command, sender, message, now_s)
            if isinstance(message, Hello):
                return self._guarded(self._take_hello, sender, message, now_s)
            if isinstance(message, Alive):
                self._heard_at_s[sender] = now_s
                return []
        self.counters["malformed"] += 1
        return []

    def stop(self) -> list[Effect]:
        """End the run here, and give up the part of the trace that is still held."""
        was_running, self.phase = self.phase == "run", "done"
        return self._log.close() if was_running else []

    def _guarded(self, action: Callable[..., list[Effect]], *arguments: object) -> list[Effect]:
        try:
            return action(*arguments)
        except SafemeshError as error:
            self._ticks = {}
            return [*self.stop(), finish_record(PLANT, error)]

    def _wake(self, now_s: float) -> list[Effect]:
        if self.phase == "waiting":
            if now_s >= self._start_at_s:
                return self._start_run(now_s)
            if now_s >= self._give_up_at_s:
                absent = ", ".join(self._admission.absent())
                raise FleetError(f"{absent} did not join within {self._patience_s:g} s")
        elif self.phase == "run":
            if now_s >= self._deadline_at_s:
                self._close_step(now_s)
            self._switch_if_due(now_s)
            if now_s >= self._move_at_s:
                return self._move(now_s)
            if now_s >= self._repeat_at_s:
                return self._repeat_ticks(now_s)
            if now_s >= self._flush_at_s:
                self._flush_at_s = math.inf
                return self._log.flush(now_s)
        return []

    def _take_hello(self, agent: str, hello: Hello, now_s: float) -> list[Effect]:
        if self.phase == "done":  # it missed the last tick
            return [Send(agent, self._ticks[agent])] if agent in self._ticks else []
        known = self._admission.incarnations.get(agent)
        effects = self._admission.admit(agent, hello, self.step)
        if self._admission.incarnations.get(agent) == known:
            return effects
        if self.phase == "waiting":
            if not self._admission.absent():
                self._start_at_s, self._give_up_at_s = now_s + _SETTLE_S, math.inf
            return effects
        event = {"step": self.step, "agent": agent, "kind": "joined", "text": "restarted"}
        effects.append(Record("event", event))
        # It sits out the attempt in progress. In lock-step that one can never end, so replace it.
        return effects + self._issue_attempt(now_s) if self._run.period_s is None else effects

    def _start_run(self, now_s: float) -> list[Effect]:
        certificate = self._admission.certificate
        # A simulated run has no clock times, so that a seed fixes all of it, unless it is endless.
        calendar = time.time if self._clock or self._run.steps == FOREVER else None
        network, run, previous = self._network, self._run, self._previous
        self._log = PlantLog(network, certificate, run, self.step, calendar, previous)
        self._io = PlantIO(
            network, certificate, run, self._equipment, self._log, self.step, previous
        )
        self.phase = "run"
        if self._was_down:
            self._log.assumption_failed(None, "the plant's process, and its watchdog, was down")
        now_s = self._now(now_s)  # loading the audit takes a while
        self._begin_step(now_s, now_s)
        self._vouched = self._io.set_holding_state()
        return [Record("started", {"step": self.step}), *self._issue_attempt(now_s)]

    def _now(self, woken_at_s: float) -> float:
        return woken_at_s if self._clock is None else self._clock()

    def _begin_step(self, due_at_s: float, now_s: float) -> None:
        self._io.measure(self.step)
        # In case this step stalls, since the monitor is waiting for those before it.
        self._flush_at_s = min(self._flush_at_s, now_s + 1.5 * FLUSH_EVERY_S)
        self._began_at_s, period_s = now_s, self._run.period_s
        if period_s is None:
            return
        if self.step < self._run.steps:
            self._io.hold_backups()
        # Only now is every agent sampled, and the last step's input off every actuator.
        late_s = self._now(now_s) - due_at_s
        if late_s > _LATE_TICK * period_s and self._equipment is not None:
            self._log.assumption_failed(None, f"the tick came {1e3 * late_s:.1f} ms late")
        if now_s - due_at_s <= _LATE_TICK * period_s:
            self._began_at_s = due_at_s  # keep to the grid, so that small delays do not add up
        self._deadline_at_s = self._began_at_s + period_s * (self._run.deadline * self._window)
        self._move_at_s = self._began_at_s + period_s
        self._switch_if_due(now_s)

    def _switch_if_due(self, now_s: float) -> None:
        def elapsed() -> float:
            return (self._now(now_s) - self._began_at_s) / (self._run.period_s or math.inf)

        while now_s >= self._switch_at_s:
            self._io.switch(elapsed)

    def _issue_attempt(self, now_s: float) -> list[Effect]:
        self._conversation += 1
        self._commands, self._ticks = {}, {}
        for agent, state in self._io.readings.items():
            before, previous = self._choices.get(agent), self._io.actuators[agent].previous
            self._ticks[agent] = Tick(
                self._conversation,
                self.step,
                self._admission.incarnations[agent],
                state,
                previous[0],
                before.reason if before else "",
                self._vouched,
                previous[1:].ravel(),
                self._window,
            )
        self._attempt_at_s = now_s
        self._repeat_at_s = now_s + self._pacing.calm_s
        return [Send(agent, tick) for agent, tick in self._ticks.items()]

    def _repeat_ticks(self, now_s: float) -> list[Effect]:
        missing = [agent for agent in self._ticks if agent not in self._commands]
        heard_at_s = {agent: self._heard_at_s.get(agent, -math.inf) for agent in missing}
        self._pacing.require_progress(heard_at_s, self._attempt_at_s, now_s)
        self._repeat_at_s = now_s + self._pacing.calm_s / 2
        return [Send(agent, self._ticks[agent]) for agent in missing]

    def _take_command(self, agent: str, command: Command, now_s: float) -> list[Effect]:
        # After a stall, a message can be handled before the deadline's timer.
        is_open = (
            self.phase == "run" and self._repeat_at_s < math.inf and now_s < self._deadline_at_s
        )
        is_current = command.conversation == self._conversation and agent in self._ticks
        if not (is_open and is_current) or agent in self._commands:
            self.counters["stale"] += 1
            return []
        if not self._io.can_apply(agent, command):
            self.counters["malformed"] += 1
            return []
        self._commands[agent] = command
        if self._run.period_s is not None:
            self._io.commit(agent, command.applied)
        if len(self._commands) < len(self._network.agents):
            return []
        self._close_step(now_s)
        return self._move(now_s) if self._run.period_s is None else []

    def _close_step(self, now_s: float) -> None:
        self._repeat_at_s = self._deadline_at_s = math.inf
        self._choices = {}
        for agent in self._network.agents:
            command = self._commands.get(agent)
            if command is not None and self._run.period_s is None:
                self._io.commit(agent, command.applied)
            if command is None or self._io.actuators[agent].committed is None:
                self.counters["watchdog"] += 1
                self._choices[agent] = self._io.commit_backup(agent)
                continue
            index = None if command.set < 0 else command.set
            self._choices[agent] = Choice(
                command.applied,
                cast(Reason, command.reason),
                index,
                command.by,
                command.limit,
                command.excess,
            )
            if index is not None:  # every agent that heard the verdict names the same set
                self._vouched = index
        self._log.add_step(self._choices, self._commands, now_s - self._began_at_s)
        if self._log.is_due(now_s):  # in a turn of its own, so that no tick waits for the audit
            switch_at_s = self._switch_at_s  # nor a switch that is near
            is_near = switch_at_s - now_s < _NEAR_SWITCH * (self._run.period_s or 0)
            self._flush_at_s = max(now_s, switch_at_s) if is_near else now_s

    def _move(self, now_s: float) -> list[Effect]:
        self._io.advance()
        if self._equipment is None:  # a slow simulation stretches the period, and not the deadline
            now_s = self._now(now_s)
        self.step += 1
        self._begin_step(self._move_at_s, now_s)
        effects = self._issue_attempt(now_s)
        if self.step >= self._run.steps:
            effects += [*self.stop(), finish_record(PLANT, None)]
        return effects
