"""An agent's online phase, the paper's Algorithm 1: one attempt at a step for each tick.

An attempt exchanges states, asks the learner, and lets the filter choose. In real time each stage
has a deadline, and an attempt that misses the last one applies the agent's own-state backup.
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from safemesh.agent.config import AgentConfig
from safemesh.agent.filters import make_filter
from safemesh.agent.learner.adapter import Answer, LearnerAdapter
from safemesh.certificate.share import Share
from safemesh.collective import Program, Result, exchange
from safemesh.filters.choice import Choice
from safemesh.interfaces import Sample
from safemesh.learning import Learner
from safemesh.model import Array
from safemesh.options import BUILT_IN_LEARNERS, RunOptions
from safemesh.plant.actuator import memory_of
from safemesh.protocol.conversation import Conversation, Pacing
from safemesh.protocol.machine import Effect, Record, Send, Work
from safemesh.protocol.mailbox import Mailbox
from safemesh.protocol.messages import MAX_NAMES, Alive, Command, Data, Need, Tick

# Deadlines, as shares of the time from a tick to the watchdog. The rest is left for the two trips
# between plant and agent.
_GIVE_UP = 0.8
_LEARNER_AT_LEAST = 0.1

_MAX_PROBLEMS_LOGGED = 5


@dataclass(slots=True)
class _Attempt:
    """Exactly one of `exchange`, `awaits_learner`, `decision` and `command` is set."""

    tick: Tick
    began_at_s: float
    due_at_s: float
    neighbours: Mapping[str, Array] = field(default_factory=dict)
    exchange: Conversation[dict[str, Array]] | None = None
    awaits_learner: bool = False
    decision: Conversation[Choice] | None = None
    command: Command | None = None


class Filtering:
    """Takes ticks that are meant for this incarnation, and answers each with a command."""

    def __init__(
        self,
        config: AgentConfig,
        run: RunOptions,
        share: Share | None,
        learner: Learner,
        counters: Counter[str],
    ) -> None:
        self.step = 0
        self._config = config
        self._run = run
        self._learner = learner
        self._solves = run.traits.finds_sets
        self._counters = counters
        self._filter, self._fallback = make_filter(config, run, share)
        self._mailbox = Mailbox(counters)
        self._adapter = LearnerAdapter(config.model, learner)
        self._window_s = math.inf
        self._pacing = Pacing.lock_step(config.place.fleet_size, config.patience_s)
        self._state_sizes = {
            name: len(config.model.operating_states[name]) for name in config.model.neighbours
        }
        self._attempt: _Attempt | None = None
        self._answer = Answer(-1, None)
        self._asked_step: int | None = None  # of the job that is out
        self._problems: set[str] = set()
        self._messages = 0

    @property
    def wake_at_s(self) -> float:
        attempt = self._attempt
        if attempt is None:
            return math.inf
        conversation = attempt.exchange or attempt.decision
        return min(attempt.due_at_s, conversation.wake_at_s) if conversation else attempt.due_at_s

    def on_tick(self, tick: Tick, now_s: float) -> list[Effect]:
        attempt = self._attempt
        if attempt is not None and tick.conversation == attempt.tick.conversation:
            # The plant has not heard from us yet.
            return [Send(self._config.plant, attempt.command or Alive())]
        if tick.conversation <= self._mailbox.conversation:
            self._counters["stale"] += 1
            return []
        model = self._config.model
        is_whole = len(tick.applied) + len(tick.earlier) == memory_of([model]) * len(model.inputs)
        if not (is_whole and 0 < tick.window <= 1):
            self._counters["malformed"] += 1
            return []
        if tick.step != self.step:
            self._adapter.conclude(tick, self._proposal())
        self.step = tick.step
        self._mailbox.open(tick.conversation)
        self._mailbox.distrusted = tick.distrusted
        if tick.step >= self._run.steps:
            self._attempt = None
            return []
        if self._run.period_s is not None:
            self._window_s = self._run.period_s * self._run.deadline * tick.window
            self._pacing = Pacing.real_time(self._window_s)
        self._attempt = _Attempt(tick, now_s, now_s + _GIVE_UP * self._window_s)
        sizes = self._state_sizes
        states = exchange(dict.fromkeys(sizes, tick.state), sizes, self._filter.states_due)
        self._attempt.exchange = self._converse(self._attempt, states)
        return self.advance(now_s)

    def last_lesson(self) -> Work | None:
        """The job that hands the learner its last transition, unless it is still busy."""
        if self._asked_step is not None:
            return None
        return Work(self._adapter.tell, lambda problem, _: self._log(problem))

    def receive(self, sender: str, message: Data | Need | Alive, now_s: float) -> list[Effect]:
        answers = self._mailbox.receive(sender, message, now_s)
        self._messages += len(answers)
        return answers + self.advance(now_s)

    def advance(self, now_s: float) -> list[Effect]:
        """Take the attempt as far as messages and the clock allow."""
        attempt = self._attempt
        effects: list[Effect] = []
        if attempt is None:
            return effects
        if attempt.exchange is not None:
            effects += self._count(attempt.exchange.advance(now_s))
            if attempt.exchange.is_over:
                attempt.neighbours, attempt.exchange = attempt.exchange.result, None
                effects += self._ask_learner(attempt, now_s)
        if attempt.awaits_learner:
            if self._answer.step != self.step and now_s >= attempt.due_at_s:
                self._counters["late learner"] += 1
                self._answer = Answer(self.step, None)
                effects += self._log("the learner did not answer in time")
            if self._answer.step == self.step:
                self._start_decision(attempt)
        if attempt.decision is not None:
            effects += self._count(attempt.decision.advance(now_s))
            if attempt.decision.is_over:
                effects.append(self._command(attempt, attempt.decision.result))
        if now_s >= attempt.due_at_s:
            effects.append(self._command(attempt, self._fall_back(attempt.tick)))
        return effects

    def _ask_learner(self, attempt: _Attempt, now_s: float) -> list[Effect]:
        attempt.awaits_learner = True
        attempt.due_at_s = self._learner_due_at_s(attempt, now_s)
        if self.step in (self._answer.step, self._asked_step):
            return []  # the plant issued the step again; the learner is asked only once
        observation = self._adapter.observe(attempt.tick, attempt.neighbours)
        if getattr(self._learner, "is_built_in", self._run.learner in BUILT_IN_LEARNERS):
            self._answer = self._adapter.ask(observation)
            return self._log(self._answer.problem)
        if self._asked_step is not None:
            attempt.due_at_s = now_s  # still busy with an earlier step
            return []
        self._asked_step = self.step
        return [Work(partial(self._adapter.ask, observation), self._on_answer)]

    def _learner_due_at_s(self, attempt: _Attempt, now_s: float) -> float:
        if self._run.period_s is None:
            return now_s + self._config.patience_s
        due = self._filter.learner_due
        due_at_s = max(
            attempt.began_at_s + due * self._window_s, now_s + _LEARNER_AT_LEAST * self._window_s
        )
        return min(due_at_s, attempt.began_at_s + _GIVE_UP * self._window_s)

    def _on_answer(self, answer: Answer, now_s: float) -> list[Effect]:
        self._asked_step = None
        # Once a step has gone on without the learner, its answer must not enter that step.
        if answer.step == self.step and self._answer.step != self.step:
            self._answer = answer
        return self._log(answer.problem)

    def _proposal(self) -> Array | None:
        return self._answer.proposal if self._answer.step == self.step else None

    def _start_decision(self, attempt: _Attempt) -> None:
        attempt.awaits_learner = False
        attempt.due_at_s = attempt.began_at_s + _GIVE_UP * self._window_s
        tick = attempt.tick
        sample = Sample(
            tick.step,
            tick.state,
            attempt.neighbours,
            self._proposal(),
            _previous(tick),
            tick.vouched,
        )
        attempt.decision = self._converse(attempt, self._filter.choose(sample), self._solves)

    def _converse(
        self, attempt: _Attempt, program: Program[Result], pauses: bool = False
    ) -> Conversation[Result]:
        place, window = self._config.place, (attempt.began_at_s, self._window_s)
        return Conversation(program, place, self._mailbox, self._pacing, pauses, window=window)

    def _fall_back(self, tick: Tick) -> Choice:
        self._counters["deadline misses"] += 1
        return Choice(self._fallback(tick.state, _previous(tick)), "timeout", None)

    def _command(self, attempt: _Attempt, choice: Choice) -> Send:
        attempt.exchange = attempt.decision = None
        attempt.awaits_learner, attempt.due_at_s = False, math.inf
        attempt.command = Command(
            attempt.tick.conversation,
            choice.applied,
            self._proposal(),
            choice.reason,
            -1 if choice.set is None else choice.set,
            self._messages,
            choice.by[:MAX_NAMES],
            choice.limit,
            float(choice.excess),
        )
        self._messages = 0
        return Send(self._config.plant, attempt.command)

    def _count(self, sends: list[Effect]) -> list[Effect]:
        self._messages += len(sends)
        return sends

    def _log(self, problem: str | None) -> list[Effect]:
        if not problem or problem in self._problems or len(self._problems) >= _MAX_PROBLEMS_LOGGED:
            return []
        self._problems.add(problem)
        agent = self._config.model.name
        event = {"step": self.step, "agent": agent, "kind": "learner", "text": problem}
        return [Record("event", event)]


def _previous(tick: Tick) -> Array:
    """The inputs that the actuator committed to, newest first."""
    rows = 1 + len(tick.earlier) // max(len(tick.applied), 1)
    return np.concatenate([tick.applied, tick.earlier]).reshape(rows, len(tick.applied))
