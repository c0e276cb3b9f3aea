"""The fleet's status, as the coordinator writes it to a file for `safemesh status`."""

import json
import math
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from safemesh.errors import InputError
from safemesh.protocol.report import Report

FORMAT = 1
STATUS_FILE = "status.json"
SILENT_AFTER_S = 5.0

Snapshot = dict[str, Any]

_UNCHANGED = ("accepted", "unfiltered")
_MISSED = ("timeout", "watchdog")


def process_status(report: Report | None, silent_s: float, link: str) -> dict[str, Any]:
    """One process's entry. `link` is the state of the coordinator's own link to it."""
    report = report or Report("absent")
    steps = sum(report.reasons.values())
    unchanged = sum(report.reasons.get(reason, 0) for reason in _UNCHANGED)
    is_silent = silent_s > SILENT_AFTER_S and report.phase not in ("absent", "left")
    return {
        "phase": "silent" if is_silent else report.phase,
        "step": report.step,
        "silent_s": round(silent_s, 1),
        "links": {**report.links, "coordinator": link},
        "deadline_misses": sum(report.reasons.get(reason, 0) for reason in _MISSED),
        "interventions": 1 - unchanged / steps if steps else None,
        "reasons": report.reasons,
        "counters": report.counters,
    }


def fleet_status(state: str, cause: str | None, processes: Mapping[str, object]) -> Snapshot:
    """`state` is "running", "finished", "failed" or "stopped"."""
    return {
        "format": FORMAT,
        "time": time.time(),
        "state": state,
        "cause": cause,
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
        return {**snapshot, "age_s": round(max(time.time() - snapshot["time"], 0.0), 1)}
    except FileNotFoundError:
        raise InputError(f"no fleet is reporting to {path}: there is no {file}") from None
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from None
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(f"{file} is not a fleet's status") from None
