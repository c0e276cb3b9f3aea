"""One step of a region, discrete or continuous, as the same few matrices."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from safemesh.filters.choice import Indices
from safemesh.lookahead.bounds.curve import Curve, enclose
from safemesh.lookahead.bounds.region import Region, Rows
from safemesh.model import Array

_CHORD_GAP = 2e-3  # of a row's limit, when every state is as large as its scale
_PUSH_GAP = 1e-2


@dataclass(frozen=True, eq=False)
class Push:
    """What a signal of size 1 can add to the next state: generators · w + blur ∘ w', |w| ≤ 1."""

    generators: Array
    blur: Array


@dataclass(frozen=True, eq=False)
class Step:
    """From z = (ξ, u), with ρ_c the size of channel c during the step and ρ = 1 for the last push::

        ξ+ ∈ advance z + Σ_c ρ_c pushes[c]
        ρ_c ≤ the largest of |channel_rows z| + channel_gains ρ among its own rows
        each limit's value ≤ the largest of limits.H z + limit_gains ρ among its own rows

    The gains are zero in discrete time. In continuous time a push acts within its own step, and
    each vertex of a channel and each limit has one row for each of a few instants.

    Attributes
    ----------
    first_rows
        Where each channel's rows begin.
    commanded
        How many of the limits, at their end, are on the commands alone.
    """

    advance: Array
    pushes: list[Push]
    channel_rows: Array
    channel_gains: Array
    first_rows: Indices
    limits: Rows
    limit_gains: Array
    commanded: int


def one_step(region: Region) -> Step:
    return _continuous_step(region) if region.is_continuous else _discrete_step(region)


def _discrete_step(region: Region) -> Step:
    x_and_a = np.vstack([np.eye(region.n, len(region.scale)), _acting(region, 0.5)[0]])
    directions = [*(L[:, None] for L, _ in region.channels), region.G]
    pushes = [Push(L, np.zeros(region.n)) for L in directions]

    def without_gains(rows: Array) -> tuple[Array, Array]:
        return rows @ x_and_a, np.zeros((len(rows), len(pushes)))

    channels = [without_gains(R) for _, R in region.channels]
    return _step(region, region.AB @ x_and_a, pushes, channels, *without_gains(region.limits.H))


def _continuous_step(region: Region) -> Step:
    """The exact flow, with each input switched in its window of delay.

    In a window the model takes the mean of the old and the new input, and half their difference
    is a channel. The last channel is ‖z‖_∞, which pushes nothing and scales the chords' gaps.
    """
    n, m, width = region.n, region.m, len(region.scale)
    A, B = region.AB[:, :n], region.AB[:, n:]
    watched = np.vstack([*(R for _, R in region.channels), region.limits.H])
    sizes = np.abs(watched).sum(axis=1)
    sizes[len(sizes) - len(region.limits.H) :] = np.minimum(
        region.limits.upper, region.limits.lower
    )
    weights = np.abs(watched) / np.maximum(sizes, 1e-300)[:, None]

    delays = [member.model.delay or () for member in region.members.values()]
    switches = sorted({0.0, 1.0, *(end % 1 for delay in delays for end in delay)})
    windows: dict[tuple[int, int, int], tuple[float, float]] = {}
    parts, x = [], np.eye(n, width)
    for begin, end in itertools.pairwise(switches):
        acting, switching = _acting(region, (begin + end) / 2)
        for key in switching:
            windows[key] = windows.get(key, (begin, end))[0], end
        curve = enclose(
            np.vstack([region.AB, np.zeros((m, n + m))]),
            np.vstack([x, acting]),
            end - begin,
            lambda gap: (weights @ gap.sum(axis=1)).max(initial=0) / _CHORD_GAP,
        )
        x = curve.points[-1, :n]
        parts.append((begin, curve, switching))

    signals = [_Signal(A, L[:, None], watched[:, :n], 0, 1) for L, _ in region.channels]
    signals += [_Signal(A, B[:, [k]], watched[:, :n], *windows[k, a, b]) for k, a, b in windows]
    signals += [_Signal(A, L, watched[:, :n], 0, 1) for L in (np.zeros((n, 0)), region.G)]
    rows, gains = [], []
    for begin, curve, switching in parts:
        gaps = np.abs(watched) @ curve.gaps.sum(axis=2).T
        for j, point in enumerate(curve.points):
            # A point stands for the pieces on both its sides.
            pieces = slice(max(j - 1, 0), j + 1)
            until = begin + curve.times[min(j + 1, len(curve.times) - 1)]
            gain = np.array([signal.gain(until) for signal in signals]).T
            gain[:, -2] = gaps[:, pieces].max(axis=1)
            for channel, key in enumerate(windows, len(region.channels)):
                gain[:, channel] += np.abs(watched[:, n + key[0]]) * (key in switching)
            rows.append(watched @ point)
            gains.append(gain)

    def at_every_instant(own: slice) -> tuple[Array, Array]:
        return np.vstack([one[own] for one in rows]), np.vstack([one[own] for one in gains])

    starts = np.cumsum([0, *(len(R) for _, R in region.channels)])
    channels = [at_every_instant(slice(*ends)) for ends in itertools.pairwise(starts)]
    identity = np.eye(width)
    at_the_tick = [(identity[[new]] - identity[[old]]) / 2 for _, new, old in windows] + [identity]
    channels += [(R, np.zeros((len(R), len(signals)))) for R in at_the_tick]
    pushes = [signal.push for signal in signals]
    return _step(region, x, pushes, channels, *at_every_instant(slice(starts[-1], None)))


