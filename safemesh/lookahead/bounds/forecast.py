"""Bounds on every limit over many steps of the backup, whatever the parameters do."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from safemesh.lookahead.bounds.step import Step
from safemesh.model import Array

_ENTRIES_AT_ONCE = 100_000  # stay in the cache


class Forecast:
    """A region from step 0 to step `steps`. In step 0 the input is given, and then it is F ξ.

    Rows are the channels', then the limits', then the extended state's. With v_t their values at
    the middle of every range, and gain[k] what a push of size 1 adds to them k steps later ::

        spread(t) = Σ_{s≤t} gain[t - s] ρ(s)
        ρ_c(t)    = the largest |v_t| + spread(t) among channel c's rows

    and each row is within its spread of v_t. Arrays have the shape (steps + 1, rows, cases).
    """

    def __init__(self, step: Step, F: Array, steps: int) -> None:
        size, width = step.advance.shape
        self.steps, self.closed = steps, np.vstack([np.eye(size), F])
        self._step = step
        self._rows = np.vstack([step.channel_rows, step.limits.H, np.eye(size, width)])
        self.channel_rows = slice(0, len(step.channel_rows))
        self.limit_rows = slice(len(step.channel_rows), len(self._rows) - size)
        self.state_rows = slice(len(self._rows) - size, len(self._rows))
        self._closed_rows = self._rows @ self.closed
        self._powers = _powers(step.advance @ self.closed, steps)

        generators = np.hstack([push.generators for push in step.pushes])
        counts = [push.generators.shape[1] for push in step.pushes]
        blurs = np.array([push.blur for push in step.pushes]).T
        self._gains = np.zeros((steps + 1, len(self._rows), len(step.pushes)))
        self._gains[0, :-size] = np.vstack([step.channel_gains, step.limit_gains])
        self._gains[1:] = self._sizes(generators, np.repeat(np.eye(len(counts)), counts, axis=0))
        if blurs.any():
            self._gains[1:] += self._sizes(np.eye(size), blurs)

        # Oldest first, so that a sum over the past is one product with a run of ρ.
        past = self._gains[::-1, :, :-1].transpose(1, 0, 2)
        on_channels, self._state_past = (
            past[rows].reshape(rows.stop - rows.start, past[0].size)
            for rows in (self.channel_rows, self.state_rows)
        )
        count = len(step.first_rows)
        self._channel_past = [
            on_channels[:, (steps - t) * count : steps * count] for t in range(steps + 1)
        ]
        self._feedback = own_step_feedback(step)

    def values(self, z: Array) -> Array:
        """v_t, for one z = (ξ, u) of step 0 in each column."""
        later = self._later(self._powers, self._step.advance @ z)
        return np.concatenate([(self._rows @ z)[None], later])

    def from_box(self, box: Array) -> Array:
        """The largest |v_t| from any extended state in the box."""
        return self._largest(self.closed, box)

    def largest_states(self, box: Array) -> Array:
        """The largest that each coordinate ever is from within the box, with no uncertainty."""
        return np.asarray((np.abs(self._powers) @ box).max(axis=0))

    def misread(self, noise: Array) -> Array:
        """The most by which the rows differ because the first reading was off."""
        return self._largest(np.eye(*self.closed.shape), noise)

    def disturbed(self, noise: Array, from_step: int) -> Array:
        """The most that disturbances, and noise from this step on, add to each row directly."""
        through_backup = self.closed - np.eye(*self.closed.shape)
        direct = self._gains[:, :, -1:].copy()
        direct[from_step:] += self._largest(through_backup, noise)[: len(direct) - from_step]
        return np.cumsum(direct, axis=0)

    def channel_sizes(self, values: Array) -> Array:
        """ρ, of shape (steps + 1, channels, cases), for these values of the rows."""
        first_rows, feedback = self._step.first_rows, self._feedback
        count, cases = len(first_rows), values.shape[2]
        rho = np.zeros((len(values), count, cases))
        run, largest = rho.reshape(len(rho) * count, cases), np.maximum.reduceat
        steps = zip(np.abs(values[:, self.channel_rows]), self._channel_past, rho, strict=True)
        for bounds, past, sizes in steps if count else ():
            bounds += past @ run[: past.shape[1]]
            largest(bounds, first_rows, 0, None, sizes)
            if feedback is not None:
                sizes[:] = feedback @ sizes
        return rho

    def limit_spread(self, rho: Array) -> Array:
        return self._convolve(self._limit_spectrum, rho)

    def state_spread(self, rho: Array) -> Array:
        return self._convolve(self._spectrum(self._gains[:, self.state_rows, :-1]), rho)

    def last_state_spread(self, rho: Array) -> Array:
        return np.asarray(self._state_past @ rho.reshape(self._state_past.shape[1], rho.shape[2]))

    @cached_property
    def _limit_spectrum(self) -> NDArray[np.complex128]:
        return self._spectrum(self._gains[:, self.limit_rows, :-1])

    def _spectrum(self, sequence: Array) -> NDArray[np.complex128]:
        return np.asarray(np.fft.rfft(sequence, 64 * (self.steps // 32 + 1), axis=0))

    def _convolve(self, gains: NDArray[np.complex128], rho: Array) -> Array:
        if not rho.size:
            return np.zeros((len(rho), gains.shape[1], rho.shape[2]))
        return np.asarray(np.fft.irfft(gains @ self._spectrum(rho), axis=0)[: len(rho)])

    def _later(self, powers: Array, states: Array) -> Array:
        """The rows' values after each of these powers of the closed loop."""
        paths = (powers.reshape(-1, len(states)) @ states).reshape(len(powers), *states.shape)
        values: Array = paths.mT.reshape(-1, len(states)) @ self._closed_rows.T
        return values.reshape(len(powers), states.shape[1], len(self._rows)).mT

    def _largest(self, columns: Array, weights: Array) -> Array:
        """The largest |v_t| for z = columns · (weights ∘ w), |w| ≤ 1."""
        columns, column = columns[:, weights > 0], weights[weights > 0, None]
        later = self._sizes(self._step.advance @ columns, column)
        return np.concatenate([(np.abs(self._rows @ columns) @ column)[None], later])

    def _sizes(self, states: Array, weights: Array) -> Array:
        """|values| @ weights from step 1 on, for these extended states at step 1."""
        if not states.size:
            return np.zeros((self.steps, len(self._rows), weights.shape[1]))
        return np.concatenate(
            [np.abs(self._later(powers, states)) @ weights for powers in self._runs(states)]
        )

    def _runs(self, states: Array) -> Iterator[Array]:
        length = 1 + _ENTRIES_AT_ONCE // (len(self._rows) * states.shape[1])
        return (self._powers[start : start + length] for start in range(0, self.steps, length))


def own_step_feedback(step: Step) -> Array | None:
    """(I - N)⁻¹, where ρ ≤ direct + N ρ within one step. It is infinite if that bounds nothing."""
    if not step.channel_gains[:, :-1].any():
        return None
    N = np.maximum.reduceat(step.channel_gains[:, :-1], step.first_rows)
    if not np.isfinite(N).all() or np.abs(np.linalg.eigvals(N)).max() > 0.999:
        return np.full(N.shape, np.inf)
    return np.asarray(np.abs(np.linalg.inv(np.eye(len(N)) - N)))


def _powers(Phi: Array, count: int) -> Array:
    powers = np.empty((count, *Phi.shape))
    powers[0] = np.eye(len(Phi))
    for t in range(1, count):
        np.matmul(powers[t - 1], Phi, out=powers[t])
    return powers
