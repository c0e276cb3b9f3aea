"""What a simulated plant chooses within its model: parameters, disturbances, noise and delays.

Each choice depends on the seed, the step and the plant's state alone. Vectors are deviations.
"""

from collections.abc import Callable, Mapping

import numpy as np

from safemesh.model import Array
from safemesh.network.network import Network
from safemesh.plant.terms import Case, Terms, end_toward
from safemesh.plant.timing import Timing, noise_ends

PIECES = 16
"""A continuous plant's parameters and disturbances may change this often in a step."""

Chooser = Callable[[int, Array, Array], Case]
"""From the piece of a step, the state and the input that acts."""

_NOISE, _DELAY, _HELD = 1, 2, 3  # streams of random numbers
_CHANGE = 0.15  # the chance of a change at each piece
_HELD_STEPS = 8


class Nature:
    """The nominal plant: the disturbance and noise nearest to none, and the middle delay."""

    def __init__(self, network: Network, terms: Terms) -> None:
        self._terms = terms
        self._timing = Timing(network)
        self._noise = noise_ends(network)

    def least_noise(self) -> Array:
        return np.asarray(np.clip(0, *self._noise))

    def noise(self, x: Array, past: Array, step: int) -> Array:
        return self.least_noise()

    def choose(self, x: Array, history: Array, step: int) -> tuple[Chooser, Array]:
        """This step's cases, and for each row of the history each agent's delay."""
        return lambda *_: self._terms.nominal, self._delays(0.5, history)

    def _delays(self, shares: Array | float, history: Array) -> Array:
        lo, hi = self._timing.ends
        return np.broadcast_to(np.minimum(lo + shares * (hi - lo), hi), (len(history), len(lo)))


class Chance(Nature):
    """Draws from all of each range, or with `at_ends` from its two ends."""

    def __init__(self, network: Network, terms: Terms, seed: int, at_ends: bool) -> None:
        super().__init__(network, terms)
        self._seed, self._at_ends = seed, at_ends
        self._has_ranges = bool(np.ptp(self._timing.ends, axis=0).any())

    def noise(self, x: Array, past: Array, step: int) -> Array:
        low, high = self._noise
        return np.asarray(low + self._shares(len(x), step, _NOISE) * (high - low))

    def choose(self, x: Array, history: Array, step: int) -> tuple[Chooser, Array]:
        generator = np.random.default_rng([self._seed, step])
        draw = self._terms.corner if self._at_ends else self._terms.uniform
        # A corner that changed at every step would average out, so each step returns to one.
        held = [self._seed, step // _HELD_STEPS, _HELD]
        cases = [draw(np.random.default_rng(held) if self._at_ends else generator)]

        def case(piece: int, *_: Array) -> Case:
            while len(cases) <= piece:
                cases.append(draw(generator) if generator.random() < _CHANGE else cases[-1])
            return cases[piece]

        agents, ages = self._timing.ends.shape[1], range(len(history) * self._has_ranges)
        shares = [self._shares(agents, max(step - age, 0), _DELAY) for age in ages]
        return case, self._delays(np.array(shares or 0.0), history)

    def _shares(self, count: int, step: int, stream: int) -> Array:
        shares = np.random.default_rng([self._seed, step, stream]).random(count)
        return shares.round() if self._at_ends else shares


class Enemy(Nature):
    """Aims all its choices at one limit, some steps ahead."""

    def __init__(
        self,
        network: Network,
        terms: Terms,
        backup: Mapping[str, Mapping[str, Array]] | None,
        back_a_piece: Array | None,
    ) -> None:
        """`back_a_piece` is exp(A h) for one piece, if the plant is continuous."""
        from safemesh.plant.aiming import Aim

        super().__init__(network, terms)
        _, self._B, G = np.hsplit(
            terms.matrix(terms.nominal[0]), [terms.states, terms.states + terms.inputs]
        )
        seconds = 1.0 if back_a_piece is None else network.dt
        self._aim = Aim(network, backup, seconds * G * np.abs(terms.w_ends).max(axis=0))
        self._back_a_piece = back_a_piece
        self._chosen: tuple[int, Array] | None = None

    def noise(self, x: Array, past: Array, step: int) -> Array:
        return end_toward(self._aim.deception(x, past), self._noise)

    def choose(self, x: Array, history: Array, step: int) -> tuple[Chooser, Array]:
        directions = [self._aim.direction(x, history)]
        while self._back_a_piece is not None and len(directions) < PIECES:
            directions.insert(0, directions[0] @ self._back_a_piece)
        # An input comes early if it pushes the right way, and late if the one before does.
        gains = directions[len(directions) // 2] @ self._B * -np.diff(history, axis=0, append=0)
        owned = self._timing.owners[:, None] == np.arange(self._timing.ends.shape[1])
        delays = self._delays(1.0 * (gains @ owned < 0), history).copy()
        # A range that spans a tick was settled in the step before it.
        lo, hi = self._timing.ends
        is_settled = np.arange(len(history))[:, None] > lo
        is_known = self._chosen is not None and self._chosen[0] == step - 1
        before = np.roll(self._chosen[1], 1, axis=0) if self._chosen and is_known else lo
        delays = np.where(is_settled, before, delays).clip(lo, hi)
        self._chosen = step, delays
        return lambda piece, x, u: self._terms.furthest(directions[piece], x, u), delays
