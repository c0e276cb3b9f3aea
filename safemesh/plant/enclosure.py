"""A box that holds every next reading that the model allows. It shares no code with any proof.

With z = (reading, history), in deviations::

    |next reading - centre z - offset| ≤ weights |channels (z, 1)| + spread

It may be too wide, so that it misses a fault. It is never too narrow, so it raises no false alarm.
"""

import math
from itertools import pairwise

import numpy as np

from safemesh.model import Array
from safemesh.network.network import Network
from safemesh.plant.terms import Terms
from safemesh.plant.timing import Timing, input_errors, noise_ends

_MAX_PIECES = 32
_HUGE = 1e100


class _Model:
    """M(δ) as its middle, and one channel for each parameter in each row: |Δ| ≤ push |R (x, u)|."""

    def __init__(self, terms: Terms, input_error: Array) -> None:
        n, known = terms.states, terms.states + terms.inputs
        middle, half = terms.ends.mean(axis=0), np.ptp(terms.ends, axis=0) / 2
        M, uncertain = terms.matrix(middle), half[terms.slots] > 0
        keys = terms.slots[uncertain] * n + terms.rows[uncertain]
        channels, index = np.unique(keys, return_inverse=True)
        R = np.zeros((len(channels), terms.width))
        np.add.at(
            R, (index, terms.columns[uncertain]), (terms.values * half[terms.slots])[uncertain]
        )
        self.push = 1.0 * (np.arange(n)[:, None] == channels % n)
        self.A, self.B, self.R_x, self.R_u = M[:, :n], M[:, n:known], R[:, :n], R[:, n:known]
        self.drift = M[:, known:] @ terms.w_ends.mean(axis=0)
        self.w_spread = np.abs(M[:, known:]) @ np.ptp(terms.w_ends, axis=0) / 2 + self.push @ (
            np.abs(R[:, known:]) @ np.abs(terms.w_ends).max(axis=0)
        )
        self.by_input = np.abs(self.B) + self.push @ np.abs(self.R_u)
        self.w_spread += self.by_input @ input_error


