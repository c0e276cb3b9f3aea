"""A whole network's uncertain model as one list of terms, in deviations.

::

    x+ or dx/dt = M(δ) (x, u, w),    M(δ) = Σ over terms of value · δ[slot] at (row, column)

δ[0] is 1. A parameter under `shared_parameters` has one slot, and any other has one for each agent.
"""

from collections.abc import Mapping

import numpy as np

from safemesh.filters.choice import Indices
from safemesh.model import AgentModel, Array
from safemesh.network.network import Network
from safemesh.plant.stacks import stack_agents

Case = tuple[Array, Array]
"""δ and w."""


class Terms:
    """With `by_name`, parameters of one name have one value, which is one case of their copies.

    Attributes
    ----------
    ends, w_ends
        Of shapes (2, slots) and (2, q): the least and the most of each δ and each w.
    polytopes
        The slots that lie in a convex hull together, and its vertices.
    """

    def __init__(
        self, network: Network, models: Mapping[str, AgentModel], by_name: bool = False
    ) -> None:
        self.states, self.inputs = len(network.operating_state), len(network.operating_input)
        self.polytopes: list[tuple[list[int], Array]] = []
        ordered = [models[one.name] for stack in stack_agents(network) for one in stack.models]
        slots = self._assign_slots(ordered, by_name)
        self.w_ends: Array = np.concatenate([one.disturbance_range for one in ordered]).T
        self.width = self.states + self.inputs
        parts = []
        for model in ordered:
            q = model.G.shape[2]
            places = [np.arange(self.states)[network.state_slices[name]] for name in model.blocks]
            places += [self.states + np.arange(self.inputs)[network.input_slices[model.name]]]
            places += [self.width + np.arange(q)]
            self.width += q
            block = np.concatenate([model.A, model.B, model.G], axis=2)
            k, i, j = np.nonzero(block)
            own = np.array([0, *slots[model.name]])
            parts.append((own[k], places[0][i], np.concatenate(places)[j], block[k, i, j]))
        self.slots, self.rows, self.columns, self.values = map(
            np.concatenate, zip(*parts, strict=True)
        )
        self.ends = np.repeat([[-1.0], [1.0]], 1 + self._count, axis=1)
        self.ends[:, 0] = 1
        for places_in_hull, vertices in self.polytopes:
            self.ends[:, places_in_hull] = vertices.min(axis=0), vertices.max(axis=0)
        delta = np.ones(1 + self._count)
        for model in ordered:
            delta[slots[model.name]] = model.nominal
        self.nominal: Case = delta, np.clip(0, *self.w_ends)

    def _assign_slots(self, models: list[AgentModel], by_name: bool) -> dict[str, list[int]]:
        known: dict[object, int] = {}
        slots = {}
        for model in sorted(models, key=lambda model: model.vertices is None):
            hull = None if model.vertices is None else (model.parameters, model.vertices.tobytes())
            before = len(known)
            keys = [
                (name, hull) if by_name else name if name in model.shared else (name, model.name)
                for name in model.parameters
            ]
            slots[model.name] = [known.setdefault(key, len(known) + 1) for key in keys]
            if model.vertices is not None and len(known) > before:
                own = [k for k, slot in enumerate(slots[model.name]) if slot > before]
                own = [k for k in own if by_name or model.parameters[k] not in model.shared]
                self.polytopes.append(([slots[model.name][k] for k in own], model.vertices[:, own]))
        self._count = len(known)
        return slots

    def apply(self, case: Case, x: Array, u: Array) -> Array:
        """M(δ) (x, u, w)."""
        delta, w = case
        products = self.values * delta[self.slots] * np.concatenate([x, u, w])[self.columns]
        return _sums(self.rows, products, self.states)

    def matrix(self, delta: Array) -> Array:
        """M(δ)."""
        places = self.rows * self.width + self.columns
        entries = _sums(places, self.values * delta[self.slots], self.states * self.width)
        return entries.reshape(self.states, self.width)

    def uniform(self, generator: np.random.Generator) -> Case:
        delta = np.append(1.0, 2 * generator.random(self._count) - 1)
        for slots, vertices in self.polytopes:
            delta[slots] = generator.dirichlet(np.ones(len(vertices))) @ vertices
        low, high = self.w_ends
        return delta, low + generator.random(len(low)) * (high - low)

    def corner(self, generator: np.random.Generator) -> Case:
        """Every parameter and disturbance at one of its ends."""
        delta = self._delta_along(generator.standard_normal(1 + self._count))
        return delta, end_toward(generator.standard_normal(len(self.w_ends[0])), self.w_ends)

    def furthest(self, direction: Array, x: Array, u: Array) -> Case:
        """The corner that pushes most along `direction`."""
        gains = direction[self.rows] * self.values

        def w_under(delta: Array) -> Array:
            slopes = _sums(self.columns, gains * delta[self.slots], self.width)
            return end_toward(slopes[self.states + self.inputs :], self.w_ends)

        v = np.concatenate([x, u, w_under(self.nominal[0])])
        delta = self._delta_along(_sums(self.slots, gains * v[self.columns], 1 + self._count))
        return delta, w_under(delta)

    def _delta_along(self, slopes: Array) -> Array:
        delta = end_toward(slopes, self.ends)
        for slots, vertices in self.polytopes:
            delta[slots] = vertices[(vertices @ slopes[slots]).argmax()]
        return delta


def end_toward(signs: Array, ends: Array) -> Array:
    """The lower end where a sign is negative, and the upper one elsewhere."""
    return np.asarray(np.where(signs < 0, ends[0], ends[1]))


def _sums(groups: Indices, values: Array, count: int) -> Array:
    return np.asarray(np.bincount(groups, values, count), dtype=float)
