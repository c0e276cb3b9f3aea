"""Where a union or a product of ellipsoids lies."""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from safemesh.ellipsoids.delay import Queues
from safemesh.ellipsoids.enemy import HighestLevel
from safemesh.ellipsoids.levels import Levels
from safemesh.ellipsoids.parts import EllipsoidShare
from safemesh.ellipsoids.rounding import rounding_margin
from safemesh.ellipsoids.volume import relative_volume
from safemesh.filters.indexing import in_ball
from safemesh.interfaces import INSIDE_LEVEL, Geometry, Monitor, Move
from safemesh.model import Array

_VOLUME_WORK = 4e7  # samples × states × sets², which takes a fraction of a second
_LEAST_SAMPLES = 2000


class _Ellipsoids(Geometry):
    """With a delay, the inputs on their way are at rest unless they are given."""

    degree = 2
    size_name = "the geometric mean of its semi-axes"
    outline_note = (
        "Every safe state lies in the green area; whether a point in it is safe depends on the "
        "other states too."
    )

    @cached_property
    def _levels(self) -> Levels:
        return Levels(self.certificate)

    @cached_property
    def _queues(self) -> Queues:
        return Queues(self.network)

    @cached_property
    def _from_ball(self) -> list[Array]:
        """For each agent, maps T (sets, n, n) of the unit ball onto its ellipsoids: T T' = P⁻¹."""
        return [T[:, :, : T.shape[1]] for T in self._shadows]

    @cached_property
    def _shadows(self) -> list[Array]:
        """The same for any queue. W is triangular, so the leading block is for one at rest."""
        W, models = self._levels.W, self.network.agents.values()
        return [np.linalg.inv(W[model.name])[:, : len(model.states)] for model in models]

    def levels(self, deviations: Array) -> Array:
        return self.levels_after(deviations, None)

    def levels_after(self, deviations: Array, past: Array | None) -> Array:
        return np.asarray(self._levels.by_set(self._queues.joined(deviations, past).T).min(axis=0))

    def set_holding(self, deviation: Array, past: Array) -> int:
        levels = self._levels.by_set(self._queues.joined(deviation[None], past[None]).T)
        holding = np.flatnonzero(levels <= 1)
        return int(holding[0]) if len(holding) else -1

    def claim(self) -> str:
        late = " The set includes the inputs on their way, which the extents below take at rest."
        return super().claim() + (late if self._queues.memory else "")

    def monitor(self, previous: Array | None = None) -> Monitor:
        memory, m = self._queues.memory, len(self.network.operating_input)
        past = np.concatenate([*([] if previous is None else [previous]), np.zeros((memory, m))])

        def outside(x: Array, inputs: Array | None) -> Iterator[tuple[int, str | None, str]]:
            nonlocal past
            past = np.concatenate(
                [np.zeros((len(x), m)) if inputs is None else inputs[::-1], past[:memory]]
            )
            before = past[len(x) - np.arange(len(x))[:, None] + np.arange(memory)]
            return self._outside(self._queues.joined(x, before).T)

        return outside

    def _outside(self, x: Array) -> Iterator[tuple[int, str | None, str]]:
        levels = self._levels.by_set(x).min(axis=0)
        for row in np.flatnonzero(levels > INSIDE_LEVEL).tolist():
            yield row, None, f"the state is outside every set, at level {levels[row]:.6g}"

    def size(self, index: int) -> float:
        parts = self.certificate.sets[index].values()
        log_det = sum(np.linalg.slogdet(part.P).logabsdet for part in parts)
        return float(np.exp(-log_det / (2 * sum(len(part.P) for part in parts))))

    def extents(self) -> Array:
        """Each state's farthest in any set, √(P⁻¹)_kk."""
        farthest = np.concatenate([np.linalg.norm(T, axis=2).max(axis=0) for T in self._from_ball])
        return np.array([farthest, farthest])

    def outlines(self, first: int, second: int) -> Array:
        """The projections: ellipses whose matrix is the two states' block of P⁻¹."""
        (agent, x), (other, y) = self._row(first), self._row(second)
        extent = np.linalg.norm(x, axis=1), np.linalg.norm(y, axis=1)
        scale = np.column_stack(extent)[:, None]
        if agent != other and self._levels.is_product:
            return np.asarray(scale * np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]))
        cosine = (x * y).sum(axis=1) / (extent[0] * extent[1]) if agent == other else np.zeros(1)
        angles = np.linspace(0, 2 * np.pi, 96, endpoint=False)
        lagged = np.cos(angles - np.arccos(cosine.clip(-1, 1))[:, None])
        return np.asarray(scale * np.stack(np.broadcast_arrays(np.cos(angles), lagged), axis=-1))

    def _row(self, state: int) -> tuple[int, Array]:
        """The agent that has this entry of the flat state, and its row of each T."""
        return [(i, row) for i, T in enumerate(self._shadows) for row in T.swapaxes(0, 1)][state]

    def backup(self) -> Mapping[str, Mapping[str, Array]] | None:
        """A late input cannot move the next state, so the enemy has to look ahead."""
        parts = self.certificate.sets[0].items()
        gains = {name: {j: K for j, K in part.K.items() if K.size} for name, part in parts}
        return gains if self._queues.memory else None

    def enemy(self, toward_limits: Move) -> Move:
        return HighestLevel(self.network, self._levels, toward_limits)

    def largest_backup(self, agent: str) -> Array:
        model, held = self.network.agents[agent], self.certificate
        return EllipsoidShare.of(model, held.shape, held.links, held.sets).largest_backup(model)

    def rounding_margin(self, state_precision: float, input_errors: Mapping[str, Array]) -> float:
        return rounding_margin(self.certificate, state_precision, input_errors)


