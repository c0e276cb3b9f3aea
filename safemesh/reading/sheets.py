"""CSV as spreadsheets and programs really save it, in any locale."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from safemesh.errors import InputError
from safemesh.files import StrPath
from safemesh.model import Array
from safemesh.reading import limits, values
from safemesh.reading.decoding import decode
from safemesh.reading.documents import DECIMAL_COMMA, read_bytes
from safemesh.reading.wording import counted, doubt, listed, shown

SUFFIXES = (".csv", ".tsv", ".txt")
Row = tuple[int, list[str]]
"""A row's number, as a spreadsheet shows it, and its cells."""

_ALL = slice(0, None)
_BATCH = 1024
_QUOTED: dict[str, Any] = {"quotechar": '"', "comments": None}
_SAMPLE_LINES = 200
_DECLARED = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_GROUPED = {
    ".": re.compile(r"[-+]?[0-9]{1,3}(?:[, '’][0-9]{3})+\.[0-9]+"),
    ",": re.compile(r"[-+]?[0-9]{1,3}(?:[. '’][0-9]{3})+,[0-9]+"),
}
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")


class Sheet:
    """The rows of a CSV file. Its numbers must agree on one decimal mark."""

    def __init__(self, path: StrPath) -> None:
        text = decode(read_bytes(path, limits.IMPORT_BYTES))
        if text.startswith("```"):  # pasted from Markdown, whose first line then reads as a title
            text = text.rstrip().removesuffix("```")
        self._lines = text.split("\n")
        if declared := _DECLARED.fullmatch(self._lines[0]):
            self._lines[0] = ""
        self.delimiter = declared[1] if declared else _delimiter(self._lines)
        if self.delimiter == " ":
            self._lines = [line.strip() for line in self._lines]
        self._marks: dict[str, str] = {}  # where each decimal mark was first seen
        self._is_comma_decimal = self.delimiter == ";"

    def rows(self, lines: slice = _ALL) -> Iterator[Row]:
        """Every row that holds something."""
        reader = csv.reader(self._lines[lines], delimiter=self.delimiter, skipinitialspace=True)
        try:
            for cells in reader:
                if "".join(cells).strip():
                    yield lines.start + reader.line_num, cells
        except csv.Error as error:
            row = lines.start + reader.line_num
            raise InputError(f"row {row}: {error}; is a quote left open?") from None

    def labels(self, row: Row, width: int) -> list[str]:
        """A header's cells, above rows of `width`, without the # that numpy's savetxt adds."""
        labels = [values.tidy(cell) for cell in row[1]]
        if self.delimiter == " " and labels[0] == "#" and len(labels) == width + 1:
            return labels[1:]
        return [labels[0].removeprefix("# "), *labels[1:]]

    def batches(self, start: int) -> Iterator[slice]:
        """The lines below row `start` in pieces, none of which ends between quotes."""
        while start < len(self._lines):
            stop = start + _BATCH
            quotes = "".join(self._lines[start:stop]).count('"')
            while quotes % 2 and stop < len(self._lines):
                quotes += self._lines[stop].count('"')
                stop += 1
            yield slice(start, stop)
            start = stop

    def plain_block(self, lines: slice, width: int, columns: Sequence[int]) -> Array | None:
        """What `numbers` gives for these columns, many times faster, or None if a line is odd."""
        d, block = self.delimiter, self._lines[lines]
        if not self._marks or d == " " or any(line.count(d) != width - 1 for line in block):
            return None
        if "," in self._marks:
            if d == "," or not self._is_comma_decimal:
                return None
            block = [line.replace(".", "?").replace(",", ".") for line in block]
        filled = [
            f"{line}{d}".replace(d + d, f"{d}nan{d}").replace(d + d, f"{d}nan{d}")[:-1]
            if line.endswith(d) or d + d in line
            else line
            for line in block
        ]
        with suppress(ValueError):
            found = np.loadtxt(filled, delimiter=d, usecols=columns, **_QUOTED, ndmin=2)
            if len(found) == len(block) and not np.isnan(found).all(axis=1).any():
                return found
        return None

    def plain_texts(self, lines: slice, column: int) -> list[str]:
        """One column of lines that `plain_block` has read."""
        cells = np.loadtxt(
            self._lines[lines], object, delimiter=self.delimiter, usecols=column, **_QUOTED, ndmin=1
        )
        return list(cells)

    def numbers(self, cells: Sequence[str], rows: Sequence[int], column: str) -> Array:
        """The cells of one column, which lie in `rows`. An empty one gives NaN."""
        text = "\n".join(cell or "nan" for cell in cells)
        marks = {mark for mark in ".," if mark in text}
        is_settled = marks <= self._marks.keys() and ("," not in marks or self._is_comma_decimal)
        if is_settled and "_" not in text:  # Python reads 1_0 as 10
            with suppress(ValueError):  # the cell is found below
                return np.array(text.replace(",", ".").split("\n"), dtype=float)
        return np.array(
            [
                self.number(cell, f"row {row}, column {column}")
                for cell, row in zip(cells, rows, strict=True)
            ]
        )

    def number(self, cell: str, place: str) -> float:
        """One cell, which may be infinite. An empty one gives NaN."""
        if not (text := values.formula(cell)):
            return np.nan
        if (found := number_in(text)) is None:
            raise InputError(f"{place}: expected a number, found {shown(cell)}")
        if mark := _decimal_mark(text):
            self._marks.setdefault(mark, f"{place} has {shown(cell)}")
            self._is_comma_decimal |= mark == "," and not _MAYBE_THOUSANDS.fullmatch(text)
        if len(self._marks) > 1:
            raise InputError(
                f"decimal points and commas are mixed: {' and '.join(self._marks.values())}; "
                "save the numbers with one decimal mark and no thousands separator"
            )
        return found

    def require_clear_commas(self) -> None:
        """Call this once every number is read."""
        if "," in self._marks and not self._is_comma_decimal:
            raise InputError(
                f"{self._marks[',']}, where the comma may mark decimals or thousands; save the "
                "numbers with decimal points and no thousands separator"
            )


