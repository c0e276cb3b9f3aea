"""Whether some parameter and disturbance explain a measured move.

The next states that the model allows lie in a convex set. A move counts as unexplained only along
a direction d in which it passes that whole set, by more than rounding ::

    d'(x+ - centre) > max over δ and w of d'(Σ δ_k t_k + G(δ) w) + |d|' rounding

So a poor choice of d can miss a move, but can never raise a false alarm. Noise in the two readings
counts as more disturbance.
"""

from contextlib import suppress

import numpy as np

from safemesh.filters.choice import Flags
from safemesh.model import Array
from safemesh.plant.stacks import DIVERGED, Stack

_STORAGE_ROUNDING = 64 * np.finfo(float).eps
_ARITHMETIC_ROUNDING = 1e-9


class Explainer:
    """Tests a stack's moves. Where G is uncertain, each δ_k w_l counts as an unknown of its own.

    `noise` is half the width of each reading's range, and readings come less its middle.
    `input_error` bounds each input that acts minus its command.
    """

    def __init__(
        self, stack: Stack, x_origin: Array, u_origin: Array, noise: Array, input_error: Array
    ) -> None:
        self._stack = stack
        agents, weights, n, _ = stack.G.shape
        reach = np.ones((agents, weights, 1, 1))
        if stack.vertices is not None:
            reach[:, 1:, 0, 0] = np.abs(stack.vertices).max(axis=1)
        middle, half = (stack.w_upper + stack.w_lower) / 2, (stack.w_upper - stack.w_lower) / 2
        self._bias = stack.G @ middle[:, None, :, None]
        spread = (reach * stack.G * half[:, None, None]).swapaxes(1, 2).reshape(agents, n, -1)
        if noise.any():
            before = reach * stack.A * noise[stack.neighbourhood][:, None, None]
            after = np.eye(n) * noise[stack.own][:, None]
            spread = np.concatenate(
                [spread, before.swapaxes(1, 2).reshape(agents, n, -1), after], 2
            )
        off = reach * stack.B * input_error[stack.inputs][:, None, None]
        spread = np.concatenate([spread, off.swapaxes(1, 2).reshape(agents, n, -1)], axis=2)
        self._spread = spread[:, :, spread.any(axis=(0, 1))]

        self._A_size, self._B_size, G_size = (
            (reach * np.abs(terms)).sum(axis=1) for terms in (stack.A, stack.B, stack.G)
        )
        self._origins = origins = self._size(x_origin[:, None], u_origin[:, None]) + np.abs(
            x_origin[stack.own, None]
        )
        self._least_rounding = (
            _STORAGE_ROUNDING * origins
            + _ARITHMETIC_ROUNDING * G_size.sum(axis=2, keepdims=True)
            + 1e-290
        )

        moving = np.concatenate([stack.A[:, 1:], stack.B[:, 1:], self._bias[:, 1:]], axis=3)
        columns = np.concatenate([moving.swapaxes(1, 2).reshape(agents, n, -1), spread], axis=2)
        self._directions, self._line, self._is_line = _telling_directions(columns)
        if not self._is_line.all():
            # Loaded here and not at the first need, which may be in the middle of a timed step.
            from scipy.optimize import nnls

            self._nnls = nnls

    def misses(self, x: Array, u: Array, x_next: Array, precision: float, is_quick: bool) -> Array:
        """How far each next state (agents, n, moves) is from one that is allowed, or 0.

        Arguments are flat deviations in columns. NaN and runaways are skipped. `precision` is
        their relative error. A quick test tries a few directions only.
        """
        stack = self._stack
        terms = stack.terms(x, u) + self._bias
        own_next = x_next[stack.own].clip(-DIVERGED, DIVERGED)
        miss, terms = own_next - terms[:, 0], terms[:, 1:]
        size = self._size(x, u)
        rounding = self._least_rounding + _ARITHMETIC_ROUNDING * (size + np.abs(own_next))
        rounding += precision * (self._origins + size + np.abs(own_next))
        is_measured: Flags = np.logical_and.reduce(
            (size < DIVERGED / 2) & ~np.isnan(own_next), axis=1
        )
        flags = self._is_beyond(slice(None), self._directions, miss, terms, rounding) & is_measured
        misses = np.zeros(miss.shape)
        if flags.any():
            misses = self._off_line(miss, terms)
        # Those directions settle it if the unknowns all act along one line. Otherwise, search.
        doubtful = is_measured & ~self._is_line[:, None] & (not is_quick)
        for agent in np.flatnonzero(doubtful.any(axis=1)).tolist():
            one = slice(agent, agent + 1)
            moves = np.flatnonzero(doubtful[agent])
            found = [array[agent][..., moves] for array in (miss, terms, rounding)]
            directions, gaps = self._search(agent, *found)
            misses[agent, :, moves] = gaps
            # Each move has its own direction, so the moves take the place of the agents.
            flags[agent, moves] |= self._is_beyond(
                one, directions[:, None], *(np.moveaxis(array, -1, 0)[..., None] for array in found)
            )[:, 0]
        sizes = np.abs(misses)
        matters = (sizes > rounding) | (sizes == sizes.max(axis=1, keepdims=True))
        return np.where(flags[:, None] & matters, np.maximum(sizes, rounding), 0)

    def _off_line(self, miss: Array, terms: Array) -> Array:
        """What is left of each miss once the unknowns have done their best, if along one line."""
        n = miss.shape[1]
        along = self._directions[:, [n, 3 * n]]
        most, least = self._support(slice(None), along, terms).swapaxes(0, 1)
        reached = (along[:, :1] @ miss).clip(-least[:, None], most[:, None])
        return np.asarray(miss - self._line[:, :, None] * reached)

    def _size(self, x: Array, u: Array) -> Array:
        """The magnitude of the numbers that go into each entry of the next state."""
        x_N, inputs = np.abs(x[self._stack.neighbourhood]), np.abs(u[self._stack.inputs])
        size: Array = self._A_size @ x_N + self._B_size @ inputs
        return size

    def _is_beyond(
        self, agents: slice, directions: Array, miss: Array, terms: Array, rounding: Array
    ) -> Flags:
        """The inequality above, for any of `directions` (agents, count, n)."""
        support = self._support(agents, directions, terms)
        return np.asarray((directions @ miss > support + np.abs(directions) @ rounding).any(axis=1))

    def _support(self, agents: slice, directions: Array, terms: Array) -> Array:
        slopes = directions[:, None] @ terms
        if self._stack.vertices is None:
            support = np.abs(slopes).sum(axis=1)
        else:
            support = (self._stack.vertices[agents, None] @ slopes.swapaxes(1, 2)).max(axis=2)
        spread = np.abs(directions @ self._spread[agents]).sum(axis=2, keepdims=True)
        return np.asarray(support + spread)

    def _search(
        self, agent: int, miss: Array, terms: Array, rounding: Array
    ) -> tuple[Array, Array]:
        """For each move (moves, n), the direction and the gap from the set's nearest point to it.

        The set is a sum of convex hulls: segments, and perhaps the polytope. Their weights are
        not negative and sum to 1 in each hull, so this is non-negative least squares.
        """
        n, moves = miss.shape
        terms = terms.transpose(2, 1, 0)
        segments = np.broadcast_to(self._spread[agent], (moves, *self._spread[agent].shape))
        if self._stack.vertices is None:
            segments = np.concatenate([terms, segments], axis=2)
            polytope = np.zeros((moves, n, 1))
        else:
            polytope = terms @ self._stack.vertices[agent].T
        points = np.concatenate([segments, -segments, polytope], axis=2)
        count = segments.shape[2]
        hulls = np.concatenate([np.arange(count), np.arange(count), [count] * polytope.shape[2]])
        membership = np.arange(count + 1)[:, None] == hulls
        scales = np.abs(points).max(axis=2) + 1e3 * rounding.T
        points, targets = points / scales[:, :, None], miss.T / scales
        matrix, right = np.vstack([points[0], membership]), np.ones(n + count + 1)
        weights = np.zeros((moves, len(hulls), 1))
        for move in range(moves):
            matrix[:n], right[:n] = points[move], targets[move]
            with suppress(RuntimeError):  # out of iterations: any direction is still a fair test
                weights[move, :, 0] = self._nnls(matrix, right)[0]
        directions: Array = (targets - (points @ weights)[:, :, 0]) / scales
        # The sums are 1 only roughly, and the gap must be from a point that is truly in the set.
        sums = (membership @ weights)[:, hulls]
        weights = np.where(sums > 0, weights / sums, 1 / np.bincount(hulls)[hulls, None])
        return directions, (targets - (points @ weights)[:, :, 0]) * scales


def _telling_directions(columns: Array) -> tuple[Array, Array, Flags]:
    """The axes, and directions along and across the columns' span; its main line; if it is one."""
    agents, n, _ = columns.shape
    columns = columns[:, :, columns.any(axis=(0, 1))]
    columns = np.concatenate([columns, np.zeros((agents, n, n))], axis=2)
    scales = np.abs(columns).max(axis=2, keepdims=True)
    scales[scales == 0] = 1
    columns = columns / scales
    columns /= np.maximum(np.abs(columns).max(axis=1, keepdims=True), 1e-300)
    basis, strengths, _ = np.linalg.svd(columns, full_matrices=False)
    axes = np.broadcast_to(np.eye(n), basis.shape)
    directions = np.concatenate([axes, (basis / scales).mT], axis=1)
    is_line = (strengths[:, 1:] <= 1e-12 * strengths[:, :1]).all(axis=1)
    return np.concatenate([directions, -directions], axis=1), (basis * scales)[:, :, 0], is_line
