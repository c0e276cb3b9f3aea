"""Times rivals in turn, so that a busy spell of the machine falls on all of them alike."""

import statistics
import time
from collections.abc import Callable


def median_seconds(*rivals: Callable[[], object], rounds: int = 9) -> list[float]:
    """Each rival's median wall time, after one call of each to warm up."""
    times_s: list[list[float]] = [[] for _ in rivals]
    for _ in range(1 + rounds):
        for rival, own_times_s in zip(rivals, times_s, strict=True):
            began_s = time.perf_counter()
            rival()
            own_times_s.append(time.perf_counter() - began_s)
    return [statistics.median(own_times_s[1:]) for own_times_s in times_s]