class Union(_Ellipsoids):
    """One or more sets Σ_i x_i'P_i x_i ≤ 1."""

    def title(self) -> str:
        count = len(self.certificate.sets)
        return "one ellipsoid" if count == 1 else f"a union of {count} ellipsoids"

    def extent_note(self) -> str:
        return (
            "The agents share this room: one gets all of it only while the others rest at the "
            "operating point. When all move alike, each has about "
            f"{len(self.network.agents) ** -0.5:.0%} of it."
        )

    def details(self) -> Iterator[str]:
        count = len(self.certificate.sets)
        samples = int(_VOLUME_WORK / (self.states * count**2))
        if count > 1 and samples >= _LEAST_SAMPLES:
            volume = relative_volume(self.certificate, min(samples, 20_000))
            yield f"Volume of the union: about {volume:.2f} times that of its largest set"

    def draw(self, rng: np.random.Generator) -> Array:
        """Uniform in one of the sets, which is itself drawn at random."""
        index, point = rng.integers(len(self.certificate.sets)), in_ball(rng, self.states)
        places = zip(self._from_ball, self.network.state_slices.values(), strict=True)
        return np.concatenate([T[index] @ point[own] for T, own in places])


class Product(_Ellipsoids):
    """x_i'P_i x_i ≤ 1 for each agent."""

    def title(self) -> str:
        return "a product of one ellipsoid for each agent"

    def extent_note(self) -> str:
        return "Each agent has this room whatever the others do, for one of its states at a time."

    def draw(self, rng: np.random.Generator) -> Array:
        return np.concatenate([T[0] @ in_ball(rng, T.shape[1]) for T in self._from_ball])

    def _outside(self, x: Array) -> Iterator[tuple[int, str | None, str]]:
        levels = self._levels.by_agent(x)[:, 0]
        for row, agent in np.argwhere(levels.T > INSIDE_LEVEL).tolist():
            text = f"the state is outside the agent's set, at level {levels[agent, row]:.6g}"
            yield row, self._levels.agents[agent], text
