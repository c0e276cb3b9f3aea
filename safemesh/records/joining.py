"""Joins the steps that sites record, each for its own agent, into audited batches."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from time import monotonic
from typing import Self

import numpy as np

from safemesh.certificate.certificate import Certificate
from safemesh.filters.choice import Choice
from safemesh.model import Array, Plain
from safemesh.network.network import Network
from safemesh.options import RunOptions
from safemesh.plant.actuator import Switch, memory_of
from safemesh.records.batches import Batcher, Step

_STEPS_A_BATCH = 500
_MOST_ROWS_HELD = 20_000


@dataclass(frozen=True)
class Row:
    """One step at one site.

    `acted_s` is the time from its tick until the device took its input, and `previous` holds the
    inputs before that one, newest first.
    """

    step: int
    time: float | None
    state: Array | None
    choice: Choice
    proposed: Array | None = None
    took_s: float = 0.0
    messages: int = 0
    acted_s: float | None = None
    failures: list[str] = field(default_factory=list)
    previous: list[list[float]] = field(default_factory=list)

    def to_plain(self) -> Plain:
        plain = vars(self) | vars(self.choice)
        del plain["choice"]
        return {key: v.tolist() if isinstance(v, np.ndarray) else v for key, v in plain.items()}

    @classmethod
    def from_plain(cls, plain: Plain) -> Self:
        own: Plain = plain | {"by": tuple(plain["by"])}
        for key in ("state", "applied", "proposed"):
            own[key] = None if own[key] is None else np.array(own[key], dtype=float)
        choice = Choice(**{key: own.pop(key) for key in Choice.__dataclass_fields__})
        return cls(choice=choice, **own)


class Joiner:
    """A step leaves once every site has recorded it, has gone past it, or is given up on.

    Parameters
    ----------
    agents
        The agent of each site.
    wait_s
        For a site that sends nothing. Its steps then leave as void, with no state.
    kept
        From an earlier joiner's `to_plain`.
    """

    def __init__(
        self,
        network: Network,
        certificate: Certificate | None,
        run: RunOptions,
        agents: Mapping[str, str],
        wait_s: float,
        kept: Plain | None = None,
        clock: Callable[[], float] = monotonic,
    ) -> None:
        self._network, self._certificate, self._run = network, certificate, run
        self._agents, self._wait_s, self._clock = agents, wait_s, clock
        self._rows: dict[int, dict[str, Plain]] = {}  # until their batch has left
        self._latest = dict.fromkeys(network.agents, -1)
        self._heard_at_s: dict[str, float] = {}
        self._batcher: Batcher | None = None
        self._next: int = kept["next"] if kept else 0
        self._first = self._next
        self._was_guaranteed = bool(kept and kept.get("was_guaranteed"))  # the step before that
        self._is_over = self._has_gap = False
        for agent, row in kept["rows"] if kept else ():
            self._hold(agent, row)

    def add(self, site: str, row: Plain) -> None:
        self._hold(self._agents[site], row)

    def take(self, is_last: bool = False) -> list[Plain]:
        """The batches that can leave. With `is_last`, no more is coming."""
        batches, joined, last = [], 0, max(self._latest.values())
        if is_last and last < self._run.steps:  # a stop reaches some sites a step sooner
            last = min(step for step in self._latest.values() if step >= last - 1)
        while not self._is_over and self._next <= last and (is_last or self._is_due()):
            if self._next not in self._rows:  # every site was down
                batches += self._close()
                self._next = self._first = min(self._rows)
                self._was_guaranteed, self._has_gap = False, True
            self._is_over = self._next >= self._run.steps
            if self._next <= self._run.steps:
                is_final = self._is_over or (is_last and self._next >= last)
                self._join(self._rows[self._next], is_final)
            self._next, joined = self._next + 1, joined + 1
            if joined % _STEPS_A_BATCH == 0 and not self._is_over:
                batches += self._batch()
        if is_last or self._is_over:
            return batches + self._close()
        return batches + (self._batch() if joined else [])

    def to_plain(self) -> Plain:
        rows = [pair for step in self._rows.values() for pair in step.items()]
        return {"next": self._first, "rows": rows, "was_guaranteed": self._was_guaranteed}

    def _hold(self, agent: str, row: Plain) -> None:
        if not self._heard_at_s:
            self._heard_at_s = dict.fromkeys(self._latest, self._clock())
        if row["step"] >= self._next and not self._is_over:
            self._rows.setdefault(row["step"], {})[agent] = row
            self._latest[agent] = max(self._latest[agent], row["step"])
        if row["step"] >= self._next - 2:  # it is keeping up, so wait for it again
            self._heard_at_s[agent] = self._clock()

    def _is_due(self) -> bool:
        if len(self._rows) * len(self._latest) > _MOST_ROWS_HELD:
            return True
        since_s = self._clock() - self._wait_s
        return all(
            s >= self._next or self._heard_at_s[a] < since_s for a, s in self._latest.items()
        )

    def _join(self, found: Mapping[str, Plain], is_final: bool) -> None:
        if self._batcher is None:
            whole = (self._network, self._certificate, self._run)
            self._batcher = Batcher(*whole, self._next, self._previous(found))
            if self._was_guaranteed:
                self._batcher.take_over()
            if self._has_gap:
                self._batcher.assumption_failed(None, "no site recorded the step before")
        batcher, rows, states = self._batcher, {}, []
        for agent, model in self._network.agents.items():
            unknown = Choice(model.operating_input, "outside", None)
            row = Row(self._next, None, None, unknown, failures=["its site left no record"])
            rows[agent] = row = Row.from_plain(found[agent]) if agent in found else row
            states.append(np.full(len(model.states), np.nan) if row.state is None else row.state)
        times = sorted(row.time for row in rows.values() if row.time is not None)
        batcher.add_state(np.concatenate(states), times[len(times) // 2])
        if is_final:
            return
        for agent, row in rows.items():
            for text in row.failures:
                batcher.assumption_failed(agent, text)
            if row.acted_s is not None and self._network.agents[agent].delay:
                delay = row.acted_s / self._network.dt
                batcher.add_switch(
                    row.step + int(delay), agent, Switch(row.step, row.choice.applied, delay)
                )
        own = rows.values()
        batcher.add_step(
            Step(
                [row.choice for row in own],
                [row.proposed for row in own],
                max(row.took_s for row in own),
                sum(row.messages for row in own),
            )
        )

    def _previous(self, found: Mapping[str, Plain]) -> Array:
        """Sites guard before the run begins, so its first step has a past too."""
        network = self._network
        previous = np.tile(network.operating_input, (memory_of(network.agents.values()), 1))
        for agent, row in found.items():
            previous[: len(row["previous"]), network.input_slices[agent]] = row["previous"]
        return previous

    def _batch(self, is_last: bool = False) -> list[Plain]:
        if self._batcher is None:
            return []
        batch = self._batcher.take(is_last)
        self._first = self._next if is_last else batch["first_step"] + len(batch["states"])
        if is_last or batch["states"]:
            self._was_guaranteed = not is_last and self._first - 1 not in batch["void"]
        self._rows = {step: rows for step, rows in self._rows.items() if step >= self._first}
        return [batch]

    def _close(self) -> list[Plain]:
        batches, self._batcher = self._batch(is_last=True), None
        return batches
