"""Text from bytes, in the encodings that editors save."""

import codecs
import re

from safemesh.errors import InputError

STRING = r""""(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?"""
"""A pattern for one string of TOML or JSON."""

_MARKS = (  # UTF-32 first, since its little-endian mark starts like UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Decoding with "surrogateescape" turns each byte b that is not UTF-8 into the character 0xDC00 + b.
_STRAY = re.compile("[\udc80-\udcff]")
_WESTERN = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(0x80, 0x100)}
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|\ufffd")
_WORKBOOK = re.compile(rb"xl/workbook|opendocument\.spreadsheet")
_STRING_OR_COMMENT = re.compile(rf"({STRING})|\#.*")


def decode(content: bytes) -> str:
    """UTF-8, UTF-16, UTF-32 or Windows-1252 as text, with no byte-order mark and LF line ends."""
    encoding = next((encoding for mark, encoding in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:  # UTF-16 with no mark
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError:
        raise _not_text(content) from None
    if "\0" in text:
        raise _not_text(content)
    if "\r" in text:  # a long log seldom needs the pattern, which is slow
        text = (
            text.replace("\r\n", "\n")
            if text.count("\r") == text.count("\r\n")
            else re.sub(r"\r+\n?", "\n", text)
        )
    text = text.lstrip("\ufeff")
    if text.isascii() or not _STRAY.search(text):
        return text
    return "\n".join(_from_code_page(line, k) for k, line in enumerate(text.split("\n"), 1))


def refuse_workbook(content: bytes) -> None:
    """Excel's and LibreOffice's own files, of which the newer ones are ZIP archives as .npz is."""
    is_zipped = content.startswith(b"PK") and _WORKBOOK.search(content[:200] + content[-65536:])
    if is_zipped or content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            "this is a spreadsheet; save each sheet as CSV, which `safemesh import` reads for "
            "matrices, and `safemesh identify` for a log"
        )


def _not_text(content: bytes) -> InputError:
    refuse_workbook(content)
    advice = "save it as UTF-8"
    if content.startswith((b"MATLAB", b"PK")):
        advice = "`safemesh import` makes a network file from .mat and .npz files"
    return InputError(f"this is not text in a known encoding; {advice}")


def _from_code_page(line: str, number: int) -> str:
    """Read stray bytes as Windows-1252, unless that would garble a name in another script."""
    meaningful = _STRING_OR_COMMENT.sub(r"\1", line)
    if _STRAY.search(meaningful) and _NOT_WESTERN.search(meaningful.translate(_WESTERN)):
        raise InputError(
            f"line {number} is in an encoding other than UTF-8, UTF-16 and the Western Windows "
            "code page; save the file as UTF-8"
        )
    return line.translate(_WESTERN)
