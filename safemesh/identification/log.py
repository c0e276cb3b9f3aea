"""A log of states and inputs, with one row for each step."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safemesh.errors import InputError
from safemesh.files import StrPath
from safemesh.model import Array
from safemesh.network.network import Network
from safemesh.reading import values
from safemesh.reading.documents import DECIMAL_COMMA
from safemesh.reading.sheets import Row, Sheet, number_in
from safemesh.reading.wording import at, doubt, listed, shown

_TITLE_ROWS = 100
_SECONDS = {"ms": 1e-3, "s": 1, "sec": 1, "seconds": 1, "min": 60, "h": 3600}
_CLOCK = re.compile(
    rf"(?:t|time|timestamp|datetime)(?:[ _/(\[]+(?P<unit>{'|'.join(_SECONDS)})[)\]]?)?"
)


@dataclass(frozen=True)
class Log:
    """Flat states and inputs in absolute units, a row for each step. NaN is a gap.

    `continues` is true where the next row follows from this one, and `rows` numbers them as the
    user would.
    """

    states: Array
    inputs: Array
    continues: NDArray[np.bool_]
    rows: NDArray[np.int64]

    def require_whole(self, network: Network) -> None:
        """Refuse a gap, except in the input of an episode's last row, which has no outcome."""
        gaps = ~np.isfinite(np.hstack([self.states, self.inputs]))
        gaps[~self.continues, self.states.shape[1] :] = False
        if gaps.any():
            row, column = np.unravel_index(gaps.argmax(), gaps.shape)
            raise InputError(
                f"row {self.rows[row]}, column {shown(column_names(network)[column])}: the number "
                "is missing or not finite; if it was lost, delete the row and start a new episode "
                "after it"
            )


def column_names(network: Network) -> list[str]:
    return [".".join(pair) for pair in (*network.state_names, *network.input_names)]


def continuing(episodes: NDArray[Any]) -> NDArray[np.bool_]:
    return np.append(episodes[1:] == episodes[:-1], False)[: len(episodes)]


def read_log(path: StrPath, network: Network) -> Log:
    """Read a CSV file with a column AGENT.NAME for each state and input. Others are ignored."""
    names = column_names(network)
    with at("the network's states and inputs cannot head the log's columns"):
        values.require_distinct(names, "name")
    with at(str(path)):
        sheet = Sheet(path)
        top, header = _header(sheet, names)
        places = _places(header, names)
        folded = [cell.casefold() for cell in header]
        episode = folded.index("episode") if "episode" in folded else None
        _doubt_sample_time(sheet.rows(slice(top, top + _TITLE_ROWS)), folded, network.dt)
        blocks = []
        numbers: list[int] = []
        episodes: list[str] = []
        for lines in sheet.batches(top):
            block, rows, labels = _read_batch(sheet, lines, header, places, episode)
            blocks.append(block)
            numbers += rows
            episodes += map(str.strip, labels or [""] * len(rows))
        if not numbers:
            raise InputError("there is no row below the header")
        sheet.require_clear_commas()
        table, n = np.concatenate(blocks), len(network.state_names)
        log = Log(
            table[:, :n],
            table[:, n:],
            continuing(np.array(episodes, dtype=object)),
            np.array(numbers),
        )
        log.require_whole(network)
    return log


def _header(sheet: Sheet, names: Sequence[str]) -> Row:
    """The first row that names a state or an input. A title may stand above it."""
    wanted = {name.casefold() for name in names}
    rows = list(itertools.islice(sheet.rows(), 2 * _TITLE_ROWS))
    for index, row in enumerate(rows[:_TITLE_ROWS]):
        width = max((len(cells) for _, cells in rows[index + 1 :]), default=len(row[1]))
        header = sheet.labels(row, width)
        if wanted.intersection(map(str.casefold, header)):
            if sheet.delimiter == " " and len(header) > width:
                raise InputError(
                    f"spaces part the header into {len(header)} names, and the rows into {width} "
                    "cells; put a name that has a space in quotes, or part the cells by commas"
                )
            return row[0], header
    raise InputError(f"found no header: expected a row with the columns {listed(names)}")


def _places(header: list[str], names: Sequence[str]) -> list[int]:
    others = set(header).difference(names)
    places = []
    for name in names:
        found = [k for k, cell in enumerate(header) if cell == name]
        found = found or [
            k for k, x in enumerate(header) if x in others and x.casefold() == name.casefold()
        ]
        if not found:
            spare = f"; its other columns are {listed(sorted(others))}" if others else ""
            raise InputError(f"the header has no column {shown(name)}{spare}")
        if len(found) > 1 or found[0] in places:
            raise InputError(f"the header leaves open which column is {shown(name)}")
        places += found
    return places


def _read_batch(
    sheet: Sheet, lines: slice, header: list[str], places: list[int], episode: int | None
) -> tuple[Array, Sequence[int], Sequence[str]]:
    """The numbers in these lines, their rows, and their episodes if the log has any."""
    width = len(header)
    if (block := sheet.plain_block(lines, width, places)) is not None:
        labels = [] if episode is None else sheet.plain_texts(lines, episode)
        return block, range(lines.start + 1, lines.start + 1 + len(block)), labels
    batch = list(sheet.rows(lines))
    for number, cells in batch:
        if len(cells) != width:
            if "".join(cells[width:]).strip():
                advice = f"; {DECIMAL_COMMA}" if sheet.delimiter == "," else ""
                raise InputError(
                    f"row {number} has {len(cells)} cells, and the header {width}{advice}"
                )
            cells[:] = (cells + [""] * width)[:width]
    if not batch:
        return np.zeros((0, len(places))), [], []
    rows, columns = [number for number, _ in batch], list(zip(*(x for _, x in batch), strict=True))
    block = np.column_stack([sheet.numbers(columns[k], rows, shown(header[k])) for k in places])
    return block, rows, [] if episode is None else columns[episode]


def _doubt_sample_time(rows: Iterator[Row], header: list[str], dt: float) -> None:
    """A model of steps of another length would be wrong, however well it fitted."""
    clocks = {k: found for k, name in enumerate(header) if (found := _CLOCK.fullmatch(name))}
    if not clocks:
        return
    column = min(clocks, key=lambda k: header[k] == "t")  # which may be a temperature
    times = np.array([_time_in("".join(cells[column : column + 1])) for _, cells in rows], float)
    if len(times) > 2 and np.isfinite(times).all():
        step = float(np.median(np.diff(times))) * _SECONDS.get(clocks[column]["unit"], 1)
        if not math.isclose(step, dt, rel_tol=0.05):
            doubt(f"its time goes up by {step:g} in a row, but each row is taken as dt = {dt:g} s")


def _time_in(cell: str) -> float | None:
    """A number, or the seconds of a date and time in ISO 8601."""
    if (number := number_in(cell)) is not None:
        return number
    with suppress(ValueError):
        return datetime.fromisoformat(cell.strip()).replace(tzinfo=UTC).timestamp()
    return None
