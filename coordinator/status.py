"""The fleet's status, as the coordinator writes it to a file for `safemesh status`."""

import json
import math
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from safemesh.errors import InputError
from safemesh.protocol.findings import Findings
from safemesh.protocol.report import Report

FORMAT = 1
STATUS_FILE = "status.json"
SILENT_AFTER_S = 5.0
AUDITED = ("violation", "outside", "unexplained", "assumption")

Snapshot = dict[str, Any]

_UNCHANGED = ("accepted", "unfiltered")
_MISSED = ("timeout", "watchdog")
_SILENT_IN_A_RUN_S = 0.75  # three signs of life
_SILENT_UNLINKED_S = 0.4


def process_status(report: Report | None, silent_s: float, link: str) -> dict[str, Any]:
    """One process's entry. `link` is the state of the coordinator's own link to it."""
    report = report or Report("absent")
    steps = sum(report.reasons.values())
    unchanged = sum(report.reasons.get(reason, 0) for reason in _UNCHANGED)
    allowed_s = _SILENT_IN_A_RUN_S if report.phase == "run" else SILENT_AFTER_S
    is_silent = silent_s > (allowed_s if link == "up" else _SILENT_UNLINKED_S)
    is_silent &= report.phase not in ("absent", "left")
    failure = report.finish and report.finish["cause"]
    troubles = report.troubles + [f"it has failed: {failure}"] * bool(failure)
    links = {**report.links, "coordinator": link}
    return {
        "phase": "silent" if is_silent else report.phase,
        "step": report.step,
        "silent_s": round(silent_s, 1),
        "links": {peer: "unknown" if is_silent and s == "up" else s for peer, s in links.items()},
        "deadline_misses": sum(report.reasons.get(reason, 0) for reason in _MISSED),
        "interventions": 1 - unchanged / steps if steps else None,
        "reasons": report.reasons,
        "counters": report.counters,
    } | ({"troubles": troubles} if troubles and not is_silent else {})


def is_reporting(entry: Mapping[str, Any]) -> bool:
    return entry["phase"] not in ("absent", "silent", "left")


def fleet_status(
    state: str,
    cause: str | None,
    processes: Mapping[str, object],
    findings: Sequence[Findings] = (),
    is_audited: bool = True,
) -> Snapshot:
    """`state` is "running", "finished", "failed" or "stopped".

    Until there are `findings`, whether the run is guaranteed is None. `is_audited` is False while
    a process that should bring them is away.
    """
    events: Counter[str] = Counter()
    for found in findings:
        events += Counter(found.counts) + Counter(found.pending)
    void_steps, is_void = sum(f.void_steps for f in findings), any(f.is_void for f in findings)
    return {
        "format": FORMAT,
        "time": time.time(),
        "state": state,
        "cause": cause,
        "violations": events["violation"],
        "guaranteed": not (void_steps or is_void) if findings else None,
        "guaranteed_now": is_audited and not is_void if findings else None,
        "void_steps": void_steps,
        "events": {kind: events[kind] for kind in AUDITED},
        "latest": {kind: text for found in findings for kind, text in found.latest.items()},
        "nearness": {
            agent: {"share": share, "limit": limit}
            for found in findings
            for agent, (share, limit) in found.nearness.items()
        },
        "troubles": [],
        "processes": dict(processes),
    }


def read_status(path: Path) -> Snapshot:
    """The status in `path`, a status file or its folder, with its age as `age_s`."""
    file = path / STATUS_FILE if path.is_dir() else path
    try:
        snapshot: Snapshot = json.loads(file.read_bytes())
        if snapshot["format"] > FORMAT:
            raise InputError(f"{file} has format {snapshot['format']}: upgrade safemesh")
        blank = process_status(None, math.inf, "")
        if not all(blank.keys() <= entry.keys() for entry in snapshot["processes"].values()):
            raise KeyError
        age_s = round(max(time.time() - snapshot["time"], 0.0), 1)
        return fleet_status(snapshot["state"], None, {}) | snapshot | {"age_s": age_s}
    except FileNotFoundError:
        raise InputError(f"no fleet is reporting to {path}: there is no {file}") from None
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from None
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(f"{file} is not a fleet's status") from None
