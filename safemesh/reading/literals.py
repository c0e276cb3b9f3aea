"""Matrices in one piece of text, as MATLAB and numpy write and print them."""

import re

from safemesh.errors import InputError
from safemesh.reading import values
from safemesh.reading.documents import DECIMAL_COMMA
from safemesh.reading.expressions import NAME, NUMBER
from safemesh.reading.wording import shown

_ASSIGNED = re.compile(rf"\s*+{NAME}\s*+=")
_SCALE = re.compile(rf"\s*+({NUMBER}) *+\* *+\n")
_CONTINUED = re.compile(r"\.\.\. *+\n")
# MATLAB's rule: a space parts two operands, and so does one before a sign that has none after it.
_BREAK = re.compile(r"[(),]|(?<=[\w.)]) (?=[-+]?[\w.(])")


def is_bracketed(value: object) -> bool:
    return isinstance(value, str) and "[" in value


def parsed(value: object) -> object:
    """The rows of a matrix that is given as text, with each entry as text. Other values pass."""
    text = values.unwrapped(value)
    if not isinstance(text, str):
        return value
    rows = _rows(text)
    return rows if is_bracketed(text) or sum(map(len, rows)) > 1 else value


def _rows(text: str) -> list[list[str]]:
    if name := _ASSIGNED.match(text):
        text = text[name.end() :]
    text = _CONTINUED.sub(" ", text).strip().rstrip(";").rstrip()
    if is_transposed := text.endswith(("]'", "].'")):
        text = text[: text.rindex("]") + 1]
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1]
        if ";" not in text and "[" in text:  # numpy's rows, which may wrap
            text = re.sub(r"\] ?,? ?\[", ";", " ".join(text.split()))
            text = text.removeprefix("[").removesuffix("]")
    if "[" in text or "]" in text:
        raise InputError(f'expected a matrix such as "[0 1; -2 -3]", found {shown(text)}')
    scale = _SCALE.match(text)  # MATLAB prints a common factor above the rest
    lines = re.split(r"[;\n]", text[scale.end() :] if scale else text)
    rows = [row for row in map(entries, lines) if row]
    if scale:
        rows = [[f"{scale[1]} * ({entry})" for entry in row] for row in rows]
    if is_transposed and len({len(row) for row in rows}) == 1:
        return [list(column) for column in zip(*rows, strict=True)]
    return rows


def entries(line: str) -> list[str]:
    """The numbers or expressions in one row, parted by commas or spaces."""
    line = values.formula(line).removesuffix(",")
    found, breaks, start, depth = [], set(), 0, 0
    for mark in _BREAK.finditer(line):
        depth += {"(": 1, ")": -1}.get(mark[0], 0)
        if depth == 0 and mark[0] in ", ":
            found.append(line[start : mark.start()].strip())
            breaks.add(mark[0])
            start = mark.end()
    if (len(breaks) > 1 or ", " in line) and "." not in line and re.search(r"[0-9],[0-9]", line):
        raise InputError(f"{shown(line)} mixes separators; {DECIMAL_COMMA}")
    return [*found, line[start:].strip()] if line else []
