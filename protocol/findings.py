"""What the audit of a run has found so far.

It travels with a process's report, and not in its journal, so no backlog or full disk hides it.
"""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, Self


@dataclass
class Findings:
    """Running totals over batches of steps, which `safemesh.records.writer` describes.

    Attributes
    ----------
    counts, pending
        Events by kind: in the steps that are over, and in the state from which the next begins.
    latest
        The last event of each kind, in words.
    void_steps, is_void
        How many steps the guarantee did not cover, and whether it is void now.
    nearness
        For each agent, the share of the way to its nearest state limit, and that limit.
    """

    counts: dict[str, int] = field(default_factory=dict)
    pending: dict[str, int] = field(default_factory=dict)
    latest: dict[str, str] = field(default_factory=dict)
    void_steps: int = 0
    is_void: bool = False
    nearness: dict[str, tuple[float, str]] = field(default_factory=dict)

    def add(self, batch: dict[str, Any]) -> None:
        self.counts = dict(Counter(self.counts) + Counter(batch["event_counts"]))
        self.pending = dict(Counter(event["kind"] for event in batch["pending"]))
        for event in (*batch["events"], *batch["pending"]):
            who = "" if event["agent"] is None else f", {event['agent']}"
            self.latest[event["kind"]] = f"step {event['step']}{who}: {event['text']}"
        self.void_steps += len(batch["void"])
        if batch["states"]:
            self.is_void = batch["first_step"] + len(batch["states"]) - 1 in batch["void"]
        self.is_void |= bool(self.pending)
        self.nearness |= {agent: tuple(near["now"]) for agent, near in batch["nearness"].items()}

    @classmethod
    def from_plain(cls, plain: Any) -> Self:
        """Raises ValueError, TypeError or AttributeError if `plain` is malformed."""
        given = cls(**plain)
        return cls(
            {kind: int(count) for kind, count in given.counts.items()},
            {kind: int(count) for kind, count in given.pending.items()},
            {kind: str(text) for kind, text in given.latest.items()},
            int(given.void_steps),
            bool(given.is_void),
            {agent: (float(near), str(limit)) for agent, (near, limit) in given.nearness.items()},
        )
