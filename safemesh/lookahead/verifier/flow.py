"""exp(M s) X for all s in an interval, with every error bounded entry by entry."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from safemesh.lookahead.verifier.system import norm, rounding
from safemesh.model import Array

_ORDER = 18
_REMAINDER = 1e-22  # of Taylor's series to that order, for a norm up to 1/2
_MOST_PIECES = 1024


@dataclass(frozen=True, eq=False)
class Ball:
    """A matrix that is within `radius` of `middle`."""

    middle: Array
    radius: Array

    def __matmul__(self, other: "Ball") -> "Ball":
        slop = self.radius + rounding(len(other.middle)) * np.abs(self.middle)
        radius = self.most @ other.radius + slop @ np.abs(other.middle)
        return Ball(self.middle @ other.middle, radius)

    @property
    def most(self) -> Array:
        return np.abs(self.middle) + self.radius


def exactly(matrix: Array) -> Ball:
    return Ball(matrix, np.zeros(matrix.shape))


@dataclass(frozen=True, eq=False)
class Piece:
    """From `begin` for `length`, the curve is within `gap` of the chord from `first` to `last`."""

    begin: float
    length: float
    first: Ball
    last: Ball
    gap: Array


def pieces(M: Array, X: Ball, duration: float, is_close: Callable[[Array], bool]) -> list[Piece]:
    """Each is halved until its gap `is_close`, unless that would take too many."""
    lengths = [duration]
    while norm(M) * lengths[-1] > 1 / 256 or lengths[-1] > 1 / 8:
        lengths.append(lengths[-1] / 2)
    flows: dict[int, Ball] = {}
    envelopes: dict[int, Array] = {}  # at least |exp(M s)| for s up to each length
    for level, length in reversed(list(enumerate(lengths))):
        if norm(M) * length <= 1 / 2:
            envelopes[level] = _series(np.abs(M) * length) + _REMAINDER
            error = rounding(len(M)) * 4 * envelopes[level] + _REMAINDER
            flows[level] = Ball(_series(M * length), error)
        else:
            half, envelope = flows[level + 1], envelopes[level + 1]
            flows[level], envelopes[level] = half @ half, np.maximum(envelope, half.most @ envelope)
    bend = exactly(M) @ exactly(M)

    def split(level: int, begin: float, first: Ball, lenience: float) -> Iterator[Piece]:
        length = lengths[level]
        gap = length**2 / 8 * envelopes[level] @ (bend @ first).most
        if level + 1 == len(lengths) or (length <= 1 / 8 and is_close(gap / lenience)):
            last = flows[level] @ first
            yield Piece(begin, length, first, last, gap + np.maximum(first.radius, last.radius))
        else:
            yield from split(level + 1, begin, first, lenience)
            yield from split(level + 1, begin + length / 2, flows[level + 1] @ first, lenience)

    lenience = 1.0
    while True:
        found = list(islice(split(0, 0.0, X, lenience), _MOST_PIECES + 1))
        if len(found) <= _MOST_PIECES:
            return found
        lenience *= 4
        if lenience > 1e30:
            raise FloatingPointError("the flow within a step cannot be enclosed")


def corners(found: list[Piece]) -> list[tuple[Array, Array, float]]:
    """Points whose hull holds the curve: each with a gap, and the last instant that it stands for.

    Two pieces work out the point where they meet in two ways, so the gap has the difference too.
    """
    points = []
    for before, after in zip([None, *found], [*found, None], strict=True):
        if before is None or after is None:
            only = before or after
            assert only is not None
            point = only.first if before is None else only.last
            points.append((point.middle, only.gap, only.begin + only.length))
        else:
            jump = np.abs(before.last.middle - after.first.middle)
            gap = np.maximum(before.gap + jump, after.gap)
            points.append((after.first.middle, gap, after.begin + after.length))
    return points


def _series(small: Array) -> Array:
    total = term = np.eye(len(small))
    for order in range(1, _ORDER + 1):
        term = term @ small / order
        total = total + term
    return total
