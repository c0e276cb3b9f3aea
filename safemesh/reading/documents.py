"""The one reader of users' TOML and JSON, as editors and other programs really save them."""

import json
import re
import tomllib
from pathlib import Path

from safemesh.errors import InputError
from safemesh.files import StrPath
from safemesh.model import Plain
from safemesh.reading import limits
from safemesh.reading.decoding import STRING, decode
from safemesh.reading.wording import at, doubt, shown

MINUS_SIGNS = "\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d"
DECIMAL_COMMA = "if that is a decimal comma, write a decimal point"
BACKSLASH = "between double quotes, write a backslash twice"

_YAML = re.compile(r"(?:\s|#.*)*+(?:---|(?:- )?[\w\"'-]++:\s)")
_CSV = re.compile(r"^[^=\[\]{}#\n]*[,;\t][^=\[\]{}#\n]*$", re.MULTILINE)
_DIVISION = re.compile(r"[0-9.)]\s*// *[-+(]*(?:[0-9.]+|\w+\s*[,\]}]|\w{1,2}\s*$)")
_TOO_DEEP = f"it is nested more than {limits.NESTING} levels deep"
# tomllib's time and memory grow with the square of a dotted key's length.
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_LONG_KEY = re.compile(rf"(?:^|[\[{{,])(?:{_KEY_PART}\.){{{limits.NESTING}}}", re.MULTILINE)
_CODE_FENCE = re.compile(r"\s*+```\w*+(\n.*\n)```", re.DOTALL)
_TYPED = re.compile(
    rf"""(?P<kept>{STRING}|\#[^\n]*+)
    |(?P<dropped>//[^\n]*+|,(?=\s*+[\]}}]))
    |[“„](?P<quoted>[^“”„"\n]*+)[”“"] | ‘(?P<single>[^‘’"\n]*+)’
    |(?P<minus>[{MINUS_SIGNS}])
    |(?P<space>[^\S\n\t ]|[\u200b\ufeff\x1a])
    |(?<![\w.])(?P<word>(?i:inf(?:inity)?|true|false|null))(?=[ \t]*+(?:[,\]}}\#\n]|$))
    |(?<![\w."'])(?P<point_first>\.)(?=[0-9])
    |(?<=[0-9])(?P<point_last>\.)(?=(?:[eE][-+]?[0-9]++)?[ \t]*+(?:[,\]}}\#\n]|$))""",
    re.VERBOSE,
)
_RETYPED = {"dropped": " ", "minus": "-", "space": " ", "point_first": "0.", "point_last": ".0"}


def read_document(path: StrPath, max_bytes: int = limits.FILE_BYTES) -> Plain:
    """Read a TOML or JSON file into plain data. The content tells which, not the extension.

    Raises
    ------
    InputError
        If the file is missing, too large, nested too deeply, malformed or repeats a key.
    """
    with at(str(path)):
        return parse_document(read_bytes(path, max_bytes))


def read_bytes(path: StrPath, max_bytes: int = limits.FILE_BYTES) -> bytes:
    """The content of a user's file, which may be a pipe."""
    chunks: list[bytes] = []
    size = 0
    try:
        with Path(path).open("rb") as stream:
            while size <= max_bytes and (chunk := stream.read(2**20)):
                chunks.append(chunk)
                size += len(chunk)
    except FileNotFoundError:
        raise InputError("there is no such file") from None
    except IsADirectoryError:
        raise InputError("this is a folder, not a file") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read it: {getattr(error, 'strerror', None) or error}") from None
    if size > max_bytes:
        raise InputError(f"the file is larger than the limit of {max_bytes / 2**20:g} MiB")
    return b"".join(chunks)


def parse_document(content: bytes) -> Plain:
    """Plain data from the bytes of a TOML or JSON file."""
    text = decode(content)
    if fence := _CODE_FENCE.fullmatch(text.rstrip()):
        text = fence[1]
    if not text.strip():
        raise InputError("the file is empty")
    is_json = re.match(r"(?:\s|//.*)*+(\{|\[\s*+[{\]0-9])", text) is not None
    try:
        document = _parse_leniently(text, is_json)
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    if not isinstance(document, dict):
        raise InputError(f"expected keys and values, found {shown(document)}")
    _check_nesting(document)
    return document


