"""The implicit filter's decision: the inputs nearest the learners' that some invariant set allows.

It knows the certificate's sets, and the last one that it found itself. A new set is used only once
it has been verified, and its inputs only once they have passed the explicit filter's test.
Otherwise a known set that holds the state supplies the backup. Everything rests on agreed sums, so
all agents switch to a new set together. One process runs the same program for all of them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from safemesh.collective import Program, agree
from safemesh.ellipsoids.filters.backup import HUGE
from safemesh.ellipsoids.filters.forecast import Agents
from safemesh.filters.choice import (
    ACCEPT_LEVEL,
    ACCEPTED,
    BACKUP,
    BLENDED,
    INVALID,
    OUTSIDE,
    OUTSIDE_LEVEL,
)
from safemesh.interfaces import Decided
from safemesh.model import Array

_CAP = 1e4
"""Levels saturate here, so that their sums are finite. No set is sought for such a state."""
_MOST_RADII = 10.0


@dataclass(frozen=True, eq=False)
class Passed:
    """Inputs that passed with set `index` of `known`. `distance` is the fleet's, squared."""

    u: Array
    known: Agents
    index: int
    distance: float


Search = Callable[[Array], Program[Passed | None]]
"""From the inputs to aim at, to the nearest that pass with a verified set."""


def decide(
    known: Agents, certified: int, state: Array, proposed: Array, search: Search
) -> Program[tuple[Decided, Agents]]:
    """The decision, and the sets to know afterwards. The first `certified` have a number."""
    with np.errstate(all="ignore"):
        forecasts = known.forecast(state[None], proposed[None])
    levels, _ = yield from agree(_summed([one.levels for one in forecasts])[:, 0])
    home = int(levels.argmin())
    (backup,), reasons = known.collect([(f.backups[:, :, [home]], f.reasons) for f in forecasts])
    (wanted,), _ = known.collect([(one.wanted, one.reasons) for one in forecasts])
    for member, reason in zip(known.members, reasons[0], strict=True):
        if reason == INVALID:
            wanted[member.inputs] = backup[member.inputs]

    passed = yield from nearest_passing(known, state, wanted, [wanted])
    if passed is None and levels[home] < _CAP:
        passed = yield from search(_near_backup(known, wanted, backup))
    if passed is None:
        applied, index = backup, home
        reasons = np.maximum(reasons, BACKUP if levels[home] <= OUTSIDE_LEVEL else OUTSIDE)
    else:
        applied, index, known = passed.u, passed.index, passed.known
        moved = [(applied != wanted)[member.inputs].any() for member in known.members]
        reasons = np.maximum(reasons, BLENDED * np.array(moved, np.int8))
    return Decided(applied[None], reasons, np.array([index if index < certified else -1])), known


def nearest_passing(
    known: Agents, state: Array, wanted: Array, inputs: Sequence[Array]
) -> Program[Passed | None]:
    """Of `inputs`, the nearest to `wanted` that keeps every next state in one of the sets."""
    with np.errstate(all="ignore"):
        forecasts = known.forecast(np.tile(state, (len(inputs), 1)), np.array(inputs))
        levels = [np.where(f.reasons[:, None] == ACCEPTED, f.worst(), np.inf) for f in forecasts]
    distances = [min(math.dist(u, wanted), HUGE) ** 2 for u in inputs]
    sums, _ = yield from agree(np.append(_summed(levels), distances))
    table = sums.reshape(-1, len(inputs))
    passes = table[:-1] <= ACCEPT_LEVEL
    if not passes.any():
        return None
    k = int(np.where(passes.any(axis=0), table[-1], math.inf).argmin())
    return Passed(inputs[k], known, int(passes[:, k].argmax()), float(table[-1, k]))


def _summed(levels: list[Array]) -> Array:
    return np.asarray(np.fmin(np.concatenate(levels), _CAP).sum(axis=0))


def _near_backup(known: Agents, wanted: Array, backup: Array) -> Array:
    """Each input, drawn toward its backup until it moves the state by only a few radii of the sets.

    The nearest safe input is much the same for both, and solvers fail on a far target.
    """
    target = wanted.copy()
    for member in known.members:
        own = member.inputs
        change = wanted[own] - backup[own]
        if (radii := np.abs(change) @ member.radii_a_unit) > _MOST_RADII:
            target[own] = backup[own] + change * (_MOST_RADII / radii)
    return target