class Enclosure:
    """For the continuous model if the discretization is "exact", and otherwise the discrete one.

    Attributes
    ----------
    centre
        The model at the middle of its ranges, on (z, 1).
    """

    @np.errstate(all="ignore")
    def __init__(self, network: Network) -> None:
        self._timing, n = Timing(network), len(network.operating_state)
        m, noise = len(network.operating_input), noise_ends(network)
        self._origin = np.concatenate(
            [network.operating_state, *[network.operating_input] * (1 + self._timing.memory), [0]]
        )
        z = np.eye(len(self._origin))
        self._history, self._one = z[n:-1].reshape(1 + self._timing.memory, m, len(z)), z[-1]
        x, x_error = z[:n] - np.outer(noise.mean(axis=0), self._one), np.ptp(noise, axis=0) / 2
        if network.discretization == "exact" and network.continuous is not None:
            model = _Model(Terms(network, network.continuous), input_errors(network))
            centre, channels, weights, spread = self._integrate(model, x, x_error, network.dt)
        else:
            model = _Model(Terms(network, network.agents), input_errors(network))
            u = self._inputs_at(0)[0]
            centre = model.A @ x + model.B @ u + np.outer(model.drift, self._one)
            channels, weights = model.R_x @ x + model.R_u @ u, model.push
            spread = model.w_spread + np.abs(model.A) @ x_error
            spread += model.push @ (np.abs(model.R_x) @ x_error)
        self.centre = _finite(centre + np.outer(noise.mean(axis=0), self._one))
        used = channels.any(axis=1)
        self._both = np.concatenate([self.centre, _finite(channels[used])])
        self._weights, self._spread = _finite(weights[:, used]), _finite(spread) + x_error

    def surely_holds(self, before: Array, history: Array, after: Array, precision: float) -> bool:
        """A cheap test of one move in absolute units, which nearly every sound move passes."""
        n, z = len(after), np.concatenate([before, history.ravel(), [1]])
        both = self._both @ (z - self._origin)
        radius = self._weights @ np.abs(both[n:]) + self._spread + precision * np.abs(after)
        return bool((np.abs(after - self._origin[:n] - both[:n]) <= radius).all())

    def misses(self, z: Array, after: Array, precision: float) -> Array:
        """By how much each next reading (moves, n) is beyond its box, or a number up to 0.

        `z` is (moves, width), with 1 last. `precision` is the relative error of all the numbers.
        """
        n, both = after.shape[1], self._both @ z.T
        radius = self._weights @ np.abs(both[n:]) + self._spread[:, None]
        misses: Array = np.abs(after.T - both[:n]) - radius
        if (misses > 0).any():
            sizes = np.abs(self._both) @ (np.abs(z) + np.abs(self._origin)).T
            own = np.abs(after.T) + np.abs(self._origin[:n, None])
            rounding = precision * (sizes[:n] + self._weights @ sizes[n:] + radius + own)
            misses = np.where(misses > rounding + 1e-290, misses, 0)
        return misses.T

    def _inputs_at(self, share: float) -> tuple[Array, Array]:
        """The middle of what may act, and half the gap between the two, as maps of (z, 1)."""
        new, old = self._history[self._timing.ages(share), np.arange(self._history.shape[1])]
        return (new + old) / 2, (new - old) / 2

    def _integrate(
        self, model: _Model, x: Array, x_error: Array, dt: float
    ) -> tuple[Array, Array, Array, Array]:
        """The error e from the middle model's path obeys de/dt = A e + f, with a bound on |f|.

        On a piece of length h, |exp(A s)| ≤ E. A channel's mean size there is at most that of its
        two ends, plus h²/8 times the most that it bends.
        """
        from scipy.linalg import matrix_balance

        from safemesh.plant.flow import balanced_exponential as exp

        A, n = model.A, len(x)
        speed = np.linalg.norm(matrix_balance(A * dt, permute=False)[0], np.inf)
        grid = np.linspace(0, 1, min(max(math.ceil(4 * speed), 2), _MAX_PIECES) + 1)
        growth = np.abs(A) - np.diag(np.abs(np.minimum(A.diagonal(), 0)))
        feedback = model.push @ np.abs(model.R_x)
        channels, pieces = [], []
        for start, end in pairwise(np.union1d(grid, self._timing.ends % 1)):
            h, (u, gap) = (end - start) * dt, self._inputs_at((start + end) / 2)
            step = exp(h * np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]))[:n]
            E, b = exp(growth * h), model.B @ u + np.outer(model.drift, self._one)
            after = step[:, :n] @ x + step[:, n:] @ b
            channels += [model.R_x @ at + model.R_u @ u for at in (x, after)]
            channels += [A @ (A @ x + b), gap]
            forcing = np.hstack(
                [model.push / 2, model.push / 2, h**2 / 8 * feedback @ E, model.by_input]
            )
            pieces.append((h, step[:, :n], E, forcing))
            x = after
        rest, anywhen, carried = np.eye(n), np.zeros((n, n)), np.zeros((n, n))
        weights: list[Array] = []
        for h, transition, E, forcing in reversed(pieces):
            reach = np.abs(rest) @ E
            weights.insert(0, h * reach @ forcing)
            anywhen, carried, rest = (
                np.maximum(anywhen, reach),
                carried + h * reach,
                rest @ transition,
            )
        # Parameters act on e too, which all through the step is at most `largest` (e(0) + ∫ |f|).
        largest = _finite(exp((growth + feedback) * dt))
        loop = dt * anywhen @ feedback
        if np.isfinite(loop).all() and np.abs(np.linalg.eigvals(loop)).max() < 0.9:
            largest = np.minimum(largest, np.abs(np.linalg.solve(np.eye(n) - loop, anywhen)))
        second = carried @ feedback @ largest
        total = np.hstack([h * forcing for h, _, _, forcing in pieces])
        spread = (np.abs(rest) + second) @ x_error + (carried + dt * second) @ model.w_spread
        return x, np.concatenate(channels), np.hstack(weights) + second @ total, spread


def _finite(array: Array) -> Array:
    """A bound that overflowed says nothing."""
    return np.nan_to_num(array, nan=_HUGE).clip(-_HUGE, _HUGE)
