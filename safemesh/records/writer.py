"""Writes a run's folder from the processes' records, the same for a fleet and the simulator.

The kinds of record, each plain data:

=============  ==================  ================================================================
started        the plant           the step at which it began to tick
steps          the plant           a batch of the trace, with what its audit found
certificate    the plant           the certificate, if it assembled one from the agents' sets
progress, set  an agent in ADMM    see `safemesh.records.synthesis`
event          any process         step, agent, kind and text
traffic        any process         the messages that it sent to each peer
finish         any process         whether its work ended well, and the cause if not
=============  ==================  ================================================================
"""

import json
from array import array
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from safemesh.certificate.certificate import Certificate
from safemesh.errors import InputError
from safemesh.files import StrPath, replacing, write_text
from safemesh.model import Plain
from safemesh.network.network import Network
from safemesh.options import RunOptions
from safemesh.records.synthesis import ConvergenceHistory

FORMAT = 1
VOIDING_EVENTS = ("violation", "outside", "unexplained", "assumption")
"""After any of these, the run was not covered by the guarantee."""

_MAX_EVENTS_OF_A_KIND = 1000
_encode = json.JSONEncoder(ensure_ascii=False, allow_nan=False).encode


@dataclass
class Tally:
    """The counts so far."""

    steps: int = 0
    reasons: Counter[str] = field(default_factory=Counter)
    events: Counter[str] = field(default_factory=Counter)

    @property
    def violations(self) -> int:
        return self.events["violation"]