class _Signal:
    """Signals of size 1 that enter dx/dt through L, from `begin` until `end` of each step."""

    def __init__(self, A: Array, L: Array, watched: Array, begin: float, end: float) -> None:
        self._begin, self._width = begin, end - begin
        sizes = _PUSH_GAP * np.abs(L).max(axis=0, initial=1e-300)

        def response(start: Array, duration: float) -> Curve:
            return enclose(A, start, duration, lambda gap: (gap / sizes).max(initial=0))

        # By convexity, the trapezoid rule bounds the integral of |v · chord| from above.
        whole = response(L, 1.0)
        late = whole if self._width == 1 else response(response(L, 1 - end).points[-1], end - begin)
        lengths = np.diff(late.times)
        weights = (np.append(lengths, 0) + np.append(0, lengths)) / 2
        blur = 2 / 3 * lengths @ late.gaps.sum(axis=2)
        self.push = Push(np.hstack(list(weights[:, None, None] * late.points)), blur)

        values = np.abs(watched @ whole.points).sum(axis=2)
        gaps = whole.gaps.sum(axis=2) @ np.abs(watched).T
        means = (values[1:] + values[:-1]) / 2 + 2 / 3 * gaps
        self._times = whole.times
        self._integrals = np.cumsum(np.diff(whole.times)[:, None] * means, axis=0)
        self._peaks = np.maximum.accumulate(np.maximum(values[1:], values[:-1]) + gaps)

    def gain(self, until: float) -> Array:
        """The most that it can move each watched row within its own step, up to this instant."""
        age = until - self._begin
        piece = int(np.searchsorted(self._times[1:-1], age))
        acted = min(max(age, 0), self._width)
        return np.asarray(np.minimum(self._integrals[piece], acted * self._peaks[piece]))


def _acting(region: Region, instant: float) -> tuple[Array, list[tuple[int, int, int]]]:
    """The inputs that act at an instant of the step, as a matrix on z.

    Also each input that may be switching then, with the places in z of its new and its old value.
    """
    acting = np.zeros((region.m, len(region.scale)))
    switching: list[tuple[int, int, int]] = []
    for name, member in region.members.items():
        lags = [max(math.ceil(delay - instant), 0) for delay in member.model.delay or (0, 0)]
        own, (new, old) = region.inputs[name], (region.commands(name, lag) for lag in lags)
        acting[own, new] += 0.5
        acting[own, old] += 0.5
        if lags[0] != lags[1]:
            switching += zip(own.tolist(), new.tolist(), old.tolist(), strict=True)
    return acting, switching


def _step(
    region: Region,
    next_x: Array,
    pushes: list[Push],
    channels: list[tuple[Array, Array]],
    limit_rows: Array,
    limit_gains: Array,
) -> Step:
    """Add the past inputs, which move up by one, and the limits on the commands."""
    width, past = len(region.scale), region.size - region.n
    advance = np.pad(next_x, [(0, past), (0, 0)])
    for name, member in region.members.items():
        for lag in range(member.model.memory):
            advance[region.commands(name, lag + 1), region.commands(name, lag)] = 1
    limits, commands = region.limits, region.command_limits
    instants = len(limit_rows) // max(len(limits.H), 1)
    count, commanded = len(limits.H), len(commands.H)
    labels = limits.labels[:count] * instants + commands.labels[:commanded]
    labels += limits.labels[count:] * instants + commands.labels[commanded:]
    return Step(
        advance,
        [
            Push(np.pad(p.generators, [(0, past), (0, 0)]), np.pad(p.blur, (0, past)))
            for p in pushes
        ],
        np.vstack([np.zeros((0, width)), *(rows for rows, _ in channels)]),
        np.vstack([np.zeros((0, len(pushes))), *(gains for _, gains in channels)]),
        np.cumsum([0, *(len(rows) for rows, _ in channels)])[:-1],
        Rows(
            np.vstack([limit_rows, commands.H]),
            np.append(np.tile(limits.upper, instants), commands.upper),
            np.append(np.tile(limits.lower, instants), commands.lower),
            labels,
        ),
        np.pad(limit_gains, [(0, commanded), (0, 0)]),
        commanded,
    )
