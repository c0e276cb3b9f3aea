"""The proof that the backup keeps every limit for ever from within the terminal box.

For any run of the parameters the plant is linear, so its path is a free path from the box plus a
forced one from rest. Over K steps the sums below bound both: the free path ends within λ times the
box, and the forced one within β times it. With λ < 1 the free path never does worse than in its
first K steps. Whatever was forced more than K steps ago has shrunk to at most λβ / (1 - λ) of a
box. So each limit's use is at most ::

    the free path's peak  +  the forced path's at step K  +  λβ / (1 - λ) · the box's at step 0

Rounding is a third path. It is forced by an error in every entry, in proportion to the magnitude
of the path that it spoils. The same sums bound that magnitude.
"""

from collections.abc import Iterator

import numpy as np

from safemesh.lookahead.verifier.system import System, norm, rounding
from safemesh.lookahead.verifier.transition import Transition, Watched
from safemesh.model import Array

MOST_WORK = 2e12
"""Multiplications that one region's proof may take."""

_FREE, _FORCED, _ROUNDING = range(3)


def margins(system: System, step: Transition, K: int) -> Iterator[tuple[str | None, str, float]]:
    """The owner and the name of each claim, and by how much it holds. NaN does not hold."""
    width, pushes = system.size + system.m, len(step.generators)
    as_they_are = [*system.on_z, *np.eye(width)]
    plain = [Watched(row[None], np.zeros((1, pushes)), norm(row[None])) for row in as_they_are]
    bounds, rho = _sums(system, step, [*step.limits, *plain], K)
    limits, z = np.split(bounds, [len(bounds[0]) - width], axis=1)

    constant = np.array([0, step.sizes[-1] + system.noise.max(), 0])
    magnitudes = step.growth * (z.max(axis=1) + step.sizes[:-1] @ rho + constant).max(axis=0)
    yield None, "rounding stays small", 1 / 2 - magnitudes[_ROUNDING]
    # The sums have no negative term, so each step adds only a relative error of its own.
    columns = sum(generators.shape[1] for generators in step.generators)
    up = (1 + rounding((K + 1) * pushes + columns + 4 * width + 4096)) ** (K + 8)
    spoils = 2 * up * magnitudes[:_ROUNDING]
    limits, z = (up * (b[..., :_ROUNDING] + b[..., _ROUNDING:] * spoils) for b in (limits, z))

    shrunk, filled = (z[K, : system.size] / system.box[:, None]).max(axis=0)
    yield None, f"the backup returns to the terminal box within {K} steps", 1 - shrunk
    if shrunk < 1 and magnitudes[_ROUNDING] < 1 / 2:
        older = up * shrunk * filled / (1 - shrunk)
        uses = limits[:, :, _FREE].max(axis=0) + limits[K, :, _FORCED] + older * limits[0, :, _FREE]
        for (owner, label), use in zip(system.labels, uses, strict=True):
            yield owner, f"the limit {label} holds from the terminal box", 1 - up * use


def _sums(system: System, step: Transition, watched: list[Watched], K: int) -> tuple[Array, Array]:
    """Bounds (K + 1, watched, 3) on each quantity and (K + 1, channels, 3) on each channel."""
    n, size, C = system.n, system.size, len(step.channels)
    advance = np.pad(step.advance, [(0, size - n), (0, 0)])
    for (name, lag, k), place in system.where.items():
        if lag:
            advance[place, system.where[name, lag - 1, k]] = 1
    everything = [*step.channels, *watched]
    rows, now = (np.vstack([getattr(one, key) for one in everything]) for key in ("rows", "now"))
    starts = np.cumsum([0, *(len(one.rows) for one in everything)])
    feeding = starts[C]
    if K * len(rows) * (1.5 * K * C + 4 * size * size) > MOST_WORK or K * now.size > 2e8:
        raise FloatingPointError("the proof is too large to work through")

    loop = np.vstack([np.eye(size), system.F])
    Phi, misled = advance @ loop, system.F * system.noise
    error = step.error + 2 * rounding(len(loop)) * (1 + norm(advance)) * norm(loop)
    generators = np.hstack([*step.generators, advance[:n, size:] @ misled])
    generators = np.pad(generators, [(0, size - n), (0, 0)])
    generators[:, -size:] = advance[:, size:] @ misled
    counts = [one.shape[1] for one in step.generators]
    belongs = np.repeat(np.eye(C + 1), [*counts[:-1], counts[-1] + size], axis=0)

    # gains[k] is what a push does k steps later. Noise counts as part of the disturbance's.
    gains, direct = np.zeros((K + 1, len(rows), C + 1)), np.zeros((K + 1, len(rows), 3))
    gains[0] = now
    gains[0, :, C] += np.abs(rows[:, size:] @ misled).sum(axis=1)
    spoiled = error * np.repeat([one.weight for one in everything], np.diff(starts))
    ahead = rows @ loop
    for t in range(K + 1):
        direct[t, :, _FREE], direct[t, :, _ROUNDING] = np.abs(ahead) @ system.box, spoiled
        if t < K:
            gains[t + 1] = np.abs(ahead @ generators) @ belongs
            spoiled = spoiled + error * np.abs(ahead).sum(axis=1)
            ahead = ahead @ Phi
    direct[:, :, _FORCED] = np.cumsum(gains[:, :, C], axis=0)

    rho = np.zeros((K + 1, C, 3))
    if C:
        within = _within_a_step(np.maximum.reduceat(now[:feeding, :C], starts[:C]))
        memory = np.hstack(list(gains[:0:-1, :feeding, :C]))
        for t in range(K + 1):
            felt = direct[t, :feeding] + memory[:, (K - t) * C :] @ rho[:t].reshape(-1, 3)
            rho[t] = within @ np.maximum.reduceat(felt, starts[:C])
    total = direct[:, feeding:].transpose(0, 2, 1).reshape(3 * (K + 1), -1).copy()
    earlier = rho.transpose(0, 2, 1).reshape(3 * (K + 1), C)
    for lag in range(K + 1 if C else 0):
        total[3 * lag :] += earlier[: len(earlier) - 3 * lag] @ gains[lag, feeding:, :C].T
    largest = np.maximum.reduceat(total, starts[C:-1] - feeding, axis=1)
    return largest.reshape(K + 1, 3, -1).transpose(0, 2, 1), rho


def _within_a_step(N: Array) -> Array:
    """Some Q ≥ 0 with Q > I + N Q. Then ρ ≤ d + N ρ implies ρ ≤ Q d."""
    identity = np.eye(len(N))
    if not N.any():
        return identity
    Q: Array = np.abs(np.linalg.solve(identity - N, (1 + 1e-9) * identity + 1e-11))
    if not ((1 + rounding(len(N))) * (identity + N @ Q) < Q).all():
        raise FloatingPointError("the parameters act too strongly within one step")
    return Q
