"""Matrices, vectors and bounds of a known size, from the forms that programs write them in."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from safemesh.errors import InputError
from safemesh.reading import literals, values
from safemesh.reading.wording import at, counted, require_at_most, shown

T = TypeVar("T")
Matrix = list[list[float | str]]
Interval = tuple[float, float]
TRANSPOSED = "; it looks transposed"


def grid(value: object, rows: int, columns: int, meaning: str) -> list[list[object]]:
    """A list of rows. A flat list may stand for one row or one column, and a number for 1 x 1."""
    if rows * columns > 1 or literals.is_bracketed(values.unwrapped(value)):
        value = literals.parsed(value)
    items = values.as_list(value)
    expected = f"expected shape {rows} x {columns} ({meaning})"
    if not any(isinstance(item, list | tuple | np.ndarray) for item in items):
        if len(items) != rows * columns or min(rows, columns) > 1:
            found = f"a flat list of {len(items)}" if len(items) != 1 else shown(items[0])
            raise InputError(f"{expected}, found {found}{_comma_advice(items, rows * columns)}")
        return [items] if rows == 1 else [[item] for item in items]
    table = [values.as_list(item) for item in items]
    lengths = sorted({len(row) for row in table})
    if len(table) != rows or lengths != [columns]:
        found = f"{len(table)} x {lengths[0]}"
        if len(lengths) > 1:
            found = f"{counted(len(table), 'row')} of {lengths[0]} to {lengths[-1]} entries"
        uniform = len(table) > 1 and len(lengths) == 1  # more likely a column too many
        advice = "" if uniform else _comma_advice(max(table, key=len), columns)
        if (len(table), lengths) == (columns, [rows]):
            advice = TRANSPOSED
        raise InputError(f"{expected}, found {found}{advice}")
    return table


def _comma_advice(row: Sequence[object], expected: int) -> str:
    """A decimal comma splits a number into two whole ones, which lengthens its row."""
    whole = sum(isinstance(item, int) for item in row)
    if 0 < 2 * (len(row) - expected) <= whole:
        return "; if it has a decimal comma, write a decimal point"
    return ""


def matrix(value: object, rows: int, columns: int, meaning: str) -> Matrix:
    return _converted(grid(value, rows, columns, meaning), values.entry)


def _converted(table: list[list[object]], convert: Callable[[object], T]) -> list[list[T]]:
    result: list[list[T]] = []
    for row in table:
        result.append([])
        for item in row:
            try:
                result[-1].append(convert(item))
            except InputError as error:
                place = f"row {len(result)}, column {len(result[-1]) + 1}"
                raise InputError(f"{place}: {error}") from None
    return result


def vector(value: object, size: int, meaning: str) -> list[float]:
    """Finite numbers, as a flat list, a row or a column."""
    items = values.as_list(literals.parsed(value))
    if len(items) == 1:
        items = values.as_list(items[0])
    if len(items) != size:
        raise InputError(
            f"expected {counted(size, 'number')} ({meaning}), found {len(items)}"
            + _comma_advice(items, size)
        )
    return [values.finite(item) for item in items]


def interval(value: object) -> Interval:
    """[lo, hi], where null or an infinity is no bound."""
    ((low, high),) = grid(value, 1, 2, "[lo, hi]")
    lo = -math.inf if low is None else values.number(low)
    hi = math.inf if high is None else values.number(high)
    if lo > hi:
        raise InputError(f"the bounds are reversed: {lo:g} is above {hi:g}")
    return lo, hi


def finite_interval(value: object) -> Interval:
    lo, hi = interval(value)
    if not math.isfinite(hi - lo):
        raise InputError(f"expected finite bounds, found [{lo:g}, {hi:g}]")
    return lo, hi


def bounds(
    value: object, names: Sequence[str], what: str, convert: Callable[[object], Interval] = interval
) -> list[Interval]:
    """One [lo, hi] for each name."""
    intervals = []
    rows = grid(value, len(names), 2, f"[lo, hi] for each {what}")
    for name, row in zip(names, rows, strict=True):
        with at(f"{what} {name}"):
            intervals.append(convert(row))
    return intervals


def numbered_bounds(
    value: object, what: str, most: int, convert: Callable[[object], Interval] = interval
) -> list[Interval]:
    """As many [lo, hi] as there are, for things that have no names."""
    rows = values.as_list(literals.parsed(value))
    count = len(rows) if rows and len(values.as_list(rows[0])) > 1 else 1
    require_at_most(count, most, f"{what}s")
    return bounds(rows, [str(index + 1) for index in range(count)], what, convert)
