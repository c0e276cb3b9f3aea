"""A run's folder from its start to its report, and the verdict in words."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Self

from safemesh.kinds import NO_FILTER
from safemesh.launch.jobs.job import Job
from safemesh.launch.signals import deferred_signals
from safemesh.model import Plain
from safemesh.reading.wording import counted
from safemesh.records.advice import advice
from safemesh.records.joining import Joiner
from safemesh.records.tally import VOIDING_EVENTS
from safemesh.records.writer import RunWriter


class RunFolder:
    """Within `with`, pass records to `add`. An earlier run's files stay until `finish`."""

    def __init__(self, folder: Path, job: Job, sites: Mapping[str, str] | None = None) -> None:
        """`sites` stands in for those of a job whose equipment is not at hand."""
        assert job.run is not None
        self._sites = sites or job.sites
        self._folder = folder
        self._is_new = not folder.exists()
        faults = [asdict(fault) for fault in job.faults]
        self.writer = RunWriter(folder, job.network, job.certificate, job.run, faults, job.keep)
        self._job = job
        self._source: Plain = {}
        self._joiner = self._make_joiner(None)

    def resume(self, progress: Plain) -> None:
        """Go on from what another writer of this run committed."""
        self.writer.resume(progress)
        self._joiner = self._make_joiner(progress["source"].get("joiner"))

    def add(self, process: str, kind: str, data: Plain) -> None:
        if self._joiner is not None and kind == "site":
            return self._joiner.add(process, data)
        if self._joiner is not None and kind == "source":
            self._source = data
            return self._join(is_last=False)
        return self.writer.add(process, kind, data)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._is_new:
            with suppress(OSError):
                self._folder.rmdir()  # only if it is empty

    def finish(
        self, cause: str | None, with_report: bool = True, may_resume: bool = False
    ) -> Plain | None:
        """Write the folder and return its summary, or None if the run made no step."""
        if not (may_resume and self.writer.plant_goes_on):
            self._join(is_last=True)
        if self.writer.tally.steps == 0:
            return None
        with deferred_signals():
            summary = self.writer.close(cause, may_resume)
        if with_report:
            from safemesh.report import write_report

            write_report(self._folder)
        return summary

    def _make_joiner(self, kept: Plain | None) -> Joiner | None:
        job = self._job
        if job.run is None or not self._sites:
            return None
        return Joiner(job.network, job.certificate, job.run, self._sites, job.patience_s, kept)

    def _join(self, is_last: bool) -> None:
        if self._joiner is not None:
            for batch in self._joiner.take(is_last):
                self.writer.add("", "steps", batch)
            self.writer.add("", "source", self._source | {"joiner": self._joiner.to_plain()})


def describe_run(summary: Plain, folder: Path) -> Iterator[str]:
    """A few lines, with the verdict first."""
    steps, broken = counted(summary["steps"], "step"), summary["violations"]
    if broken:
        yield f"LIMITS BROKEN {counted(broken, 'time')} in {steps}."
        yield from _first_event(folder, ("violation",))
    else:
        yield f"No limit was broken in {steps}."
    if summary["options"]["filter"] == NO_FILTER:
        yield "NOT GUARANTEED: the run had no filter."
    elif not summary["guaranteed"]:
        yield "NOT GUARANTEED: an assumption of the certificate failed."
        yield from _first_event(folder, VOIDING_EVENTS)
        spans = summary["guaranteed_spans"]
        ranges = [f"{span['first_step']:,} to {span['last_step']:,}" for span in spans[-3:]]
        if ranges:
            held = counted(summary["guaranteed_steps"], "step")
            yield f"  It held in {held}: {', '.join(['...'] * (len(spans) > 3) + ranges)}."
    if not summary["complete"] and summary["options"]["steps"]:
        yield f"It ended early, of {summary['options']['steps']:,} steps asked for."
    if summary["steps_kept"] < summary["steps"]:
        why = " The disk was full." if summary["events"].get("disk") else ""
        yield f"The trace holds {summary['steps_kept']:,} of the steps.{why}"
    yield f"Inputs: {shares(summary['reasons'])}."
    yield from advice(summary)
    if summary["events"].get("learner"):
        yield "A learner gave no usable input."
        yield from _first_event(folder, ("learner",))
    p50, p99 = summary["step_ms"]["p50"], summary["step_ms"]["p99"]
    messages = summary["messages_per_step"]
    yield f"A step took {p50:.3g} ms (p99 {p99:.3g} ms) and {messages:.4g} messages between agents."
    report = folder / "report.html"
    yield (
        f"Report: {report}"
        if report.exists()
        else f"The trace so far is in {folder}; `safemesh report` draws it."
    )


def shares(reasons: dict[str, int]) -> str:
    """Such as "61.5% accepted, 38.5% backup"."""
    total = sum(reasons.values())
    ranked = sorted(reasons.items(), key=lambda item: -item[1])
    return ", ".join(f"{100 * times / total:.3g}% {reason}" for reason, times in ranked)


def _first_event(folder: Path, kinds: tuple[str, ...]) -> Iterator[str]:
    with (folder / "events.jsonl").open(encoding="utf-8") as lines:
        events = [event for event in map(json.loads, lines) if event["kind"] in kinds]
    if events:
        first = min(events, key=lambda event: event["step"])
        who = "" if first["agent"] is None else f", {first['agent']}"
        yield f"  First at step {first['step']}{who}: {first['text']}"
