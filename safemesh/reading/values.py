"""Single values as people type them: numbers in quotes, stray spaces, any letter case."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from types import MappingProxyType

import numpy as np

from safemesh.errors import InputError
from safemesh.reading import limits
from safemesh.reading.documents import BACKSLASH, DECIMAL_COMMA, MINUS_SIGNS
from safemesh.reading.expressions import NUMBER, Scope, parse_affine
from safemesh.reading.wording import doubt, require_at_most, shown, unknown

_INVISIBLE = dict.fromkeys("\u200b\u2060\ufeff\u200e\u200f\u202a\u202b\u202c\u202d\u202e")
_TEXT = str.maketrans({**_INVISIBLE, "\u00a0": " ", "\u202f": " "})
_FORMULA = str.maketrans({**dict.fromkeys(MINUS_SIGNS, "-"), **dict.fromkeys("×·⋅∗", "*")})
_NUMBER = re.compile(rf"[-+]? *+(?:{NUMBER}|inf|infinity|nan)", re.IGNORECASE | re.ASCII)
_PLUS_MINUS = re.compile(r"[0-9] ?(?:\+/?-|±) ?[0-9.]")
_SPAN = re.compile(rf"-?{NUMBER}-{NUMBER}")
_EATEN_ESCAPE = re.compile(r"\t(?:heta|au|imes|ilde)|\n(?:u|abla)\b|\rho|\frac|^[\t\n\r\f][a-z]")
_NAMED: ContextVar[Scope] = ContextVar("named", default=MappingProxyType({}))


def tidy(text: str) -> str:
    """The text with one spelling for each accent, and no stray or invisible space."""
    return unicodedata.normalize("NFC", text.translate(_TEXT)).strip()


def formula(text: str) -> str:
    """The text of a number or an expression, with one spelling for each sign."""
    return " ".join(tidy(text).translate(_FORMULA).replace("∞", "inf").split())


def plain_number(text: str) -> float | None:
    """The number that `text` spells with no arithmetic, if it does."""
    text = formula(text)
    return float(text.replace(" ", "")) if _NUMBER.fullmatch(text) else None


@contextmanager
def naming(scope: Scope) -> Iterator[None]:
    """Let every number that is read in the block be an expression in these parameters."""
    outer = _NAMED.set(scope)
    try:
        yield
    finally:
        _NAMED.reset(outer)


def _evaluated(text: str) -> float:
    if (plain := plain_number(text)) is not None:
        return plain
    try:
        if re.search(r"[0-9],[0-9]", text := formula(text)):
            raise InputError(DECIMAL_COMMA)
        if _PLUS_MINUS.search(text) or _SPAN.fullmatch(text):
            raise InputError("write an interval as [lo, hi], and a difference with spaces")
        value = parse_affine(text, _NAMED.get())
        if value.slopes:
            raise InputError(f"{shown(min(value.slopes))} is uncertain, and this must be known")
    except InputError as error:
        raise InputError(f"expected a number, found {shown(text)}; {error}") from None
    return value.constant


def number(value: object) -> float:
    """A number that may be infinite, but not NaN. Text may be an expression in known values."""
    value = unwrapped(value)
    if isinstance(value, str):
        value = _evaluated(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"expected a number, found {shown(value)}")
    try:
        result = float(value)
    except OverflowError:
        raise InputError("the number is too large") from None
    if math.isnan(result):
        raise InputError("expected a number, found NaN")
    return result + 0.0  # no negative zero


def finite(value: object) -> float:
    result = number(value)
    if math.isinf(result):
        raise InputError(f"expected a finite number, found {result}")
    return result


def positive(value: object) -> float:
    result = finite(value)
    if result <= 0:
        raise InputError(f"expected a number above 0, found {result:g}")
    return result


def not_negative(value: object) -> float:
    result = finite(value)
    if result < 0:
        raise InputError(f"expected 0 or more, found {result:g}")
    return result


def is_percentage(value: object) -> bool:
    return isinstance(value, str) and tidy(value).endswith("%")


def fraction(value: object) -> float:
    """0.2, or "20%"."""
    if is_percentage(value := unwrapped(value)):
        return not_negative(tidy(str(value))[:-1]) / 100
    return not_negative(value)


def whole(value: object) -> int:
    result = not_negative(value)
    if not result.is_integer() or result > 2**53:
        raise InputError(f"expected a whole number, found {result:g}")
    return int(result)


def entry(value: object) -> float | str:
    """A matrix entry: a finite number, or the text of an expression."""
    if not isinstance(value, str) or plain_number(value) is not None:
        return finite(value)
    _doubt_escape(value.lstrip(" "))
    if _PLUS_MINUS.search(text := formula(value)):
        doubt(f"in {shown(text)}, +- only subtracts; for a tolerance, declare a parameter")
    return text


def _doubt_escape(text: str) -> None:
    """Between double quotes, the first two characters of \\theta are a tab."""
    if _EATEN_ESCAPE.search(text):
        doubt(f"{shown(text)} is read as {shown(formula(text))}; {BACKSLASH}")


def flag(value: object) -> bool:
    words = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
    word = tidy(str(value)).lower() if isinstance(value, str | int) else ""
    if word not in words:
        raise InputError(f"expected true or false, found {shown(value)}")
    return words[word]


def name(value: object) -> str:
    value = unwrapped(value)
    if isinstance(value, Integral) and not isinstance(value, bool):
        value = str(value)
    if not isinstance(value, str) or not (text := tidy(value)):
        raise InputError(f"expected a name, found {shown(value)}")
    require_at_most(len(text), limits.NAME_CHARACTERS, "characters")
    if any(unicodedata.category(letter) in ("Cc", "Cs", "Zl", "Zp") for letter in text):
        raise InputError(f"the name {shown(text)} holds a control character; {BACKSLASH}")
    _doubt_escape(value)
    return text


def one_of(value: object, known: Collection[str], what: str) -> str:
    """The member of `known` that is meant: the exact one, or else the only one in another case."""
    text = name(value)
    if text in known:
        return text
    folded = text.casefold(), unicodedata.normalize("NFKC", text).casefold()  # full-width too
    matches = [each for each in known if each.casefold() in folded]
    if len(matches) != 1:
        raise unknown(what, text, known)
    return matches[0]


def require_distinct(names: Iterable[str], what: str) -> None:
    seen: set[str] = set()
    for each in names:
        if each in seen:
            raise InputError(f"duplicate {what} {shown(each)}: it is given twice")
        seen.add(each)


def as_list(value: object) -> list[object]:
    """A list, where a lone item may stand for a list of one, as MATLAB writes it."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return list(value) if isinstance(value, list | tuple | range) else [value]


def unwrapped(value: object) -> object:
    """A lone item, which may come as a list of one."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return value[0] if isinstance(value, list | tuple) and len(value) == 1 else value


def is_absent(value: object) -> bool:
    """Whether this is how some program writes "nothing": null, [], {} or ""."""
    if isinstance(value, np.ndarray):
        return value.size == 0
    if isinstance(value, list | tuple):
        return all(isinstance(row, list | tuple) and not row for row in value)
    return value is None or (isinstance(value, str | Mapping) and not value)
