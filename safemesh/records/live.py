"""The folder of a run that goes on: its trace in segments, and how far it has come."""

import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from safemesh.files import write_text
from safemesh.model import Plain
from safemesh.records.segments import FILES, Segment, join

LIVE = "live"
"""Its name within the run's folder."""

PROGRESS = "progress.json"

_SEGMENTS_IN_KEEP = 100
_LEAST_STEPS = 10
_OURS = ("trace-*.jsonl", "steps-*.jsonl", "events.jsonl", "network.json", "certificate.json")


def read_progress(run_folder: Path) -> Plain | None:
    """What `LiveFolder.commit` last wrote, if it is there and a power cut has left it whole."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        progress: Plain = json.loads((run_folder / LIVE / PROGRESS).read_bytes())
        return {**progress, "segments": [Segment(**one) for one in progress["segments"]]}
    return None


class LiveFolder:
    """Holds all steps, or with `keep` at least the last so many."""

    def __init__(self, run_folder: Path, keep: int | None) -> None:
        self.path = run_folder / LIVE
        self.segments: list[Segment] = []
        self._keep = keep
        self._length = 2**63 if keep is None else max(keep // _SEGMENTS_IN_KEEP, _LEAST_STEPS)

    @property
    def steps(self) -> int:
        return sum(segment.count for segment in self.segments)

    def append(self, steps: range, lines: Callable[[range], list[bytes]]) -> None:
        """`lines` gives the text of some of `steps`, for each of `FILES`. May raise OSError."""
        first = max(steps.start, self.segments[-1].last + 1 if self.segments else 0)
        while first < steps.stop:
            start = first - first % self._length
            piece = range(first, min(steps.stop, start + self._length))
            is_new = not self.segments or self.segments[-1].last < start
            segment = Segment(first, first, 0, [0, 0]) if is_new else self.segments[-1]
            try:
                segment.append(self.path, piece, lines(piece))
            except OSError:
                if is_new:
                    segment.delete(self.path)
                raise
            self.segments += [segment] * is_new
            first = piece.stop

    def prune(self, next_step: int, is_wanted: Callable[[int, int], bool]) -> None:
        """Delete the older segments, but those whose first and last step are wanted."""
        for one in self.segments.copy() if self._keep else ():
            if one.last < next_step - (self._keep or 0) and not is_wanted(one.first, one.last):
                one.delete(self.path)
                self.segments.remove(one)

    def commit(self, progress: Plain) -> None:
        """Make the steps so far count, for readers and for a writer that takes over."""
        text = json.dumps({**progress, "segments": self.segments}, default=vars)
        write_text(self.path / PROGRESS, text, durable=False)

    def join(self, is_final: bool) -> int:
        """Make `FILES` in this folder from the segments, and return their steps."""
        if not (is_final and len(self.segments) == 1):
            return join(self.segments, self.path, self.path)
        [only] = self.segments  # as in any run of fixed length, so its end needs no time or room
        for name, size in zip(FILES, only.sizes, strict=True):
            with only.path(self.path, name).replace(self.path / name).open("r+b") as stream:
                stream.truncate(size)
        return only.count

    def clear(self) -> None:
        for pattern in (PROGRESS, *_OURS, *FILES, ".*.draft"):
            for path in self.path.glob(pattern):
                path.unlink(missing_ok=True)
        with suppress(OSError):
            self.path.rmdir()
