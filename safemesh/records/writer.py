"""Writes a run's folder from the processes' records, the same for a fleet and the simulator.

The kinds of record, each plain data:

=============  ==================  ================================================================
started        the plant           the step at which it began to tick
steps          whoever audits      a batch of steps, as `safemesh.records.batches` makes them
certificate    the plant           the certificate, if it assembled one from the agents' sets
progress, set  an agent            of synthesis: see `safemesh.records.synthesis`
event          any process         step, agent, kind and text
traffic        any process         the messages that it sent to each peer
finish         any process         whether its work ended well, and the cause if not
source         whoever reads them  how far it has read, kept for a writer that takes over
=============  ==================  ================================================================
"""

import json
import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from itertools import chain
from pathlib import Path
from time import monotonic

from safemesh.certificate.certificate import Certificate
from safemesh.certificate.file import load_certificate
from safemesh.errors import InputError
from safemesh.files import StrPath, write_text
from safemesh.model import Plain
from safemesh.network.network import Network
from safemesh.options import RunOptions
from safemesh.records.live import LiveFolder
from safemesh.records.segments import FILES
from safemesh.records.synthesis import ConvergenceHistory
from safemesh.records.tally import VOIDING_EVENTS, Tally, append_within

FORMAT = 1

_EVENTS_OF_A_KIND = 1000
_COMMIT_EVERY_S = 1.0
_encode = json.JSONEncoder(ensure_ascii=False, allow_nan=False).encode


