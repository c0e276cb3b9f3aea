"""The trace of a run that goes on, in pieces, of which the oldest can be deleted."""

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

FILES = ("trace.jsonl", "steps.jsonl")
_BLOCK_BYTES = 2**20


@dataclass
class Segment:
    """`count` steps from `first` to `last`, in one file for each of `FILES`.

    Only the first `sizes` bytes of those files count: a write may be torn, or still under way.
    """

    first: int
    last: int
    count: int
    sizes: list[int]

    def path(self, folder: Path, name: str) -> Path:
        return folder / name.replace(".", f"-{self.first:012}.")

    def is_whole(self, folder: Path) -> bool:
        with suppress(OSError):
            sizes = zip(FILES, self.sizes, strict=True)
            return all(self.path(folder, name).stat().st_size >= size for name, size in sizes)
        return False

    def append(self, folder: Path, steps: range, texts: Sequence[bytes]) -> None:
        """Add `steps`, as text for each of `FILES`. After an OSError, nothing was added."""
        for name, size, text in zip(FILES, self.sizes, texts, strict=True):
            descriptor = os.open(self.path(folder, name), os.O_WRONLY | os.O_CREAT, 0o666)
            with os.fdopen(descriptor, "wb") as stream:
                stream.seek(size)
                stream.write(text)
        self.sizes = [size + len(text) for size, text in zip(self.sizes, texts, strict=True)]
        self.last, self.count = steps[-1], self.count + len(steps)

    def delete(self, folder: Path) -> None:
        for name in FILES:
            with suppress(OSError):
                self.path(folder, name).unlink()


def join(segments: Iterable[Segment], folder: Path, destination: Path) -> int:
    """Write `FILES` into `destination`, from the segments that are left. Returns their steps."""
    count = 0
    with (destination / FILES[0]).open("wb") as trace, (destination / FILES[1]).open("wb") as steps:
        for segment in segments:
            paths = [segment.path(folder, name) for name in FILES]
            with suppress(FileNotFoundError), paths[0].open("rb") as a, paths[1].open("rb") as b:
                for source, target, size in zip((a, b), (trace, steps), segment.sizes, strict=True):
                    for start in range(0, size, _BLOCK_BYTES):
                        target.write(source.read(min(_BLOCK_BYTES, size - start)))
                count += segment.count
    return count
