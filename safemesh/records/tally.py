"""All that a run's summary counts, in a space that does not grow with the run."""

from collections import Counter
from dataclasses import dataclass, field
from itertools import accumulate, groupby
from typing import Any, Self

from safemesh.model import Plain

VOIDING_EVENTS = ("violation", "outside", "unexplained", "assumption")
"""The guarantee does not cover a step with any of these."""

AROUND_AN_INCIDENT = 100
"""The steps before and after one that an endless run keeps."""

_PASSING = ("accepted", "clipped", "blended", "unfiltered")
_INCIDENTS_OF_A_KIND = 16
_SPANS = 200
_COUNTERS = ("reasons", "events", "step_ms")


def append_within(items: list[Any], item: object, most: int) -> None:
    """Append, and keep the first quarter and the latest of at `most` items."""
    items.append(item)
    if len(items) > most:
        del items[most // 4]


@dataclass
class Tally:
    """The counts so far, as plain data.

    Attributes
    ----------
    passed
        How many of the learners' inputs reached the plant, in whole or in part.
    step_ms
        How many steps took each time, to three digits.
    spans
        The runs of steps that the guarantee covered.
    incidents
        For each kind of voiding event, the first and last step of each burst.
    nearest
        For each agent, the nearest that it came to a state limit.
    causes
        For each agent and limit, how many of its own and of others' inputs it had overridden.
    misses
        For each agent and state, the most by which a move missed the model.
    """

    steps: int = 0
    next_step: int = 0
    guaranteed_steps: int = 0
    messages: int = 0
    passed: int = 0
    first_time: float | None = None
    last_time: float | None = None
    reasons: Counter[str] = field(default_factory=Counter)
    events: Counter[str] = field(default_factory=Counter)
    step_ms: Counter[str] = field(default_factory=Counter)
    spans: list[Plain] = field(default_factory=list)
    incidents: dict[str, list[list[int]]] = field(default_factory=dict)
    nearest: dict[str, Plain] = field(default_factory=dict)
    causes: dict[str, dict[str, list[int]]] = field(default_factory=dict)
    misses: dict[str, dict[str, float]] = field(default_factory=dict)
    traffic: dict[str, dict[str, int]] = field(default_factory=dict)

    @classmethod
    def from_plain(cls, plain: Plain) -> Self:
        return cls(**{**plain, **{name: Counter(plain[name]) for name in _COUNTERS}})

    @property
    def violations(self) -> int:
        return self.events["violation"]

    def add_steps(self, batch: Plain, agents: list[str]) -> None:
        first, times = batch["first_step"], batch["times"]
        self.steps += len(times)
        self.next_step = max(self.next_step, first + len(times))
        self.messages += sum(batch["messages"])
        self.reasons.update(reason for step in batch["reasons"] for reason in step)
        for proposed, reasons in zip(batch["proposed"], batch["reasons"], strict=True):
            self.passed += sum(
                r in _PASSING and u != [] for u, r in zip(proposed, reasons, strict=True)
            )
        self.events.update(batch["event_counts"])
        self.step_ms.update(f"{ms:.3g}" for ms in batch["ms"])
        if times:
            self.first_time, self.last_time = self.first_time or times[0], times[-1]
        void = set(batch["void"])
        for is_void, group in groupby(range(first, first + len(times)), void.__contains__):
            if not is_void:
                steps = list(group)
                self._add_span(
                    steps[0], steps[-1], times[steps[0] - first], times[steps[-1] - first]
                )
        for agent, near in batch["nearness"].items():
            share, limit, step = near["peak"]
            if agent not in self.nearest or share > self.nearest[agent]["share"]:
                time = times[min(step - first, len(times) - 1)] if times else self.last_time
                self.nearest[agent] = {"share": share, "limit": limit, "step": step, "time": time}
        for agent, sizes in batch.get("misses", {}).items():
            own = self.misses.setdefault(agent, {})
            own |= {state: max(size, own.get(state, 0)) for state, size in sizes.items()}
        for causes in filter(None, batch["causes"]):
            for agent, cause in zip(agents, causes, strict=True):
                for culprit in cause["by"] if cause else ():
                    counts = self.causes.setdefault(culprit, {}).setdefault(cause["limit"], [0, 0])
                    counts[culprit != agent] += 1

    def add_incident(self, kind: str, step: int) -> None:
        bursts = self.incidents.setdefault(kind, [])
        if bursts and step - bursts[-1][1] <= AROUND_AN_INCIDENT:
            bursts[-1][1] = max(step, bursts[-1][1])
        else:
            append_within(bursts, [step, step], _INCIDENTS_OF_A_KIND)

    def is_near_incident(self, first: int, last: int) -> bool:
        """Whether any step from `first` to `last` lies around the start of a burst."""
        starts = (start for bursts in self.incidents.values() for start, _ in bursts)
        return any(first - AROUND_AN_INCIDENT <= s <= last + AROUND_AN_INCIDENT for s in starts)

    def percentile_ms(self, percent: int) -> float:
        times = sorted(self.step_ms, key=float)
        counts = zip(times, accumulate(self.step_ms[ms] for ms in times), strict=True)
        return next((float(ms) for ms, n in counts if 100 * n >= percent * self.steps), 0.0)

    def _add_span(self, first: int, last: int, first_time: object, last_time: object) -> None:
        self.guaranteed_steps += last - first + 1
        if not self.spans or self.spans[-1]["last_step"] != first - 1:
            append_within(
                self.spans,
                {"first_step": first, "last_step": last, "first_time": first_time},
                _SPANS,
            )
        self.spans[-1] |= {"last_step": last, "last_time": last_time}
