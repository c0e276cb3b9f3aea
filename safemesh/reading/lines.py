"""Finds the line of a user's file that an error is about, since no TOML parser keeps lines."""

import re
import warnings
from bisect import bisect_left
from contextlib import suppress

from safemesh.errors import InputError
from safemesh.reading import values
from safemesh.reading.documents import parse_document

_NAMED = re.compile(r"(?:unknown|duplicate) \w+ (['\"])(.*?)\1")
_CLOSINGS = ["}" * depth for depth in range(7)]  # of a JSON file that is cut short


def line_about(text: str, message: str) -> int | None:
    """The line of the last key that leads `message`, as in "agents: m1: unknown key 'drivr'".

    It is the first line up to which the file holds that key.
    """
    lines = text.split("\n")
    with warnings.catch_warnings(action="ignore"):
        path = _path(parse_document(text.encode()), message)
        if not path:
            return None
        return bisect_left(range(len(lines)), True, key=lambda end: _holds(lines, end, path))


def _path(table: object, message: str) -> list[str]:
    named = _NAMED.match(message)
    for key in table if isinstance(table, dict) else ():
        assert isinstance(table, dict)
        word = values.tidy(key).casefold()
        if message.casefold().startswith(f"{word}: "):
            return [key, *_path(table[key], message.split(": ", word.count(": ") + 1)[-1])]
        if named and named[2].casefold() == word:
            return [key]
    return []


def _holds(lines: list[str], end: int, path: list[str]) -> bool:
    found = _first_document(lines, end) if any(map(str.strip, lines[:end])) else {}
    for key in path:
        if not isinstance(found, dict) or key not in found:
            return False
        found = found[key]
    return True


def _first_document(lines: list[str], least: int) -> object:
    """What the first lines say, with as few more as it takes to end a value."""
    for end in range(least, len(lines) + 1):
        for closing in _CLOSINGS:
            with suppress(InputError):
                return parse_document("\n".join([*lines[:end], closing]).encode())
    return {}
