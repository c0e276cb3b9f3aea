"""The curve exp(M s) X, enclosed by chords between a few of its points."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from safemesh.model import Array

_FINEST = 1 / 64  # ‖M‖ times the shortest piece
_LONGEST = 0.25
_MOST_PIECES = 256


@dataclass(frozen=True, eq=False)
class Curve:
    """Between `times` j and j + 1, each entry is within `gaps[j]` of the chord of `points`."""

    times: Array
    points: Array
    gaps: Array


def enclose(M: Array, start: Array, duration: float, error: Callable[[Array], float]) -> Curve:
    """Halve each piece until `error` of its gap is at most 1.

    On a piece of length h a curve leaves its chord by at most h²/8 of its largest second
    derivative. So a stiff plant gets short pieces only while its fast modes last.
    """
    depth = math.ceil(math.log2(1 + np.abs(M).sum(axis=1).max() * duration / _FINEST + 4))
    lengths = duration * 2.0 ** np.arange(-depth, 1)
    # flows[k] is exp(M lengths[k]), and envelopes[k] bounds |exp(M s)| for every s up to there.
    flows, envelopes = [_exp(M * lengths[0])], [_exp(np.abs(M) * lengths[0])]
    for _ in range(depth):
        envelopes.append(np.maximum(envelopes[-1], np.abs(flows[-1]) @ envelopes[-1]))
        flows.append(flows[-1] @ flows[-1])

    tolerance = 1.0
    while True:
        times, points, waiting = [0.0], [start], [depth]
        gaps: list[Array] = []
        while waiting and len(gaps) < _MOST_PIECES:
            k = waiting.pop()
            gap = lengths[k] ** 2 / 8 * envelopes[k] @ np.abs(M @ (M @ points[-1]))
            if k > 0 and (lengths[k] > _LONGEST or error(gap) > tolerance):
                waiting += [k - 1, k - 1]
            else:
                times.append(times[-1] + lengths[k])
                points.append(flows[k] @ points[-1])
                gaps.append(gap)
        if not waiting:
            return Curve(np.array(times), np.array(points), np.array(gaps))
        tolerance *= 4


def _exp(small: Array) -> Array:
    """Taylor's series, which is exact to rounding for a norm up to `_FINEST`."""
    total = identity = np.eye(len(small))
    for order in range(8, 0, -1):
        total = identity + small @ total / order
    return total
