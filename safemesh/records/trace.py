"""Reads trace.jsonl into arrays."""

import tempfile
from itertools import chain
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from safemesh.errors import InputError
from safemesh.model import Array, Plain
from safemesh.network.network import Network
from safemesh.options import REASONS
from safemesh.reading.wording import counted, shown
from safemesh.records.lines import read_blocks

_CODES = {reason: code for code, reason in enumerate(REASONS)}
_FIELDS = itemgetter("step", "agent", "state", "proposed", "applied", "reason")
_SHORTEST_LINE_BYTES = 50
_IN_MEMORY_BYTES = 16 * 2**20
_MALFORMED = (KeyError, TypeError, ValueError, OverflowError)


class Trace:
    """The arrays of `Run`, for a trace that must hold exactly `count` steps of every agent."""

    def __init__(self, path: Path, network: Network, count: int) -> None:
        self._names = tuple(network.agents)
        self._state_sizes = tuple(len(model.states) for model in network.agents.values())
        self._input_sizes = tuple(len(model.inputs) for model in network.agents.values())
        self._blanks = tuple([None] * size for size in self._input_sizes)
        agents = len(self._names)
        # A damaged summary must not make us allocate more than the file can fill.
        rows = min(count, path.stat().st_size // (_SHORTEST_LINE_BYTES * agents))
        self.steps = np.zeros(rows + 1, dtype=np.int64)
        self.states = _allocate(rows + 1, sum(self._state_sizes))
        self.proposed = _allocate(rows, sum(self._input_sizes))
        self.applied = _allocate(rows, sum(self._input_sizes))
        self.reasons = np.zeros((rows, agents), dtype=np.uint8)
        done = 0
        for first, lines in read_blocks(path, agents):
            if len(lines) < agents:
                break
            if done + len(lines) // agents > count:
                raise InputError(f"it holds more than the {count:,} steps that summary.json counts")
            try:
                done = self._store(done, lines)
            except _MALFORMED:
                raise InputError(self._fault(first, lines)) from None
        if done < count:
            raise InputError(
                f"it is cut short: {done:,} whole steps of the {count:,} that were run"
            )
        self.steps[-1] = self.steps[-2] + 1 if count else 0
        if len(back := np.flatnonzero(np.diff(self.steps) <= 0)):
            raise InputError(f"line {(back[0] + 1) * agents + 1:,}: the steps are out of order")

    def _store(self, start: int, lines: list[Plain]) -> int:
        """Whole columns at once, since a Python statement for each line would double the time."""
        steps, names, states, proposed, applied, reasons = zip(*map(_FIELDS, lines), strict=True)
        count = len(lines) // len(self._names)
        rows = slice(start, start + count)
        if None in proposed:
            pairs = zip(proposed, self._blanks * count, strict=True)
            proposed = tuple(blank if given is None else given for given, blank in pairs)
        numbers = np.array(steps).reshape(count, -1)
        if names != self._names * count or numbers.dtype.kind != "i" or np.ptp(numbers, 1).any():
            raise ValueError
        self.steps[rows] = numbers[:, 0]
        self.states[rows] = _table(states, self._state_sizes, count)
        self.proposed[rows] = _table(proposed, self._input_sizes, count)
        self.applied[rows] = _table(applied, self._input_sizes, count)
        self.reasons[rows] = np.reshape(list(map(_CODES.__getitem__, reasons)), (count, -1))
        return rows.stop

    def _fault(self, first: int, lines: list[Any]) -> str:
        for offset, line in enumerate(lines):
            index = offset % len(self._names)
            if fault := self._fault_of_line(line, index, lines[offset - index]):
                return f"line {first + offset:,}: {fault}"
        return f"it is damaged at or after line {first:,}"

    def _fault_of_line(self, line: Any, index: int, first_of_step: Plain) -> str | None:
        try:
            step, name, state, proposed, applied, reason = _FIELDS(line)
        except _MALFORMED:
            return "expected step, agent, state, proposed, applied and reason"
        if name != self._names[index]:
            return f"expected agent {shown(self._names[index])}, found {shown(name)}"
        if type(step) is not int or step != first_of_step["step"]:
            return f"step {shown(step)} is out of place"
        if reason not in REASONS:
            return f"unknown reason {shown(reason)}"
        for key, values, size in (
            ("state", state, self._state_sizes[index]),
            ("proposed", self._blanks[index] if proposed is None else proposed, None),
            ("applied", applied, None),
        ):
            size = size or self._input_sizes[index]
            try:
                _table((values,), (size,), 1)
            except _MALFORMED:
                return f"{key} must be a list of {counted(size, 'number')}, not {shown(values)}"
        return None


def _table(vectors: tuple[Any, ...], sizes: tuple[int, ...], count: int) -> Array:
    if tuple(map(len, vectors)) != sizes * count:
        raise ValueError
    return np.array(list(chain.from_iterable(vectors)), dtype=float).reshape(count, sum(sizes))


def _allocate(rows: int, columns: int) -> Array:
    """A large array lies in a temporary file, which the system may page out."""
    if 8 * rows * columns <= _IN_MEMORY_BYTES:
        return np.empty((rows, columns))
    with tempfile.TemporaryFile() as stream:
        # Written out in full, so that a full disk is an error here and not a signal later.
        for start in range(0, 8 * rows * columns, 2**20):
            stream.write(bytes(min(2**20, 8 * rows * columns - start)))
        stream.flush()
        return np.asarray(np.memmap(stream, dtype=float, mode="r+", shape=(rows, columns)))
