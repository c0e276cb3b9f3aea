"""The trace as the plant saw it, handed on in batches."""

import math
from collections.abc import Callable, Mapping

from safemesh.certificate.certificate import Certificate
from safemesh.filters.choice import Choice
from safemesh.model import Array
from safemesh.network.network import Network
from safemesh.options import RunOptions
from safemesh.protocol.machine import Effect, Record
from safemesh.protocol.messages import Command
from safemesh.records.batches import Batcher, Step

FLUSH_EVERY_S = 0.2
_AGENT_STEPS_A_BATCH = 2000  # the audit is cheaper in batches, but must not hold up a tick


class PlantLog:
    """`calendar` gives the seconds since 1970, if the steps are to have clock times."""

    def __init__(
        self,
        network: Network,
        certificate: Certificate | None,
        run: RunOptions,
        first_step: int,
        calendar: Callable[[], float] | None = None,
        previous: Array | None = None,
    ) -> None:
        self._agents = tuple(network.agents)
        self._batcher = Batcher(network, certificate, run, first_step, previous)
        self.add_switch, self.add_path = self._batcher.add_switch, self._batcher.add_path
        self.assumption_failed = self._batcher.assumption_failed
        self._calendar = calendar
        self._flushed_at_s = -math.inf

    def add_state(self, state: Array, truth: Array | None = None) -> None:
        self._batcher.add_state(state, self._calendar() if self._calendar else None, truth)

    def add_step(
        self, choices: Mapping[str, Choice], commands: Mapping[str, Command], took_s: float
    ) -> None:
        proposed = [commands[a].proposed if a in commands else None for a in self._agents]
        messages = sum(command.messages for command in commands.values())
        self._batcher.add_step(Step(list(choices.values()), proposed, took_s, messages))

    def is_due(self, now_s: float) -> bool:
        is_full = len(self._batcher) * len(self._agents) >= _AGENT_STEPS_A_BATCH
        return is_full or now_s - self._flushed_at_s >= FLUSH_EVERY_S

    def flush(self, now_s: float) -> list[Effect]:
        self._flushed_at_s = now_s
        return [Record("steps", self._batcher.take())]

    def close(self) -> list[Effect]:
        """Hand on all that is left, with the last state."""
        return [Record("steps", self._batcher.take(is_last=True))]
