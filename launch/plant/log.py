"""The trace as the plant saw it, audited and handed on in batches."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict

import numpy as np

from safemesh.certificate.certificate import Certificate
from safemesh.filters.choice import Choice
from safemesh.model import Array, Plain
from safemesh.network.network import Network
from safemesh.options import RunOptions
from safemesh.plant.audit import Audit
from safemesh.protocol.machine import Effect, Record
from safemesh.protocol.messages import Command

_FLUSH_EVERY_S = 0.2
_AGENT_STEPS_A_BATCH = 2000  # the audit is cheaper in batches, but must not hold up a tick
_EVENTS_A_BATCH = 20  # of each kind; the rest are only counted


class PlantLog:
    """A step is handed on once the state after it is known, since the audit needs both."""

    def __init__(
        self, network: Network, certificate: Certificate | None, run: RunOptions, first_step: int
    ) -> None:
        self._network = network
        self._audit = Audit(network, certificate)
        # A filter that finds sets leaves the certificate's on purpose, and reports for itself.
        self._watches_sets = run.is_filtered and not run.traits.finds_sets
        self._first_step = first_step
        self._states: list[Array] = []
        self._steps: list[tuple[Mapping[str, Choice], Mapping[str, Command], float]] = []
        self._events: list[Plain] = []
        self._flushed_at_s = -math.inf

    def add_state(self, state: Array) -> None:
        self._states.append(state)

    def add_step(
        self, choices: Mapping[str, Choice], commands: Mapping[str, Command], took_s: float
    ) -> None:
        self._steps.append((choices, commands, took_s))

    def assumption_failed(self, agent: str | None, text: str) -> None:
        step = self._first_step + len(self._steps)
        self._events.append({"step": step, "agent": agent, "kind": "assumption", "text": text})

    def is_due(self, now_s: float) -> bool:
        is_full = len(self._steps) * len(self._network.agents) >= _AGENT_STEPS_A_BATCH
        return is_full or now_s - self._flushed_at_s >= _FLUSH_EVERY_S

    def flush(self, now_s: float) -> list[Effect]:
        self._flushed_at_s = now_s
        return [Record("steps", self._take_batch(len(self._states) - 1))]

    def close(self) -> list[Effect]:
        """Hand on all that is left, with the last state."""
        if len(self._states) == len(self._steps):  # ended between a command and the next reading
            self._states.append(np.full_like(self._network.operating_state, np.nan))
        last = self._states[-1]
        self._audit_states(last[None], None, self._first_step + len(self._steps))
        return [Record("steps", self._take_batch(len(self._steps)) | {"final": _plain(last)})]

    def _take_batch(self, count: int) -> Plain:
        first, steps, states = self._first_step, self._steps[:count], self._states[: count + 1]
        self._first_step += count
        del self._steps[:count], self._states[:count]
        applied = np.array([np.concatenate([c.applied for c in s[0].values()]) for s in steps])
        if steps:
            path = np.array(states)
            self._audit_states(path[:-1], applied, first)
            self._events += map(asdict, self._audit.unexplained(path, applied, first))
        agents = self._network.agents
        return {
            "first_step": first,
            "states": [_plain(state) for state in states[:count]],
            "applied": applied.tolist(),
            "proposed": [[_proposed(commands.get(a)) for a in agents] for _, commands, _ in steps],
            "reasons": [[choice.reason for choice in step[0].values()] for step in steps],
            "sets": [[choice.set for choice in step[0].values()] for step in steps],
            "ms": [1e3 * took_s for _, _, took_s in steps],
            "messages": [sum(c.messages for c in commands.values()) for _, commands, _ in steps],
            **self._take_events(),
        }

    def _audit_states(self, states: Array, applied: Array | None, first: int) -> None:
        events = self._audit.violations(states, applied, first)
        if self._watches_sets:
            events += self._audit.outside(states, first, applied)
        self._events += map(asdict, events)

    def _take_events(self) -> Plain:
        counts: Counter[str] = Counter()
        kept = []
        for event in sorted(self._events, key=lambda event: event["step"]):
            counts[event["kind"]] += 1
            if counts[event["kind"]] <= _EVENTS_A_BATCH:
                kept.append(event)
        self._events = []
        return {"events": kept, "event_counts": dict(counts)}


def _plain(state: Array) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in state.tolist()]


def _proposed(command: Command | None) -> list[float] | None:
    return None if command is None or command.proposed is None else list(command.proposed.tolist())