def _decimal_mark(text: str) -> str:
    return max(".,", key=text.rfind) if "." in text or "," in text else ""


def number_in(cell: str) -> float | None:
    """The number in a cell, with either decimal mark. Arithmetic is not read: 1/2 may be a date."""
    text = values.formula(cell)
    if (mark := _decimal_mark(text)) and _GROUPED[mark].fullmatch(text):
        text = re.sub(rf"[^-0-9{mark}]", "", text)
    return values.plain_number(text.replace(",", "."))


def _delimiter(lines: Sequence[str]) -> str:
    """The one that brings out the most numbers. A comma comes last, since it may be in them."""
    sample = [line for line in lines[:_SAMPLE_LINES] if line.strip()]

    def numeric_rows(delimiter: str) -> int:
        rows = csv.reader((line[:10_000] for line in sample), delimiter=delimiter)
        with suppress(csv.Error):
            return sum(len(row) > 1 and any(number_in(c) is not None for c in row) for row in rows)
        return 0

    counts = {delimiter: numeric_rows(delimiter) for delimiter in ";\t|, "}
    return next((d for d, count in counts.items() if 2 * count > max(counts.values())), ",")


def _counts(cells: Sequence[str], starts: Sequence[int] = (0, 1)) -> bool:
    """Whether these are the numbers that pandas (from 0) or R (from 1) gives to rows."""
    texts = [cell.strip() for cell in cells]
    return any(texts == [str(start + k) for k in range(len(texts))] for start in starts)


def _numbers_the_columns(rows: Sequence[Row]) -> bool:
    """Whether the first row is the header ",0,1" that pandas writes above its index."""
    (corner, *rest), index = rows[0][1], [cells[0] for _, cells in rows[1:]]
    is_index = _counts(index, [0]) or all(x.strip() and number_in(x) is None for x in index)
    return not corner.strip() and _counts(rest, [0]) and bool(index) and is_index


def read_table(path: StrPath) -> tuple[Array, list[str], list[str]]:
    """A block of numbers, with the labels above its columns and beside its rows, if it has any."""
    sheet = Sheet(path)
    rows = list(sheet.rows())
    is_numeric = (any(number_in(cell) is not None for cell in cells) for _, cells in rows)
    if (top := next((k for k, found in enumerate(is_numeric) if found), None)) is None:
        raise InputError("it holds no number")
    if is_numbered := _numbers_the_columns(rows[top:]):
        top += 1
    body = rows[top:]
    used = sorted({k for _, cells in body for k, cell in enumerate(cells) if cell.strip()})
    width = used[-1] + 1
    columns = list(zip(*((cells + [""] * width)[:width] for _, cells in body), strict=True))
    first = used[0]
    has_labels = all(cell.strip() and number_in(cell) is None for cell in columns[first])
    header = sheet.labels(rows[top - 1], width)[first:width] if top else []
    has_index = len(header) > 1 and not header[0] and all(header[1:]) and _counts(columns[first])
    kept = range(first + (has_labels or has_index), width)
    numbers = [number for number, _ in body]
    table = np.column_stack([sheet.numbers(columns[k], numbers, str(k + 1)) for k in kept])
    sheet.require_clear_commas()
    may_be_split = (
        sheet.delimiter == ","
        and len(kept) == 2
        and all(re.fullmatch("[0-9]*", c) for c in columns[-1])
        and not any("." in c for c in columns[-2])
    )
    for i, j in np.argwhere(np.isnan(table))[:1]:
        advice = f"; {DECIMAL_COMMA}" if may_be_split else ""
        raise InputError(f"row {numbers[i]}, column {kept[j] + 1}: the number is missing{advice}")
    if may_be_split and not any(cell.endswith("0") for cell in columns[-1]):
        doubt(f"it is read as {counted(len(table), 'row')} of 2 whole numbers; {DECIMAL_COMMA}")
    above = [] if is_numbered else header[kept.start - first :]
    beside = [values.tidy(cell) for cell in columns[first]] if has_labels else []
    if above != beside and sorted(above) == sorted(beside):
        doubt(
            f"its rows are {listed(beside)}, but its columns {listed(above)}; the numbers are "
            "taken by their place, so put both in one order"
        )
    return table, above if len(above) == len(kept) and all(above) else [], beside
