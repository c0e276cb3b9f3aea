"""One agent from start to finish: synthesis, joining the plant, and filtering."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from safemesh.agent.config import AgentConfig
from safemesh.agent.filtering import Filtering
from safemesh.agent.synthesis import Synthesis
from safemesh.errors import FleetError, InputError, SafemeshError
from safemesh.learning import Learner
from safemesh.model import Plain
from safemesh.options import MAX_SETS, RunOptions
from safemesh.protocol.machine import Effect, Phase, Send, Work, finish_record
from safemesh.protocol.messages import PLANT, Alive, Data, Hello, Message, Need, Refusal, Tick

_HELLO_EVERY_S = 0.2
_QUIET_PLANT_S = 1.0  # beyond two periods: after this the plant may have restarted, so greet it


class AgentMachine:
    """A `safemesh.protocol.machine.Machine`.

    The agent acts only on ticks that carry its own incarnation. The plant sends those once it has
    checked the agent's share against a verified certificate, and never within an attempt that began
    earlier, to which a previous incarnation may have contributed.
    """

    def __init__(
        self,
        config: AgentConfig,
        incarnation: int,
        learner: Learner | None = None,
        checkpoint: Plain | None = None,
    ) -> None:
        self.counters: Counter[str] = Counter()
        self.phase: Phase = "waiting"
        self._config = config
        self._incarnation = incarnation
        self._learner = learner
        self._neighbours = frozenset(config.model.neighbours)
        self._synthesis: Synthesis | None = None
        self._filtering: Filtering | None = None
        self._hello = Hello(incarnation, "")
        self._hello_at_s = self._plant_heard_at_s = math.inf
        if config.share is None and config.synthesis is not None:
            self._synthesis = Synthesis(config, config.synthesis, checkpoint, self.counters)
            self.phase = "synthesis"

    @property
    def step(self) -> int:
        if self._filtering is not None:
            return self._filtering.step
        return 0 if self._synthesis is None else self._synthesis.iteration

    @property
    def wake_at_s(self) -> float:
        if self.phase == "done":
            return math.inf
        if self._filtering is not None:
            return min(self._filtering.wake_at_s, self._hello_at_s)
        return math.inf if self._synthesis is None else self._synthesis.wake_at_s

    def start(self, now_s: float) -> list[Effect]:
        return self.wake(now_s)

    def wake(self, now_s: float) -> list[Effect]:
        return self._guarded(now_s, self._wake)

    def receive(self, sender: str, message: Message, now_s: float) -> list[Effect]:
        return self._guarded(now_s, self._receive, sender, message)

    def _guarded(
        self, now_s: float, action: Callable[..., list[Effect]], *arguments: object
    ) -> list[Effect]:
        """Run `action`, move on to the next phase if it is time, and turn errors into a finish."""
        effects: list[Effect] = []
        try:
            effects = action(*arguments, now_s)
            if self._filtering is None and self.phase != "done":
                effects += self._leave_synthesis(now_s)
        except SafemeshError as error:
            effects += self._finish(error)
        for index, effect in enumerate(effects):
            if type(effect) is Work:
                effects[index] = self._guard_work(effect)
        return effects

    def _guard_work(self, work: Work) -> Work:
        def finish(result: Any, now_s: float) -> list[Effect]:
            return work.finish(result, now_s) + self.wake(now_s)

        return replace(work, finish=finish)

    def _wake(self, now_s: float) -> list[Effect]:
        if self.phase == "done":
            return []
        if self._filtering is not None:
            return self._filtering.advance(now_s) + self._greet_plant(now_s)
        return [] if self._synthesis is None else self._synthesis.advance(now_s)

    def _receive(self, sender: str, message: Message, now_s: float) -> list[Effect]:
        if sender in self._neighbours and isinstance(message, (Data, Need, Alive)):
            return self._hear_neighbour(sender, message, now_s)
        if sender == self._config.plant and isinstance(message, (Tick, Refusal, Alive)):
            return self._hear_plant(message, now_s)
        self.counters["malformed"] += 1
        return []

    def _hear_neighbour(
        self, sender: str, message: Data | Need | Alive, now_s: float
    ) -> list[Effect]:
        if isinstance(message, Alive):
            is_offline = self._filtering is None
        else:
            is_offline = message.conversation < MAX_SETS
        stage = self._synthesis if is_offline else self._filtering
        if stage is None or (self.phase == "done" and not is_offline):
            self.counters["stale"] += 1
            return []
        return stage.receive(sender, message, now_s)

    def _hear_plant(self, message: Tick | Refusal | Alive, now_s: float) -> list[Effect]:
        self._plant_heard_at_s = now_s
        run, filtering, model = self._config.run, self._filtering, self._config.model
        if isinstance(message, Alive) or self.phase == "done":
            return []
        if run is None or filtering is None or message.incarnation != self._incarnation:
            self.counters["stale"] += 1
            return []
        if isinstance(message, Refusal):
            raise InputError(message.cause)
        if (len(message.state), len(message.applied)) != (len(model.states), len(model.inputs)):
            self.counters["malformed"] += 1
            return []
        self.phase = "run"
        self._hello_at_s = now_s + _QUIET_PLANT_S + 2 * (run.period_s or 0)
        effects = filtering.on_tick(message, now_s)
        return effects + self._end_run(filtering) if filtering.step >= run.steps else effects

    def _leave_synthesis(self, now_s: float) -> list[Effect]:
        if self._synthesis is not None and self._synthesis.share is None:
            return []
        if self._config.run is None:
            return self._finish(None)
        return self._join(self._config.run, now_s)

    def _join(self, run: RunOptions, now_s: float) -> list[Effect]:
        if self._learner is None:
            raise InputError("a run needs a learner")
        share, found = self._config.share, ""
        if self._synthesis is not None:
            share, found = self._synthesis.share, self._synthesis.to_json()
        self._filtering = Filtering(self._config, run, share, self._learner, self.counters)
        self._hello = Hello(self._incarnation, "" if share is None else share.digest(), found)
        self.phase = "waiting"
        self._hello_at_s = self._plant_heard_at_s = now_s
        return self._greet_plant(now_s)

    def _greet_plant(self, now_s: float) -> list[Effect]:
        if now_s < self._hello_at_s:
            return []
        run, patience_s = self._config.run, self._config.patience_s
        # In real time an agent waits for ever: whenever the plant returns, it needs its guard.
        if run and run.period_s is None and now_s - self._plant_heard_at_s > 2 * patience_s:
            raise FleetError(f"{PLANT} stayed silent for {2 * patience_s:g} s")
        self._hello_at_s = now_s + _HELLO_EVERY_S
        return [Send(self._config.plant, self._hello)]

    def _end_run(self, filtering: Filtering) -> list[Effect]:
        finish, lesson = self._finish(None), filtering.last_lesson()
        if lesson is None:
            return finish
        # The finish waits for the lesson, so that nobody stops the process in the middle of it.
        return [Work(lesson.job, lambda problem, now_s: lesson.finish(problem, now_s) + finish)]

    def _finish(self, error: SafemeshError | None) -> list[Effect]:
        self.phase = "done"
        return [finish_record(self._config.model.name, error)]
