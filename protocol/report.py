"""What a process tells the coordinator of itself."""

import json
from dataclasses import dataclass, field, replace
from typing import Any, Self

from safemesh.protocol.control import Status
from safemesh.protocol.findings import Findings


@dataclass(frozen=True)
class Report:
    """One process's state. Counts are since it last started.

    Attributes
    ----------
    phase
        Its machine's, or "left" in its last report.
    links
        For each peer: "up", "down", "silent", or why the link is refused.
    reasons
        How many steps ended for each reason.
    counters
        What it dropped or missed.
    finish
        The record with which its machine ended its work, once it has.
    findings
        From a process that audits steps.
    troubles
        What it finds wrong now, in words.
    """

    phase: str
    step: int = 0
    links: dict[str, str] = field(default_factory=dict)
    reasons: dict[str, int] = field(default_factory=dict)
    counters: dict[str, int] = field(default_factory=dict)
    finish: dict[str, Any] | None = None
    findings: Findings | None = None
    troubles: list[str] = field(default_factory=list)

    def to_message(self) -> Status:
        return Status(json.dumps(self, default=vars))

    @classmethod
    def from_message(cls, status: Status) -> Self | None:
        """The report in `status`, or None if it is malformed."""
        try:
            report = cls(**json.loads(status.report))
            counts = [report.step, *report.reasons.values(), *report.counters.values()]
            texts = [report.phase, *report.links.values(), *report.troubles]
            if report.finish is not None:
                counts += [report.finish["ok"], report.finish["exit_status"]]
                texts.append(report.finish["cause"] or "")
            if report.findings is not None:
                report = replace(report, findings=Findings.from_plain(report.findings))
        except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
            return None
        has_counts = all(isinstance(count, int) and 0 <= count < 1 << 63 for count in counts)
        return report if has_counts and all(isinstance(text, str) for text in texts) else None
