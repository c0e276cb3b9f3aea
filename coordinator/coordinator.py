"""The coordinator mirrors journals, shows the status, and ends the job. It decides no input."""

import json
import logging
import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import Any

from safemesh.coordinator.monitor import Monitor
from safemesh.coordinator.status import (
    SILENT_AFTER_S,
    Snapshot,
    fleet_status,
    is_reporting,
    process_status,
)
from safemesh.errors import InputError
from safemesh.files import write_text
from safemesh.protocol.control import Chunk, Control, Status, Stop
from safemesh.protocol.findings import Findings
from safemesh.protocol.journal import Mirror
from safemesh.protocol.messages import PLANT, Alive, Message
from safemesh.protocol.report import Report
from safemesh.protocol.transport.links import Links
from safemesh.protocol.transport.service import HOUSEKEEPING_S, Service

Finishes = dict[str, dict[str, Any]]
"""Each process's "finish" record, in the order in which they were heard."""

_OTHER_FAILURES_S = 1.0  # agents that give up together each name their own suspects
_LAST_RECORDS_S = 1.0  # after SIGTERM, which the others may have had too
_PUBLISH_EVERY_S = 0.45  # or at once, if there is news
_LOG_EVERY_S = 5.0

_log = logging.getLogger(__name__)


def read_ending(path: Path) -> Finishes | None:
    """How the job ended, if a coordinator has decided that it is over."""
    with suppress(FileNotFoundError):
        finishes: Finishes = json.loads(path.read_bytes())
        return finishes
    return None


def first_failure(finishes: Finishes) -> dict[str, Any] | None:
    return next((finish for finish in finishes.values() if not finish["ok"]), None)