class RunWriter:
    """Streams to drafts, which replace the folder's files only on `close`.

    Set `plant_goes_on` if the trace stops short only because the plant is still at work.
    """

    def __init__(
        self,
        folder: StrPath,
        network: Network,
        certificate: Certificate | None,
        run: RunOptions,
        faults: Sequence[Plain] = (),
    ) -> None:
        self.tally = Tally()
        self.plant_goes_on = False
        self.certificate = certificate
        self._folder = Path(folder)
        self._network = network
        self._run = run
        self._faults = list(faults)
        self._history = ConvergenceHistory()
        self._was_assembled = False
        self._step_ms = array("d")
        self._messages = self._next_step = 0
        self._events_written: Counter[str] = Counter()
        self._traffic: dict[str, Counter[str]] = {}
        self._final_state: list[float | None] | None = None
        self._cause: str | None = None
        with ExitStack() as drafts:
            self._trace, self._steps, self._events = (
                drafts.enter_context(replacing(self._folder / f"{name}.jsonl"))
                for name in ("trace", "steps", "events")
            )
            self._drafts = drafts.pop_all()

    def add(self, process: str, kind: str, data: Plain) -> None:
        try:
            self._add(process, kind, data)
        except OSError as error:
            raise InputError(f"cannot write to {self._folder}: {error.strerror}") from None

    def discard(self) -> None:
        """Drop the drafts, and leave the folder as it was. Does nothing after `close`."""
        self._drafts.__exit__(GeneratorExit, GeneratorExit(), None)

    def close(self, cause: str | None = None) -> Plain:
        """Write the folder and return its summary. `cause` says why a run ended early."""
        if self.tally.steps and self._final_state is None and not self.plant_goes_on:
            self._unaudited("the plant's process did not hand in its last steps")
        summary = self._summary(self._cause or cause)
        # The summary goes first and returns last, so it never vouches for another run's trace.
        (self._folder / "summary.json").unlink(missing_ok=True)
        (self._folder / "report.html").unlink(missing_ok=True)
        self._drafts.close()
        self._write_certificate()
        self._network.save(self._folder / "network.json")
        write_text(self._folder / "summary.json", json.dumps(summary, indent=2) + "\n")
        return summary

    def _add(self, process: str, kind: str, data: Plain) -> None:
        if kind == "steps":
            self._add_steps(data)
        elif kind == "event":
            self.tally.events[data["kind"]] += 1
            self._write_event(data)
        elif kind == "certificate":
            self.certificate = Certificate.from_document(data["document"])
            self._was_assembled = True
        elif kind == "progress":
            self._history.add(data)
        elif kind == "traffic" and process in self._network.agents:
            sent = {peer: n for peer, n in data["sent"].items() if peer in self._network.agents}
            self._traffic.setdefault(process, Counter()).update(sent)
        elif kind == "finish" and not data["ok"]:
            self._cause = self._cause or data["cause"]

    def _unaudited(self, text: str) -> None:
        """What happened in steps that are missing from the trace is unknown."""
        event = {"step": self._next_step, "agent": None, "kind": "assumption", "text": text}
        self._add("", "event", event)

    def _add_steps(self, batch: Plain) -> None:
        network = self._network
        if batch["first_step"] > self._next_step:
            self._unaudited(f"the trace is missing until step {batch['first_step']}")
        self._next_step = batch["first_step"] + len(batch["states"])
        for offset, state in enumerate(batch["states"]):
            step = batch["first_step"] + offset
            applied, reasons = batch["applied"][offset], batch["reasons"][offset]
            rows = zip(
                network.agents,
                batch["proposed"][offset],
                reasons,
                batch["sets"][offset],
                strict=True,
            )
            for agent, proposed, reason, index in rows:
                line = {
                    "step": step,
                    "agent": agent,
                    "state": state[network.state_slices[agent]],
                    "proposed": proposed,
                    "applied": applied[network.input_slices[agent]],
                    "reason": reason,
                    "set": index,
                }
                self._trace.write(_encode(line) + "\n")
            ms, messages = batch["ms"][offset], batch["messages"][offset]
            self._steps.write(_encode({"step": step, "ms": round(ms, 4), "messages": messages}))
            self._steps.write("\n")
            self.tally.reasons.update(reasons)
        self.tally.steps += len(batch["states"])
        self.tally.events.update(batch["event_counts"])
        self._step_ms.extend(batch["ms"])
        self._messages += sum(batch["messages"])
        self._final_state = batch.get("final", self._final_state)
        for event in batch["events"]:
            self._write_event(event)

    def _write_event(self, event: Plain) -> None:
        self._events_written[event["kind"]] += 1
        if self._events_written[event["kind"]] <= _MAX_EVENTS_OF_A_KIND:
            self._events.write(json.dumps(event) + "\n")  # escaped: it may quote a learner's error

    def _write_certificate(self) -> None:
        path, certificate = self._folder / "certificate.json", self.certificate
        if certificate is None:
            if path.is_file():  # an earlier run's: not in force, but it may have been dear
                path.replace(path.with_name("certificate.earlier.json"))
            return
        if self._was_assembled:
            document = certificate.to_document()
            document["synthesis"]["history"] = self._history.to_plain(len(certificate.sets))
            certificate = Certificate.from_document(document)
        certificate.save(path)

    def _summary(self, cause: str | None) -> Plain:
        tally = self.tally
        p50, p99 = np.percentile(self._step_ms or [0.0], [50, 99]).tolist()
        is_complete = tally.steps >= self._run.steps
        is_void = tally.reasons["outside"] or any(tally.events[kind] for kind in VOIDING_EVENTS)
        return {
            "format": FORMAT,
            "steps": tally.steps,
            "violations": tally.violations,
            "guaranteed": self._run.is_filtered and tally.steps > 0 and not is_void,
            "complete": is_complete,
            "cause": None if is_complete else cause or "the run was stopped",
            "reasons": dict(tally.reasons.most_common()),
            "events": dict(+tally.events),
            "step_ms": {"p50": round(p50, 4), "p99": round(p99, 4)},
            "messages_per_step": self._messages / max(tally.steps, 1),
            "options": asdict(self._run),
            "faults": self._faults,
            "final_state": self._final_state,
            "traffic": {agent: dict(sent) for agent, sent in sorted(self._traffic.items())},
        }
