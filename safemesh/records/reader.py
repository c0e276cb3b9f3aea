"""Reads a run's folder, and says what is wrong with a damaged one."""

import tempfile
from pathlib import Path
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import BaseModel, Field, FiniteFloat, ValidationError

from safemesh.certificate.certificate import Certificate
from safemesh.certificate.file import load_certificate
from safemesh.errors import InputError
from safemesh.files import StrPath
from safemesh.model import Array, Plain
from safemesh.network.file import load_network
from safemesh.network.network import Network
from safemesh.reading.documents import read_document
from safemesh.reading.tables import require_format
from safemesh.reading.wording import at
from safemesh.records.lines import read_blocks
from safemesh.records.live import LIVE, PROGRESS, read_progress
from safemesh.records.run import Run
from safemesh.records.segments import join
from safemesh.records.trace import Trace
from safemesh.records.writer import FORMAT

Count = Annotated[int, Field(ge=0, le=2**53)]
Time = Annotated[FiniteFloat, Field(ge=0, le=2**35)]
Seconds = Annotated[FiniteFloat, Field(gt=0)]


class _Record(BaseModel, extra="allow", defer_build=True):
    """Only what the report relies on is checked. Other keys are kept as they are."""


class _Latency(_Record):
    p50: FiniteFloat = 0.0
    p99: FiniteFloat = 0.0


class _Options(_Record):
    steps: Count | None = None
    filter: str | None = None
    period_s: Seconds | None = None
    keep: Count | None = None


class _Fault(_Record):
    kind: str
    phase: str = "run"
    from_step: Count = 0
    to_step: Count | None = None
    for_seconds: Seconds | None = None
    probability: FiniteFloat = 1.0
    link: list[str] | None = None
    one_way: bool = False
    seconds: FiniteFloat = 0.0
    process: str | None = None


class _Span(_Record):
    first_step: Count
    last_step: Count
    first_time: Time | None = None
    last_time: Time | None = None


class _Nearest(_Record):
    share: FiniteFloat
    limit: str
    step: Count
    time: Time | None = None


class _Cause(_Record):
    by: str
    limit: str
    own: Count
    others: Count


class _Summary(_Record):
    steps: Count
    steps_kept: Count | None = None
    running: bool = False
    guaranteed_steps: Count | None = None
    guaranteed_spans: list[_Span] = Field(default_factory=list)
    first_time: Time | None = None
    last_time: Time | None = None
    nearest: dict[str, _Nearest] = Field(default_factory=dict)
    passed: Count | None = None
    reasons: dict[str, Count] = Field(default_factory=dict)
    misses: dict[str, dict[str, FiniteFloat]] = Field(default_factory=dict)
    causes: list[_Cause] = Field(default_factory=list)
    violations: Count
    guaranteed: bool
    complete: bool = True
    cause: str | None = None
    step_ms: _Latency = Field(default_factory=_Latency)
    messages_per_step: FiniteFloat = 0.0
    events: dict[str, Count] = Field(default_factory=dict)
    options: _Options = Field(default_factory=_Options)
    faults: list[_Fault] = Field(default_factory=list)
    final_state: list[float | None] | None = None


class _Event(_Record):
    step: int | None = None
    agent: str | None = None
    kind: str
    text: Any = ""
    time: Time | None = None


R = TypeVar("R", bound=_Record)


