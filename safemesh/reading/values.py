"""Single values as people type them: numbers in quotes, stray spaces, any letter case."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from numbers import Integral, Real

import numpy as np

from safemesh.errors import InputError
from safemesh.reading import limits
from safemesh.reading.documents import DECIMAL_COMMA, MINUS_SIGNS
from safemesh.reading.expressions import NUMBER
from safemesh.reading.wording import require_at_most, shown, unknown

_INVISIBLE = dict.fromkeys("\u200b\u2060\ufeff\u200e\u200f\u202a\u202b\u202c\u202d\u202e")
_TEXT = str.maketrans({**_INVISIBLE, "\u00a0": " ", "\u202f": " "})
_FORMULA = str.maketrans({**dict.fromkeys(MINUS_SIGNS, "-"), **dict.fromkeys("×·⋅∗", "*")})
_NUMBER = re.compile(rf"[-+]? *+(?:{NUMBER}|inf|infinity|nan)", re.IGNORECASE | re.ASCII)


def tidy(text: str) -> str:
    """The text with one spelling for each accent, and no stray or invisible space."""
    return unicodedata.normalize("NFC", text.translate(_TEXT)).strip()


def _formula(text: str) -> str:
    return " ".join(tidy(text).translate(_FORMULA).replace("∞", "inf").split())


def number(value: object) -> float:
    """A number that may be infinite, but not NaN."""
    value = unwrapped(value)
    if isinstance(value, str) and _NUMBER.fullmatch(text := _formula(value)):
        value = float(text.replace(" ", ""))
    if isinstance(value, bool) or not isinstance(value, Real):
        comma = isinstance(value, str) and re.search(r"[0-9],[0-9]", value)
        advice = f"; {DECIMAL_COMMA}" if comma else ""
        raise InputError(f"expected a number, found {shown(value)}{advice}")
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


def whole(value: object) -> int:
    result = not_negative(value)
    if not result.is_integer() or result > 2**53:
        raise InputError(f"expected a whole number, found {result:g}")
    return int(result)


def entry(value: object) -> float | str:
    """A matrix entry: a finite number, or the text of an expression."""
    if isinstance(value, str) and not _NUMBER.fullmatch(text := _formula(value)):
        return text
    return finite(value)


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
        raise InputError(f"the name {shown(text)} holds a control character")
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
