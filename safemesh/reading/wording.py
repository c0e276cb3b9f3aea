"""The pieces that messages about bad input are made of."""

import difflib
import reprlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from safemesh.errors import InputError

_BRIEF = reprlib.Repr()
_BRIEF.maxstring = _BRIEF.maxother = 80
_BRIEF.maxlevel = 2
_LISTED = 8


def shown(value: object) -> str:
    """A user's value, short and with no control character."""
    return "null" if value is None else _BRIEF.repr(value)


def listed(names: Iterable[str]) -> str:
    """The first few names, and how many more there are."""
    everything = list(names)
    more = len(everything) - _LISTED
    return ", ".join(map(shown, everything[:_LISTED])) + (f" and {more} more" if more > 0 else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the likeliest one that is."""
    spellings = {each.casefold(): each for each in known}
    close = difflib.get_close_matches(str(name)[:200].casefold(), spellings, n=1)
    if close:
        advice = f"did you mean {shown(spellings[close[0]])}?"
    else:
        advice = f"expected one of {listed(spellings.values())}" if spellings else "there are none"
    return InputError(f"unknown {what} {shown(name)}; {advice}")


def require_at_most(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"{count:,} {what} are more than the limit of {limit:,}")


@contextmanager
def at(place: str) -> Iterator[None]:
    """Put `place` (a file, an agent, a key) before the message of any InputError in the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
