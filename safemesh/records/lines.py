"""Reads files of one JSON value a line, a block at a time, and says where one is damaged."""

import codecs
import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic_core import from_json

from safemesh.errors import InputError

_BLOCK_BYTES = 2**17  # small enough that a block's objects stay in the processor's cache


def read_blocks(path: Path, multiple: int = 1) -> Iterator[tuple[int, list[Any]]]:
    """Each block's first line number and values. All but the last hold a `multiple` of lines."""
    first, waiting = 1, list[bytes]()
    try:
        with path.open("rb") as stream:
            if stream.read(3) != codecs.BOM_UTF8:
                stream.seek(0)
            while lines := stream.readlines(_BLOCK_BYTES):
                waiting += [line for line in lines if not line.isspace()]
                if count := len(waiting) // multiple * multiple:
                    yield first, _parse(waiting[:count], first)
                    first, waiting = first + count, waiting[count:]
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    if waiting:
        yield first, _parse(waiting, first)


def _parse(lines: list[bytes], first: int) -> list[Any]:
    with suppress(ValueError):
        values: list[Any] = from_json(b"[" + b",".join(lines) + b"]")
        if len(values) == len(lines):
            return values
    return [_parse_one(line, number) for number, line in enumerate(lines, first)]


def _parse_one(line: bytes, number: int) -> object:
    try:
        return json.loads(line)  # slower, but takes the lone surrogates of a quoted error
    except (ValueError, RecursionError):
        cause = "is not JSON" if line.endswith(b"\n") else "is cut short"
        raise InputError(f"line {number:,} {cause}") from None