class Coordinator(Service):
    """`run` returns when the fleet has left, or on SIGTERM. All that must last is on disk.

    Attributes
    ----------
    ending
        None until the job is over.
    collect
        Called several times a second, to read the mirrors.
    notes
        More entries for the status.
    plants, audit
        In a fleet on equipment: its sites, and what gives the findings of their joined steps.
    outlasts_failures
        Whether the job goes on when a process fails, since ending it would stop every site.
    """

    def __init__(
        self,
        links: Links,
        mirrors: Mapping[str, Mirror],
        ending_file: Path,
        health_file: Path,
        status_file: Path | None,
        patience_s: float,
    ) -> None:
        super().__init__(links, health_file)
        self.ending = read_ending(ending_file)
        self.snapshot: Snapshot = fleet_status("running", None, {})
        self.collect: Callable[[], None] = lambda: None
        self.notes: dict[str, str] = {}
        self.plants: Collection[str] = (PLANT,)
        self.audit: Callable[[], Findings | None] = lambda: None
        self.outlasts_failures = False
        self._joined: Findings | None = None
        self._monitor = Monitor()
        self._findings: dict[str, Findings] = {}
        self._mirrors = mirrors
        self._ending_file = ending_file
        self._status_file = status_file
        self._patience_s = max(patience_s, 2 * SILENT_AFTER_S)
        self._reports: dict[str, Report] = {}
        self._finishes: Finishes = {}
        self._link_states: dict[str, str] = {}
        self._heard_at_s = dict.fromkeys(links.peers, monotonic())
        self._kept_house_at_s = monotonic()
        self._stop_by_s = self._leave_by_s = math.inf
        self._publish_at_s = self._log_at_s = -math.inf
        self._logged_phases: set[str] = set()
        self._is_signalled = False

    def _begin(self) -> None:
        if self.ending is not None:  # an earlier incarnation died while it ended the job
            self._leave_by_s = monotonic() + self._patience_s

    def _deliver(self, sender: str, message: Message | Control) -> None:
        self._heard_at_s[sender] = monotonic()
        if isinstance(message, Chunk):
            with suppress(OSError):  # a full disk: the sender keeps the chunk, and tries again
                self._links.send(sender, self._mirrors[sender].store(message))
        elif isinstance(message, Status) and (report := Report.from_message(message)):
            self._reports[sender] = report
            if report.findings is not None:
                self._findings[sender] = report.findings
            if report.finish is None:
                self._finishes.pop(sender, None)  # it has restarted
            else:
                self._finishes[sender] = report.finish
            if report.finish is not None or report.phase == "left":
                self._advance()
        elif not isinstance(message, Alive):
            self._links.dropped["malformed"] += 1

    def _keep_house(self, link_states: dict[str, str]) -> None:
        self._link_states = link_states
        now_s, before_s = monotonic(), self._kept_house_at_s
        self._kept_house_at_s = now_s
        if now_s - before_s > 2 * HOUSEKEEPING_S:  # our own stall is not the others' silence
            for name, heard_at_s in self._heard_at_s.items():
                self._heard_at_s[name] = min(now_s, heard_at_s + now_s - before_s)
        if self.ending is not None:
            self._send_stops()
        self._publish("running")
        self._joined = self.audit()
        self.collect()
        self._advance()

    def _on_signal(self) -> None:
        self._is_signalled = True
        self._leave_by_s = min(self._leave_by_s, monotonic() + _LAST_RECORDS_S)

    def _advance(self) -> None:
        now_s = monotonic()
        if self.ending is None and self._is_job_over(now_s):
            write_text(self._ending_file, json.dumps(self._finishes))
            self.ending = dict(self._finishes)
            self._leave_by_s = min(self._leave_by_s, now_s + self._patience_s)
            self._send_stops()
        is_leaving = self.ending is not None or self._is_signalled
        if is_leaving and (now_s >= self._leave_by_s or not self._present(now_s)):
            self._end()

    def _is_job_over(self, now_s: float) -> bool:
        if first_failure(self._finishes) is not None and not self.outlasts_failures:
            self._stop_by_s = min(self._stop_by_s, now_s + _OTHER_FAILURES_S)
        elif any(map(self._has_trace, self.plants)):  # learners may still be at their last lesson
            self._stop_by_s = min(self._stop_by_s, now_s + self._patience_s)
        else:
            return len(self._finishes) == len(self._links.peers)
        return now_s >= self._stop_by_s or self._finishes.keys() >= set(self._present(now_s))

    def _present(self, now_s: float) -> list[str]:
        """The processes worth waiting for. A plant always is, if it holds a whole trace."""
        return [
            name
            for name, heard_at_s in self._heard_at_s.items()
            if (name not in self._reports or self._reports[name].phase != "left")
            and (now_s - heard_at_s < SILENT_AFTER_S or self._has_trace(name))
        ]

    def _has_trace(self, name: str) -> bool:
        return name in self.plants and bool(self._finishes.get(name, {}).get("ok"))

    def _send_stops(self) -> None:
        for name in self._links.peers:
            self._links.send(name, Stop())

    def _end(self) -> None:
        if self.ending is None:
            self._publish("stopped")
        else:
            failure = first_failure(self.ending)
            self._publish("failed" if failure else "finished", failure and failure["cause"])
        super()._end()

    def _publish(self, state: str, cause: Any = None) -> None:
        now_s = monotonic()
        processes = {
            name: process_status(
                self._reports.get(name), now_s - heard_at_s, self._link_states.get(name, "down")
            )
            for name, heard_at_s in self._heard_at_s.items()
        }
        is_ending = (
            self.ending is not None
            or self._is_signalled
            or any(finish["ok"] or not self.outlasts_failures for finish in self._finishes.values())
        )
        auditors = self.plants if self._joined else self._findings
        is_audited = is_ending or all(is_reporting(processes[name]) for name in auditors)
        findings = [self._joined] if self._joined else [*self._findings.values()]
        snapshot = fleet_status(state, cause, processes, findings, is_audited)
        snapshot |= {"troubles": self._monitor.troubles(snapshot, now_s, is_ending), **self.notes}
        is_news = any(snapshot[key] != self.snapshot[key] for key in ("troubles", "state"))
        self.snapshot = snapshot
        if self._status_file is not None and (is_news or now_s >= self._publish_at_s):
            self._publish_at_s = now_s + _PUBLISH_EVERY_S
            with suppress(InputError):  # the journals matter more
                write_text(self._status_file, json.dumps(self.snapshot), durable=False)
        phases = Counter(entry["phase"] for entry in processes.values())
        if state == "running" and (now_s >= self._log_at_s or phases.keys() - self._logged_phases):
            self._log_at_s = now_s + _LOG_EVERY_S
            self._logged_phases.update(phases)
            counts = ", ".join(f"{count} {phase}" for phase, count in phases.items())
            step = max(entry["step"] for entry in processes.values())
            _log.info("step %d; processes: %s", step, "; ".join([counts, *snapshot["troubles"]]))