def _parse_leniently(text: str, is_json: bool) -> object:
    try:
        return _parse(text, is_json)
    except (json.JSONDecodeError, tomllib.TOMLDecodeError):
        text = _TYPED.sub(lambda match: _retyped(match, is_json), text)
    try:
        return _parse(text, is_json)
    except (json.JSONDecodeError, tomllib.TOMLDecodeError) as error:
        language = "JSON" if is_json else "TOML"
        if _YAML.match(text):
            raise InputError(
                "this looks like YAML, which is not read; write the same keys as TOML "
                "(dt = 0.1), or convert it to JSON"
            ) from None
        if "=" not in text and not is_json and _CSV.search(text):
            raise InputError(
                "this looks like CSV, not TOML or JSON; `safemesh import` makes a network file "
                "from matrices, and `safemesh identify` from a log"
            ) from None
        raise InputError(f"not valid {language}: {error}{_context(text, str(error))}") from None


def _parse(text: str, is_json: bool) -> object:
    if not is_json and _LONG_KEY.search(text):
        raise InputError(_TOO_DEEP)
    try:
        return json.loads(text, object_pairs_hook=_table) if is_json else tomllib.loads(text)
    except ValueError as error:
        if type(error) is ValueError:  # Python refuses to convert thousands of digits
            raise InputError("a number has too many digits") from None
        raise


def _table(pairs: list[tuple[str, object]]) -> Plain:
    table: Plain = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"the key {shown(key)} is given twice")
        table[key] = value
    return table


def _retyped(match: re.Match[str], is_json: bool) -> str:
    """The strict spelling of what was pasted from a paper or from MATLAB, outside of strings."""
    kind = str(match.lastgroup)
    text = match[kind]
    if kind == "dropped" and text.startswith("//"):
        nearby = match.string[max(0, match.start() - 40) : match.end()].rpartition("\n")[2]
        if _DIVISION.search(nearby):
            doubt(f'in {shown(nearby.strip())}, // starts a comment; to divide, write "a / b"')
    if kind == "word":
        infinity = "Infinity" if is_json else "inf"
        return infinity if text.lower().startswith("inf") else text.lower()
    if kind in ("quoted", "single"):
        return f'"{text}"'
    return _RETYPED.get(kind, text)


def _context(text: str, message: str) -> str:
    """The text around a syntax error, and its likely cause."""
    where = re.search(r"line (\d+),? column (\d+)", message)
    if where is None:
        return "; is the file cut short?"
    line, column = text.split("\n")[int(where[1]) - 1], int(where[2]) - 1
    context = f", near {shown(line[max(0, column - 35) : column + 35].strip())}"
    if re.search(r"[0-9],[0-9]+\W{0,3}$", line[max(0, column - 30) : column + 2]):
        return f"{context}; {DECIMAL_COMMA}"
    if "overwrite" in message or "twice" in message:
        return f"{context}; a key is given twice"
    before, after = line[:column], line[column:]
    if "\\" in line[max(0, column - 2) : column + 1] or "hex value" in message:
        return f"{context}; {BACKSLASH}"
    if before.count("{") > before.count("}") and re.fullmatch(r"\s*(#.*)?", after):
        return f"{context}; in TOML 1.0 a {{ table }} stays on one line, so join its lines"
    if not after[:1].isascii() and ("=" not in before or re.match(r"[\w.-]+\s*=", after)):
        return f"{context}; a key with letters other than A to Z goes in quotes"
    if "=" in before and "[" in before and re.match(r"[-+]?[.0-9]|;", after):
        return f'{context}; put commas between entries, or a MATLAB matrix in quotes: "[0 1; 2 3]"'
    if re.match(r"[-+]?[^\W\d]|[*/(^%]|[-+] ", after) and "=" in before:
        return f"{context}; names, expressions and percentages go in quotes"
    return context


def _check_nesting(document: Plain) -> None:
    level: list[Plain | list[object]] = [document]
    for _ in range(limits.NESTING):
        level = [
            child
            for parent in level
            for child in (parent.values() if isinstance(parent, dict) else parent)
            if isinstance(child, (dict, list))
        ]
    if level:
        raise InputError(_TOO_DEEP)
