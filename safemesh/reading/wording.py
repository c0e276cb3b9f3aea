"""The pieces that messages about bad input are made of."""

import difflib
import re
import reprlib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from safemesh.errors import InputError, InputWarning

_BRIEF = reprlib.Repr()
_BRIEF.maxstring = _BRIEF.maxother = 80
_BRIEF.maxlevel = 2
_LISTED = 8
_LISTED_KEYS = 24
_WORD = re.compile(r"\d+|[^\W\d_]+")
_ALIKE = 0.75
_PLACE: ContextVar[str] = ContextVar("place", default="")


def shown(value: object) -> str:
    """A user's value, short and with no control character."""
    return "null" if value is None else _BRIEF.repr(value)


def listed(names: Iterable[str], most: int = _LISTED) -> str:
    """The first few names, and how many more there are."""
    everything = list(names)
    more = len(everything) - most
    return ", ".join(map(shown, everything[:most])) + (f" and {more} more" if more > 0 else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the one that it misspells, if any."""
    names = list(known)
    typed = str(name)[:200].casefold()
    alike = {each.casefold(): each for each in names if _misspells(typed, each.casefold())}
    if alike:
        advice = f"did you mean {shown(alike[difflib.get_close_matches(typed, alike, 1, 0)[0]])}?"
    else:
        most = _LISTED_KEYS if what in ("key", "argument", "role") else _LISTED
        advice = f"expected one of {listed(names, most)}" if names else "there are none"
    return InputError(f"unknown {what} {shown(name)}; {advice}")


def _misspells(typed: str, name: str) -> bool:
    """Word by word, since output_bounds is near input_bounds, and m4 near m1, in letters only."""
    ours, theirs = _WORD.findall(name), _WORD.findall(typed)
    if len(ours) != len(theirs):
        return "".join(ours) == "".join(theirs)
    return all(
        b in (a, a + a[-1])  # or its last key struck twice
        or (
            max(len(a), len(b)) > 3
            and not a.isdigit()
            and difflib.SequenceMatcher(None, a, b).ratio() >= _ALIKE
        )
        for a, b in zip(ours, theirs, strict=True)
    )


def require_at_most(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"{count:,} {what} are more than the limit of {limit:,}")


@contextmanager
def at(place: str) -> Iterator[None]:
    """Put `place` (a file, an agent, a key) before any error's or doubt's message in the block."""
    outer = _PLACE.set(f"{_PLACE.get()}{place}: ")
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    finally:
        _PLACE.reset(outer)


def doubt(message: str) -> None:
    """Warn, at the user's own line of code, of input that may not mean what was intended."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(
        ("safemesh.", "pydantic.")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(_PLACE.get() + message, InputWarning, stacklevel=level)


@contextmanager
def collected_doubts() -> Iterator[list[str]]:
    """Gather the block's warnings, each once, for a command that prints them with its result."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        yield messages
    messages += dict.fromkeys(str(warning.message) for warning in caught or [])
