"""What a site knows of its neighbours' clocks, from round trips.

A neighbour reads its clock between our question and its answer, whatever the two ways take. So
each answer bounds the difference from both sides, and a slow link never condemns a good clock.
"""

import math
import time
from collections import deque
from collections.abc import Iterable

_ANSWERS_KEPT = 8
_DRIFT = 1e-3  # seconds a second: two clocks that NTP slews apart as fast as it may
_VAGUEST = 0.25  # of a period


def wall_offset_s() -> float:
    """The clock of the day minus the steady clock, read without a pause between the two."""

    def reading() -> tuple[float, float]:
        before_s, wall_s, after_s = time.monotonic(), time.time(), time.monotonic()
        return after_s - before_s, wall_s - before_s

    return min(reading() for _ in range(3))[1]


class Clocks:
    """Bounds are kept against our steady clock, so a jump of our own clock shows at once."""

    def __init__(self, peers: Iterable[str], skew_s: float, period_s: float) -> None:
        self._skew_s, self._period_s = skew_s, period_s
        self._answers: dict[str, deque[tuple[float, float, float]]] = {
            peer: deque(maxlen=_ANSWERS_KEPT) for peer in peers
        }

    def note(self, peer: str, asked_at_s: float, their_time_s: float, now_s: float) -> None:
        answers = self._answers[peer]
        if asked_at_s <= now_s and not (answers and asked_at_s <= answers[0][0]):
            answers.appendleft((asked_at_s, their_time_s - now_s, their_time_s - asked_at_s))

    def judge(self, now_s: float, offset_s: float) -> tuple[list[str], dict[str, float]]:
        """The peers whose clocks agree with ours, and by how much each that is off is ahead.

        The rest have not answered lately, or too slowly to tell.
        """
        agreeing, off = [], {}
        for peer in self._answers:
            lo, hi = (end - offset_s for end in self._bounds(peer, now_s))
            if lo > self._skew_s or hi < -self._skew_s:
                off[peer] = (lo + hi) / 2
            elif hi - lo <= _VAGUEST * self._period_s:
                agreeing.append(peer)
        return agreeing, off

    def _bounds(self, peer: str, now_s: float) -> tuple[float, float]:
        lo, hi = -math.inf, math.inf
        for asked_at_s, least, most in self._answers[peer]:
            drift_s = _DRIFT * (now_s - asked_at_s)
            least, most = max(lo, least - drift_s), min(hi, most + drift_s)
            if least > most or now_s - asked_at_s > 3 * self._period_s:  # before a jump, or old
                break
            lo, hi = least, most
        return lo, hi
