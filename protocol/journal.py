"""Records on disk: a process's journal, the coordinator's mirror of it, and a reader for that.

A journal is a folder of numbered segments, with one JSON line [kind, data] for each record. Each
start of a process opens a new segment, so a line torn by a kill is always the last of its file.
A segment is deleted once the mirror holds all of it, and the mirror's once it has been read.
"""

import json
import logging
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from safemesh.protocol.control import Ack, Chunk

SEGMENT_BYTES = 1 << 20
MOST_SEGMENTS = 1024
"""While no mirror takes them. Beyond this the oldest are lost."""

CHUNK_BYTES = 256 << 10

_log = logging.getLogger(__name__)


class Journal:
    """`first_segment` must be above that of every earlier start, as an incarnation is."""

    def __init__(self, folder: Path, first_segment: int) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.lost = 0
        self._folder = folder
        self._sizes = {number: _size(folder, number) for number in _segments(folder)}
        self._acknowledged = 0  # bytes of the oldest segment
        self._open_number = max(first_segment, max(self._sizes, default=0) + 1)
        self._sizes[self._open_number] = 0
        self._retire()

    @property
    def is_handed_in(self) -> bool:
        """Whether the mirror holds every record."""
        return len(self._sizes) == 1 and self._acknowledged >= self._sizes[self._open_number]

    def append(self, kind: str, data: dict[str, Any]) -> None:
        """Add a record. A full disk costs the record, and never the control loop."""
        line = json.dumps([kind, data], separators=(",", ":")).encode() + b"\n"
        if self._sizes[self._open_number] >= SEGMENT_BYTES:
            self._open_number += 1
            self._sizes[self._open_number] = 0
            self._retire()
        try:
            _write_at(self._folder, self._open_number, self._sizes[self._open_number], line)
        except OSError as error:
            if not self.lost:
                _log.error("records are being lost: %s: %s", self._folder, error.strerror)
            self.lost += 1
        else:
            self._sizes[self._open_number] += len(line)

    def next_chunk(self) -> Chunk | None:
        """The oldest bytes that the mirror lacks."""
        if self.is_handed_in:
            return None
        number, size = next(iter(self._sizes.items()))
        with _path(self._folder, number).open("rb") as stream:
            stream.seek(self._acknowledged)
            data = stream.read(min(CHUNK_BYTES, size - self._acknowledged))
        return Chunk(number, self._acknowledged, data)

    def acknowledge(self, ack: Ack) -> None:
        """Go on from where the mirror ends, even if that is further back than it was."""
        if ack.segment == next(iter(self._sizes)):
            self._acknowledged = max(ack.size, 0)
            self._retire()

    def _retire(self) -> None:
        while len(self._sizes) > 1:
            number, size = next(iter(self._sizes.items()))
            if self._acknowledged < size:
                if len(self._sizes) <= MOST_SEGMENTS:
                    return
                self.lost += 1
            _path(self._folder, number).unlink(missing_ok=True)
            del self._sizes[number]
            self._acknowledged = 0


class Mirror:
    """A copy of one journal. Its files are its only state, so it outlives its process."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder = folder

    def store(self, chunk: Chunk) -> Ack:
        """Keep what is new in `chunk`, unless that would leave a gap."""
        size = _size(self._folder, chunk.segment)
        if chunk.segment >= 0 and 0 <= chunk.offset <= size < chunk.offset + len(chunk.data):
            _write_at(self._folder, chunk.segment, size, chunk.data[size - chunk.offset :])
            size = chunk.offset + len(chunk.data)
        return Ack(chunk.segment, size)

    def complete(self, journal_folder: Path) -> None:
        """Take what is left in the journal of a process that has ended on this machine."""
        journal = Journal(journal_folder, 0)
        with suppress(OSError):  # a full disk: the run's summary will tell of the gap
            while (chunk := journal.next_chunk()) is not None:
                journal.acknowledge(self.store(chunk))


class MirrorReader:
    """Follows a mirror as it grows, from its start or from an earlier reader's `position`."""

    def __init__(self, folder: Path, position: Sequence[int] = (0, 0)) -> None:
        self._folder = folder
        self._segment, self._offset = position

    @property
    def position(self) -> tuple[int, int]:
        return self._segment, self._offset

    def prune(self) -> None:
        """Delete the segments that have been read, but the last, which a successor may need."""
        for number in [n for n in _segments(self._folder) if n < self._segment][:-1]:
            _path(self._folder, number).unlink(missing_ok=True)

    def new_records(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """The whole records that came since the last call."""
        for number in _segments(self._folder):
            if number < self._segment:
                continue
            if number > self._segment:
                self._segment, self._offset = number, 0
            if _size(self._folder, number) > self._offset:
                yield from self._read_on()

    def _read_on(self) -> Iterator[tuple[str, dict[str, Any]]]:
        with _path(self._folder, self._segment).open("rb") as stream:
            stream.seek(self._offset)
            for line in stream:
                if not line.endswith(b"\n"):
                    return
                self._offset += len(line)
                try:
                    kind, data = json.loads(line)
                except (ValueError, TypeError):  # as a power cut may leave it
                    _log.warning("skipped a damaged record in %s", stream.name)
                else:
                    yield kind, data


class Mirrors:
    """Follows the mirrors of a whole fleet, for a writer that another process may take over.

    `source` is the last record of that kind which an earlier writer of the run kept.
    """

    def __init__(
        self, run_id: str, folders: Mapping[str, Path], source: dict[str, Any] | None = None
    ) -> None:
        positions = source["positions"] if source else {}
        self._run_id = run_id
        self._readers = {
            name: MirrorReader(folder, positions.get(name, (0, 0)))
            for name, folder in folders.items()
        }
        self._has_steps = source is not None

    def pass_on(self, recorder: Callable[[str, str, dict[str, Any]], None]) -> None:
        """Give `recorder` what is new. Once a run has begun, what was read is deleted."""
        for name, reader in self._readers.items():
            for kind, data in reader.new_records():
                self._has_steps |= kind in ("steps", "site")
                if kind != "finish":  # the coordinator knows which count, and their order
                    recorder(name, kind, data)
        if self._has_steps:
            positions = {name: reader.position for name, reader in self._readers.items()}
            recorder("", "source", {"run_id": self._run_id, "positions": positions})
            for reader in self._readers.values():
                reader.prune()


def _path(folder: Path, segment: int) -> Path:
    return folder / f"{segment}.jsonl"


def _segments(folder: Path) -> list[int]:
    return sorted(int(path.stem) for path in folder.glob("*.jsonl") if path.stem.isdigit())


def _size(folder: Path, segment: int) -> int:
    with suppress(FileNotFoundError):
        return _path(folder, segment).stat().st_size
    return 0


def _write_at(folder: Path, segment: int, offset: int, data: bytes) -> None:
    descriptor = os.open(_path(folder, segment), os.O_WRONLY | os.O_CREAT, 0o666)
    with os.fdopen(descriptor, "wb") as stream:
        stream.seek(offset)
        stream.write(data)
