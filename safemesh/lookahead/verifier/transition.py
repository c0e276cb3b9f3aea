"""All that can happen in one step, from z = (x, past inputs, commands)."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from safemesh.lookahead.verifier.flow import Ball, corners, exactly, pieces
from safemesh.lookahead.verifier.system import System, norm, rounding
from safemesh.model import Array


@dataclass(frozen=True, eq=False)
class Watched:
    """A quantity that is at most max(|rows z| + now ρ) all through the step, but for `error`."""

    rows: Array
    now: Array
    weight: float


@dataclass(frozen=True, eq=False)
class Transition:
    """x+ is in `advance` z + Σ ρ_c generators[c] · [-1, 1]^k, but for `error`.

    ρ holds the size of each channel, and then 1 for the disturbances. Let the step's *magnitude*
    be `growth` (‖z‖ + `sizes` ρ), which bounds ‖v‖ too. Each entry of x+ is off by at most `error`
    times that, and each watched quantity by its `weight` times as much.
    """

    advance: Array
    generators: list[Array]
    channels: list[Watched]
    limits: list[Watched]
    sizes: Array
    growth: float
    error: float


def discrete(system: System) -> Transition:
    to_v = np.vstack([np.eye(system.n, system.size + system.m), _inputs_at(system, 0.5)[0]])
    generators = [*(L[:, None] for L, _ in system.channels), system.G]

    def watched(rows: Array) -> Watched:
        return Watched(rows @ to_v, np.zeros((len(rows), len(generators))), norm(rows))

    return Transition(
        system.AB @ to_v,
        generators,
        [watched(R) for _, R in system.channels],
        [watched(row[None]) for row in system.on_v],
        np.array([norm(L) for L in generators]),
        1.0,
        system.residual + rounding(len(to_v)) * (1 + norm(system.AB)),
    )


def continuous(system: System) -> Transition:
    """An input that may be switching is its two values' mean, and a channel for the difference.

    The last channel is ‖z‖. It moves nothing, and only measures the gaps between chord and curve.
    """
    n, m, width = system.n, system.m, system.size + system.m
    limits = [row[None] for row in system.on_v]
    quantities = [*(R for _, R in system.channels), *limits]
    rows = np.vstack([np.zeros((0, n + m)), *quantities])
    shares = [np.abs(R) / max(norm(R), 1e-300) for _, R in system.channels]
    tolerances = np.vstack([np.zeros((0, n + m)), *shares, *map(np.abs, limits)]) / 5e-4

    instants = {end % 1 for model in system.members.values() for end in model.delay or ()}
    M = np.vstack([system.AB, np.zeros((m, n + m))])
    x, hull = exactly(np.eye(n, width)), []
    open_during: dict[tuple[int, int, int], list[float]] = {}
    for begin, end in itertools.pairwise(sorted(instants | {0.0, 1.0})):
        acting, switching = _inputs_at(system, (begin + end) / 2)
        v = Ball(np.vstack([x.middle, acting]), np.vstack([x.radius, 0 * acting]))
        found = pieces(M, v, end - begin, lambda gap: norm(tolerances @ gap) <= 1)
        x = Ball(found[-1].last.middle[:n], found[-1].last.radius[:n])
        hull += [(point, gap, begin + until, switching) for point, gap, until in corners(found)]
        for switch in switching:
            open_during.setdefault(switch, []).extend([begin, end])

    A, B, on_x = system.AB[:, :n], system.AB[:, n:], rows[:, :n]
    entries = [(L[:, None], 0.0, 1.0) for L, _ in system.channels]
    entries += [(B[:, [key[0]]], min(times), max(times)) for key, times in open_during.items()]
    entries += [(np.zeros((n, 0)), 0.0, 1.0), (system.G, 0.0, 1.0)]
    pushes = [_Push(A, on_x, *entry) for entry in entries]

    values = np.zeros((len(rows), len(hull), width))
    now = np.zeros((len(rows), len(hull), len(pushes)))
    for k, (point, gap, until, switching) in enumerate(hull):
        values[:, k] = rows @ point
        now[:, k] = np.transpose([push.by(until) for push in pushes])
        now[:, k, -2] = np.abs(rows) @ gap.sum(axis=1)
        for switch in switching:
            channel = len(system.channels) + list(open_during).index(switch)
            now[:, k, channel] += np.abs(rows[:, n + switch[0]])
    ends = np.cumsum([0, *map(len, quantities)])
    watched = [
        Watched(np.vstack(list(values[a:b])), np.vstack(list(now[a:b])), norm(rows[a:b]))
        for a, b in itertools.pairwise(ends)
    ]
    z = np.eye(width)
    at_tick = [*((z[[new]] - z[[old]]) / 2 for _, new, old in open_during), z]
    channels = watched[: len(system.channels)]
    channels += [Watched(R, np.zeros((len(R), len(pushes))), 1.0) for R in at_tick]

    free = pieces(A, exactly(np.eye(n)), 1.0, lambda gap: norm(gap) <= 0.1)
    growth = max(norm(np.abs(point) + gap) for point, gap, *_ in (*corners(free), *hull))
    model_error = system.residual + rounding(n + m + len(hull)) * (1 + norm(system.AB))
    return Transition(
        x.middle,
        [push.generators for push in pushes],
        channels,
        watched[len(system.channels) :],
        np.array([norm(L) for L, _, _ in entries]),
        growth,
        norm(x.radius) + growth * model_error,
    )


class _Push:
    """dx/ds = A x + L w from x = 0, with |w| ≤ 1 from `begin` until `end` and 0 otherwise.

    Along a chord |c' · chord| is convex, so the trapezoid rule bounds its integral for every c.
    """

    def __init__(self, A: Array, rows: Array, L: Array, begin: float, end: float) -> None:
        self._begin, self._end = begin, end
        close = 2.5e-3 * np.abs(L).max(axis=0, initial=0)

        def is_close(gap: Array) -> bool:
            return bool((gap <= close).all())

        whole = pieces(A, exactly(L), 1.0, is_close)
        aged = pieces(A, exactly(L), 1 - end, is_close)[-1].last if end < 1 else exactly(L)
        felt = whole if end - begin == 1 else pieces(A, aged, end - begin, is_close)
        lengths = [0.0, *(piece.length for piece in felt), 0.0]
        columns, blur = [], np.zeros(len(A))
        for (point, gap, _), *around in zip(corners(felt), lengths, lengths[1:], strict=False):
            columns.append(sum(around) / 2 * point)
            blur += sum(around) / 2 * gap.sum(axis=1)
        self.generators = np.hstack([*columns, np.diag(blur)[:, blur > 0]])

        # When each piece begins, and the integral and the peak of Σ|rows · curve| by its end.
        self._history, integral, peak = [], np.zeros(len(rows)), np.zeros(len(rows))
        for piece in whole:
            first, last = (np.abs(rows @ one.middle).sum(1) for one in (piece.first, piece.last))
            gap = np.abs(rows) @ piece.gap.sum(axis=1)
            integral = integral + piece.length * ((first + last) / 2 + gap)
            peak = np.maximum(peak, np.maximum(first, last) + gap)
            self._history.append((piece.begin, integral, peak))

    def by(self, instant: float) -> Array:
        """The most that it has added to each row at any time up to this."""
        age = instant - self._begin
        _, integral, peak = [one for one in self._history if one[0] < age or not one[0]][-1]
        acted = max(0, min(instant, self._end) - self._begin)
        return np.asarray(np.minimum(integral, acted * peak))


def _inputs_at(system: System, instant: float) -> tuple[Array, list[tuple[int, int, int]]]:
    """The map from z to the acting inputs, and (input, new place, old place) for those in doubt."""
    acting, switching = np.zeros((system.m, system.size + system.m)), []
    for name, model in system.members.items():
        soonest, latest = model.delay or (0.0, 0.0)
        # The command from `lag` steps ago begins to act between soonest - lag and latest - lag.
        possibly, surely = (max(0, math.ceil(delay - instant)) for delay in (soonest, latest))
        places = (system.places(name, lag) for lag in (0, possibly, surely))
        for own, new, old in zip(*places, strict=True):
            acting[own - system.size, new] += 1 / 2
            acting[own - system.size, old] += 1 / 2
            switching += [(own - system.size, new, old)] * (new != old)
    return acting, switching
