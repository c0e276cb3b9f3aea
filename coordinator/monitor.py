"""Turns the fleet's status into a list of troubles, and logs each as it comes and goes."""

import logging
import math

from safemesh.coordinator.status import SILENT_AFTER_S, Snapshot

LAPSE_SHOWN_S = 60.0
"""A lapse of the guarantee is a trouble for this long after it, so that no check can miss it."""

_REPEAT_AFTER_S = 10.0
_LEFT_FOR_S = 0.75  # a signal to the whole fleet reaches some a little sooner
_HEADLINES = {
    "violation": "LIMIT BROKEN",
    "outside": "the state is outside the safe set",
    "unexplained": "the plant left its model",
    "assumption": "an assumption failed",
}

_log = logging.getLogger(__name__)


class Monitor:
    def __init__(self) -> None:
        self._away: set[str] = set()
        self._void_steps = 0
        self._lapsed_at_s = -math.inf
        self._told: dict[str, tuple[int, float]] = {}  # for each kind of event, a count and when
        self._told_void = False
        self._told_back_at_s = -math.inf

    def troubles(self, snapshot: Snapshot, now_s: float, is_ending: bool) -> list[str]:
        """Call this often. While the fleet `is_ending`, its processes may go."""
        away = {} if is_ending else _away(snapshot)
        for name in away.keys() - self._away:
            _log.warning("%s", away[name])
        for name in () if is_ending else self._away - away.keys():
            _log.warning("%s is back", name)
        self._away = set(away)
        self._log_events(snapshot, now_s)
        own = [
            f"{name}: {text}"
            for name, entry in snapshot["processes"].items()
            for text in entry.get("troubles", ())
        ]
        return [*_broken_limits(snapshot), *self._guarantee(snapshot, now_s), *away.values(), *own]

    def _log_events(self, snapshot: Snapshot, now_s: float) -> None:
        for kind, count in snapshot["events"].items():
            told, at_s = self._told.get(kind, (0, -math.inf))
            if count > told and now_s - at_s >= _REPEAT_AFTER_S:
                self._told[kind] = (count, now_s)
                latest = snapshot["latest"].get(kind)
                _log.warning("%s at %s (%d so far)", _HEADLINES[kind], latest, count)

    def _guarantee(self, snapshot: Snapshot, now_s: float) -> list[str]:
        is_void = snapshot["guaranteed_now"] is False
        has_lapsed = is_void or snapshot["void_steps"] > self._void_steps
        self._void_steps = snapshot["void_steps"]
        if has_lapsed:
            self._lapsed_at_s = now_s
            if not self._told_void:
                self._told_void = True
                _log.warning("the guarantee is void")
        elif self._told_void and now_s - self._told_back_at_s >= _REPEAT_AFTER_S:
            self._told_void, self._told_back_at_s = False, now_s
            _log.warning("the guarantee holds again")
        if is_void:
            return ["the guarantee is void"]
        if now_s - self._lapsed_at_s < LAPSE_SHOWN_S:
            return ["the guarantee holds again, but was void within the last minute"]
        return []


def _broken_limits(snapshot: Snapshot) -> list[str]:
    if not (count := snapshot["violations"]):
        return []
    return [f"LIMITS BROKEN {count:,} time(s), last at {snapshot['latest'].get('violation')}"]


def _away(snapshot: Snapshot) -> dict[str, str]:
    away = {}
    for name, entry in snapshot["processes"].items():
        if entry["phase"] == "silent":
            away[name] = f"{name} is silent: it is dead, hung or cut off"
        elif entry["phase"] == "left" and entry["silent_s"] > _LEFT_FOR_S:
            away[name] = f"{name} was stopped"
        elif entry["phase"] == "absent" and entry["silent_s"] > SILENT_AFTER_S:
            away[name] = f"{name} has not reported"
    return away