def load_run(folder: StrPath) -> Run:
    """Read a run's folder, and verify its certificate if it has one.

    Of a run that goes on, it reads what has been written so far.

    Parameters
    ----------
    folder
        The --out of `safemesh run`, or a deployment's results.

    Returns
    -------
    Run
        The trace as arrays, with the summary and the events.

    Raises
    ------
    InputError
        Naming the file and line, if the folder is damaged or its files are of different runs.
    CertificateError
        If its certificate does not prove what it claims.

    Examples
    --------
    >>> report.load_run("tests/samples/format1/run")
    <Run of 'chain3': 12 steps>
    """
    folder = Path(folder)
    if not folder.is_dir():
        cause = "this is a file" if folder.exists() else "there is no such folder"
        raise InputError(f"{folder}: {cause}; name the folder that `safemesh run --out` wrote")
    progress = read_progress(folder)
    if progress is not None and (progress["summary"]["running"] or not _is_finished(folder)):
        with tempfile.TemporaryDirectory() as copy:  # since the writer deletes as it goes
            try:
                kept = join(progress["segments"], folder / LIVE, Path(copy))
            except OSError as error:
                raise InputError(f"cannot copy the trace of {folder}: {error.strerror}") from None
            summary = progress["summary"] | {"steps_kept": kept}
            return _load(summary, folder / LIVE / PROGRESS, Path(copy))
    for name in ("summary.json", "trace.jsonl"):
        if not (folder / name).is_file():
            raise InputError(f"{folder} has no {name}, and no run in it has made a step yet")
    return _load(read_document(folder / "summary.json"), folder / "summary.json", folder)


def _is_finished(folder: Path) -> bool:
    return (folder / "summary.json").is_file()


def _load(document: Plain, source: Path, traces: Path) -> Run:
    folder = source.parent
    with at(str(source)):
        require_format(document, FORMAT)
        summary = _checked(_Summary, document)
    network, certificate = _network_and_certificate(folder)
    kept = summary["steps"] if summary["steps_kept"] is None else summary["steps_kept"]
    with at(str(traces / "trace.jsonl")):
        try:
            trace = Trace(traces / "trace.jsonl", network, kept)
        except OSError as error:
            raise InputError(f"no room for it in the temporary folder: {error.strerror}") from None
    timings = _timings(traces / "steps.jsonl")
    final = summary["final_state"]
    if final is not None and len(final) != trace.states.shape[1]:
        raise InputError(f"{source}: final_state does not fit the network")
    trace.states[-1] = np.array(final, dtype=float)
    return Run(
        network=network,
        certificate=certificate,
        summary=summary,
        events=_events(folder / "events.jsonl"),
        steps=trace.steps,
        states=trace.states,
        proposed=trace.proposed,
        applied=trace.applied,
        reasons=trace.reasons,
        latency_ms=timings[:, :2],
        times=timings[:, 2],
    )


def _checked(record: type[R], data: object) -> Plain:
    try:
        return record.model_validate(data).model_dump()
    except ValidationError as errors:
        error = errors.errors()[0]
    raise InputError(": ".join([*map(str, error["loc"]), error["msg"].lower()]))


def _network_and_certificate(folder: Path) -> tuple[Network, Certificate | None]:
    if not (folder / "certificate.json").exists():
        return load_network(folder / "network.json"), None
    certificate = load_certificate(folder / "certificate.json")
    if not (folder / "network.json").exists():
        return certificate.network, certificate
    network = load_network(folder / "network.json")
    with at(str(folder)):
        certificate.require_network(network)
    return network, certificate


def _events(path: Path) -> tuple[Plain, ...]:
    events = []
    with at(str(path)):
        for first, lines in read_blocks(path) if path.exists() else ():
            for number, line in enumerate(lines, first):
                with at(f"line {number:,}"):
                    events.append(_checked(_Event, line))
    return tuple(sorted(events, key=lambda event: event["step"] or 0))


def _timings(path: Path) -> Array:
    """Rows of a step, its latency and its clock time."""
    blocks = [np.empty((0, 3))]
    with at(str(path)):
        for first, lines in read_blocks(path) if path.exists() else ():
            try:
                rows = [(float(s["step"]), float(s["ms"]), s.get("time")) for s in lines]
                blocks.append(np.array(rows, dtype=float))
            except (KeyError, TypeError, ValueError, OverflowError):
                raise InputError(f"step and ms are damaged at or after line {first:,}") from None
    return np.concatenate(blocks)