class RunWriter:
    """Writes to live/ as the run goes, and replaces the folder's own files only on `close`.

    `add` never fails for a full disk: the trace loses those steps, and the summary counts them.
    With `keep` the run has no end. Set `plant_goes_on` if the trace stops short only because the
    plant is still at work.
    """

    def __init__(
        self,
        folder: StrPath,
        network: Network,
        certificate: Certificate | None,
        run: RunOptions,
        faults: Sequence[Plain] = (),
        keep: int | None = None,
    ) -> None:
        self.tally = Tally()
        self.plant_goes_on = False
        self.certificate = certificate
        self._folder = Path(folder)
        self._network = network
        self._run = run
        self._faults = list(faults)
        self._keep = keep
        self._live = LiveFolder(self._folder, keep)
        self._history: ConvergenceHistory | None = None
        self._events: dict[str, list[Plain]] = {}
        self._source: Plain | None = None
        self._final_state: list[float | None] | None = None
        self._cause: str | None = None
        self._has_begun = self._is_losing = False
        self._has_new_events = True
        self._commit_at_s = -math.inf

    def resume(self, progress: Plain) -> None:
        """Go on from what another writer of this run committed."""
        live = self._live
        self.tally, self._source = Tally.from_plain(progress["tally"]), progress["source"]
        self._final_state, self._has_begun = progress["summary"]["final_state"], True
        live.segments = [one for one in progress["segments"] if one.is_whole(live.path)]
        if self.certificate is None and (live.path / "certificate.json").exists():
            self.certificate = load_certificate(live.path / "certificate.json")
        with suppress(OSError, ValueError):
            for line in (live.path / "events.jsonl").read_bytes().splitlines():
                self._log(json.loads(line))

    def add(self, process: str, kind: str, data: Plain) -> None:
        if kind == "steps":
            self._add_steps(data)
        elif kind == "event":
            self._add_event(data)
        elif kind == "source":
            self._source = data
        elif kind == "certificate":
            self.certificate = Certificate.from_document(data["document"])
        elif kind == "progress":
            self._history = self._history or ConvergenceHistory()
            self._history.add(data)
        elif kind == "traffic" and process in self._network.agents:
            sent = Counter({p: n for p, n in data["sent"].items() if p in self._network.agents})
            self.tally.traffic[process] = dict(sent + Counter(self.tally.traffic.get(process)))
        elif kind == "finish" and not data["ok"]:
            self._cause = self._cause or data["cause"]
        # Only where the counts and the source agree.
        is_settled = kind == ("steps" if self._source is None else "source")
        if is_settled and self._has_begun and monotonic() >= self._commit_at_s:
            self._commit_at_s = monotonic() + _COMMIT_EVERY_S
            self._commit(is_running=True)

    def close(self, cause: str | None = None, may_resume: bool = False) -> Plain:
        """Write the folder and return its summary. `cause` says why a run ended early."""
        self._commit(is_running=not may_resume)
        if self.tally.steps and self._final_state is None and not self.plant_goes_on:
            self._note("assumption", "the plant's process did not hand in its last steps")
        folder = self._folder
        try:
            self._begin()
            kept = self._live.join(is_final=not may_resume)
            # The summary goes first and returns last, so it never vouches for another run's trace.
            (folder / "summary.json").unlink(missing_ok=True)
            (folder / "report.html").unlink(missing_ok=True)
            for name in FILES:
                (self._live.path / name).replace(folder / name)
            self._write_certificate(folder)
        except OSError as error:
            raise InputError(f"cannot write to {folder}: {error.strerror}") from None
        summary = self._summary(self._cause or cause) | {"steps_kept": kept}
        write_text(folder / "events.jsonl", self._event_lines())
        self._network.save(folder / "network.json")
        write_text(folder / "summary.json", json.dumps(summary, indent=2) + "\n")
        if not may_resume:
            self._live.clear()
        return summary

    def _begin(self) -> None:
        if not self._has_begun:
            self._live.clear()
            self._network.save(self._live.path / "network.json")
            self._write_certificate(self._live.path)
            self._has_begun = True

    def _commit(self, is_running: bool) -> None:
        summary = self._summary("it is still running") | {"running": is_running}
        with suppress(InputError):  # a full disk: the next commit may do better
            if self._has_new_events:
                write_text(self._live.path / "events.jsonl", self._event_lines(), durable=False)
                self._has_new_events = False
            if self._has_begun:
                tally = vars(self.tally)
                self._live.commit({"summary": summary, "tally": tally, "source": self._source})

    def _add_steps(self, batch: Plain) -> None:
        first, tally = batch["first_step"], self.tally
        if first > tally.next_step:  # what happened in those steps is unknown
            self._note("assumption", f"the trace is missing until step {first}")
        steps = range(first, first + len(batch["states"]))
        try:
            if steps:
                self._begin()
                self._live.append(steps, partial(self._lines, batch))
                self._is_losing = False
        except (OSError, InputError) as error:
            if not self._is_losing:
                self._note("disk", f"steps are counted, but left out of the trace: {error}")
            self._is_losing = True
        tally.add_steps(batch, list(self._network.agents))
        self._final_state = batch.get("final")
        for event in batch["events"]:
            self._log(event)
        self._live.prune(tally.next_step, tally.is_near_incident)

    def _lines(self, batch: Plain, steps: range) -> list[bytes]:
        network, trace, timings = self._network, [], []
        for step in steps:
            row = step - batch["first_step"]
            state, applied, time = (batch[key][row] for key in ("states", "applied", "times"))
            stamp = {} if time is None else {"time": time}
            for index, agent in enumerate(network.agents):
                line = {
                    "step": step,
                    "agent": agent,
                    "state": state[network.state_slices[agent]],
                    "proposed": batch["proposed"][row][index],
                    "applied": applied[network.input_slices[agent]],
                    "reason": batch["reasons"][row][index],
                    "set": batch["sets"][row][index],
                }
                if "measured" in batch:
                    line["measured"] = batch["measured"][row][network.state_slices[agent]]
                if "acted" in batch and network.agents[agent].delay not in (None, (0, 0)):
                    line["acted"] = (batch["acted"][row] or {}).get(agent, [])
                if (causes := batch["causes"][row]) and causes[index]:
                    line |= causes[index]
                # The trace of a seeded run of fixed length is the same each time.
                trace.append(_encode(line | stamp if self._keep else line))
            ms, messages = round(batch["ms"][row], 4), batch["messages"][row]
            timings.append(_encode({"step": step, "ms": ms, "messages": messages, **stamp}))
        return [("\n".join(lines) + "\n").encode() for lines in (trace, timings)]

    def _note(self, kind: str, text: str) -> None:
        self._add_event({"step": self.tally.next_step, "agent": None, "kind": kind, "text": text})

    def _add_event(self, event: Plain) -> None:
        self.tally.events[event["kind"]] += 1
        self._log(event)

    def _log(self, event: Plain) -> None:
        append_within(self._events.setdefault(event["kind"], []), event, _EVENTS_OF_A_KIND)
        self._has_new_events = True
        if event["kind"] in VOIDING_EVENTS:
            self.tally.add_incident(event["kind"], event["step"])

    def _event_lines(self) -> str:
        events = sorted(chain(*self._events.values()), key=lambda event: event["step"] or 0)
        return "".join(f"{json.dumps(event)}\n" for event in events)  # escaped: it may quote errors

    def _write_certificate(self, folder: Path) -> None:
        path, certificate = folder / "certificate.json", self.certificate
        if certificate is None:
            if path.is_file():  # an earlier run's: not in force, but it may have been dear
                path.replace(path.with_name("certificate.earlier.json"))
            return
        if self._history is not None:
            document = certificate.to_document()
            document["synthesis"]["history"] = self._history.to_plain(len(certificate.sets))
            certificate = Certificate.from_document(document)
        certificate.save(path)

    def _summary(self, cause: str | None) -> Plain:
        tally = self.tally
        is_complete = tally.steps >= self._run.steps if self._keep is None else cause is None
        is_void = any(tally.events[kind] for kind in VOIDING_EVENTS)
        endless = {} if self._keep is None else {"steps": None, "keep": self._keep}
        return {
            "format": FORMAT,
            "steps": tally.steps,
            "steps_kept": self._live.steps,
            "violations": tally.violations,
            "guaranteed": 0 < tally.steps == tally.guaranteed_steps and not is_void,
            "guaranteed_steps": tally.guaranteed_steps,
            "guaranteed_spans": tally.spans,
            "complete": is_complete,
            "cause": None if is_complete else cause or "the run was stopped",
            "first_time": tally.first_time,
            "last_time": tally.last_time,
            "reasons": dict(tally.reasons.most_common()),
            "events": dict(+tally.events),
            "nearest": tally.nearest,
            "passed": tally.passed,
            "misses": tally.misses,
            "causes": [
                {"by": agent, "limit": limit, "own": own, "others": others}
                for agent, limits in tally.causes.items()
                for limit, (own, others) in limits.items()
            ],
            "step_ms": {"p50": tally.percentile_ms(50), "p99": tally.percentile_ms(99)},
            "messages_per_step": tally.messages / max(tally.steps, 1),
            "options": asdict(self._run) | endless,
            "faults": self._faults,
            "final_state": self._final_state,
            "traffic": dict(sorted(tally.traffic.items())),
        }
