"""Atomic writes: a reader sees the old file or the new one, never a part of either."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

from safemesh.errors import InputError

StrPath = str | os.PathLike[str]


@contextmanager
def replacing(path: StrPath, mode: int = 0o666, durable: bool = True) -> Iterator[TextIO]:
    """Open a text stream that takes the place of `path` if the block ends without an error.

    Unless it is `durable`, it does not wait for the disk, and a power cut may lose the file.
    """
    target = Path(os.path.realpath(path))  # write through a link, not over it
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is a folder or a device, not a file")
    draft = target.with_name(f".{os.urandom(6).hex()}.draft")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
        with os.fdopen(descriptor, "w", encoding="utf-8", newline="\n") as stream:
            yield stream
            stream.flush()
            if durable:
                os.fsync(descriptor)
        draft.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def remove_tree(folder: Path) -> None:
    """Delete what can be deleted of `folder`."""
    shutil.rmtree(folder, ignore_errors=True)


def write_text(path: StrPath, text: str, mode: int = 0o666, durable: bool = True) -> None:
    """Write `text` to `path` atomically, as UTF-8."""
    with replacing(path, mode, durable) as stream:
        stream.write(text)
