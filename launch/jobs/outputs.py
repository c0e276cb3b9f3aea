"""Makes sure, before the work, that its results can be written and will destroy nothing."""

import tempfile
from contextlib import suppress
from itertools import count
from pathlib import Path

from safemesh.errors import InputError

RUN_FILES = (
    "summary.json",
    "trace.jsonl",
    "steps.jsonl",
    "events.jsonl",
    "certificate.json",
    "network.json",
    "report.html",
)


def require_writable(path: Path, *inputs: Path | None) -> None:
    """Refuse a file that cannot be written, or that is one of `inputs`. Nothing is made."""
    try:
        target = path.resolve()
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write {path}: it is a folder or a device, not a file")
        for source in filter(None, inputs):
            with suppress(OSError):
                if source.samefile(target):
                    raise InputError(f"will not write over {source}, which is an input")
        folder = next(parent for parent in target.parents if parent.exists())
        if not folder.is_dir():
            raise InputError(f"cannot write {path}: {folder} is not a folder")
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def set_aside(folder: Path) -> Path | None:
    """Move the run in `folder`, if there is one, to the first free earlier/N within it."""
    from safemesh.records.live import LIVE, PROGRESS

    is_live = (folder / LIVE / PROGRESS).is_file()
    if not (is_live or (folder / "summary.json").is_file()):
        return None
    places = (folder / "earlier" / str(number) for number in count(1))
    place = next(place for place in places if not place.exists())
    place.mkdir(parents=True)
    for name in (*RUN_FILES, *[LIVE] * is_live):
        with suppress(FileNotFoundError):
            (folder / name).rename(place / name)
    return place
