"""What a run shows, in a headline and a few sentences."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from safemesh.kinds import NO_FILTER
from safemesh.model import Plain
from safemesh.reading.wording import counted
from safemesh.records.advice import advice
from safemesh.records.run import Run
from safemesh.records.tally import VOIDING_EVENTS
from safemesh.report.drawing import clock_time
from safemesh.report.measures import measure

_FINDINGS = {
    "violation": "A limit was broken",
    "outside": "The state was outside every safe set",
    "unexplained": "The plant moved in a way that its model does not explain",
    "assumption": "An assumption failed",
}


@dataclass(frozen=True)
class Verdict:
    tone: Literal["good", "caution", "bad"]
    headline: str
    findings: tuple[str, ...]


def judge(run: Run) -> Verdict:
    """Only a whole run that was guaranteed throughout is called safe."""
    summary, findings = run.summary, tuple(_findings(run))
    if summary["violations"]:
        return Verdict("bad", "Limits were broken", findings)
    if (nearest := measure(run).nearest) and nearest.is_breach:
        breach = (
            f"The summary counts no violation, but in the trace agent {nearest.agent} breaks "
            f"{nearest.limit} at step {nearest.step}."
        )
        return Verdict("bad", "Limits were broken", (breach, *findings))
    if not summary["steps"]:
        return Verdict("caution", "No step was made", findings)
    if not summary["guaranteed"]:
        return Verdict("caution", "No limit was broken, but nothing guaranteed that", findings)
    if summary["running"]:
        return Verdict("good", "Safe so far: no limit was broken, and the guarantee held", findings)
    if not summary["complete"]:
        return Verdict("caution", "No limit was broken, but the run ended early", findings)
    assurance = (
        f"For all {counted(summary['steps'], 'step')}, the state stayed in a verified safe set and "
        "the plant moved as its model allows."
    )
    return Verdict(
        "good", "Safe: no limit was broken, and the guarantee held", (assurance, *findings)
    )


def _findings(run: Run) -> Iterator[str]:
    summary = run.summary
    if summary["options"]["filter"] == NO_FILTER:
        yield "The run had no filter: the learners' inputs went straight to the plant."
    for kind in VOIDING_EVENTS:
        count = summary["violations"] if kind == "violation" else summary["events"].get(kind)
        if count:
            first = next((event for event in run.events if event["kind"] == kind), None)
            yield f"{_FINDINGS[kind]} ({counted(count, 'time')}){_first(first)}."
    yield from advice(summary)
    if (held := summary["guaranteed_steps"]) and not summary["guaranteed"]:
        yield f"The guarantee held in {held:,} of {counted(summary['steps'], 'step')}."
    if summary["running"]:
        yield f"The run had not ended by step {run.steps[-1]:,}{_when(summary['last_time'])}."
    elif not summary["complete"]:
        planned = summary["options"]["steps"]
        after = (
            f"{summary['steps']:,} of {planned:,} steps"
            if planned
            else f"{summary['steps']:,} steps"
        )
        yield f"The run ended after {after}: {summary['cause'] or 'no cause was recorded'}."


def _first(event: Plain | None) -> str:
    if event is None:
        return ""
    agent = f", agent {event['agent']}" if event["agent"] else ""
    return f". First at step {event['step']}{_when(event.get('time'))}{agent}: {event['text']}"


def _when(time: float | None) -> str:
    return "" if time is None else f" ({clock_time(time)})"
