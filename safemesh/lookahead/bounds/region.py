"""A region's members as one linear model, in units of their scales."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from safemesh.filters.choice import Indices
from safemesh.lookahead.bounds.channels import Parameter, channels_of
from safemesh.lookahead.bounds.member import Member
from safemesh.model import Array


@dataclass(frozen=True, eq=False)
class Rows:
    """Limits -lower ≤ H v ≤ upper. `labels` has the owner and the words of each upper side, and
    then of each lower side."""

    H: Array
    upper: Array
    lower: Array
    labels: list[tuple[str, str]]


class Region:
    """Some agents, and the limits of those among them who are its `owners`.

    With x the members' states and a the inputs that act on them ::

        x+ or dx/d(steps) = AB (x, a) + Σ_c L_c q_c + G w,    |q_c| ≤ max |R_c (x, a)|,   |w| ≤ 1

    States outside the region are part of w, as large as their agents promise. A step begins from
    z = (x, past inputs, u), whose first `size` entries are the region's extended state.

    Attributes
    ----------
    states, inputs, extended
        Where each member's x lies in z, its u among the inputs, and its extended state in z.
    limits, command_limits
        On (x, a) at every instant, and on z at each tick.
    """

    def __init__(
        self,
        members: Mapping[str, Member],
        owners: Collection[str],
        promises: Mapping[str, Array],
    ) -> None:
        self.members, self.owners, self._promises = members, owners, promises
        models = [member.model for member in members.values()]
        self.states = _consecutive({model.name: len(model.states) for model in models})
        self.inputs = _consecutive({model.name: len(model.inputs) for model in models})
        self.n, self.m = (sum(map(len, each.values())) for each in (self.states, self.inputs))
        past = _consecutive({one.name: one.memory * len(one.inputs) for one in models})
        self.extended = {name: np.append(self.states[name], self.n + past[name]) for name in past}
        self.size = sum(map(len, self.extended.values()))
        self.is_continuous = any(member.dt for member in members.values())

        self.scale, self.noise = np.zeros(self.size + self.m), np.zeros(self.size)
        for name, member in members.items():
            own = len(member.model.states)
            self.scale[self.states[name]] = member.scale[:own]
            self.noise[self.states[name]] = member.noise / member.scale[:own]
            for lag in range(member.model.memory + 1):
                self.scale[self.commands(name, lag)] = member.scale[own:]
        self._scale_xa = np.append(self.scale[: self.n], self.scale[self.size :])
        self._input_error = np.concatenate([member.input_error for member in members.values()])

        self._assemble()
        self.limits = _two_sided(self._state_rows(), self._scale_xa)
        self.command_limits = _two_sided(self._command_rows(), self.scale)

    def commands(self, name: str, lag: int) -> Indices:
        """Where the input that a member commanded `lag` steps ago lies in z."""
        count = len(self.inputs[name])
        if lag == 0:
            return self.size + self.inputs[name]
        return self.extended[name][len(self.states[name]) + (lag - 1) * count :][:count]

    def gain(self, backups: Mapping[str, Mapping[str, Array]]) -> Array:
        """The members' backups u_i = Σ_j F_ij ξ_j as one matrix, in the region's units."""
        F = np.zeros((self.m, self.size))
        for name in self.members:
            for other, block in backups[name].items():
                F[np.ix_(self.inputs[name], self.extended[other])] = block
        return F * self.scale[: self.size] / self.scale[self.size :, None]

    def _assemble(self) -> None:
        self.AB = np.zeros((self.n, self.n + self.m))
        parameters: dict[tuple[str | None, str], Parameter] = {}
        disturbances = [np.zeros((self.n, 0))]
        for name, member in self.members.items():
            model, own = member.model, self.states[name]
            per_step = (member.dt or 1.0) / self.scale[own, None]
            layers = np.zeros((len(model.A), len(own), self.n + self.m))
            layers[:, :, self.n + self.inputs[name]] = model.B
            pushes = [model.G, model.B * member.input_error]
            for other, block in model.blocks.items():
                if other in self.members:
                    layers[:, :, self.states[other]] = model.A[:, :, block]
                elif other in self._promises:
                    read = model.A[:, :, block].any(axis=(0, 1))
                    pushes.append(model.A[:, :, block][:, :, read] * self._promises[other][read])
            layers *= per_step * self._scale_xa
            self.AB[own] = layers[0]
            for k, parameter in enumerate(model.parameters):
                key = None if parameter in model.shared else name, parameter
                if key not in parameters:
                    values = None if model.vertices is None or not key[0] else model.vertices[:, k]
                    polytope = None if values is None else name
                    parameters[key] = Parameter(np.zeros(self.AB.shape), polytope, values)
                parameters[key].effect[own] = layers[1 + k]
            # A parameter times a disturbance is one more disturbance.
            columns = per_step * np.hstack([layer for push in pushes for layer in push])
            disturbances.append(np.eye(self.n)[:, own] @ columns[:, columns.any(axis=0)])
        self.G = np.hstack(disturbances)
        self.channels = channels_of(list(parameters.values()))

    def _state_rows(self) -> Iterator[tuple[Array, float, tuple[str, str]]]:
        for name in self.owners:
            model = self.members[name].model
            x_N = self._columns(model.operating_states, self.states)
            u_N = self._columns(model.operating_inputs, self.inputs)
            for limits, columns in (
                (model.state_limits, x_N),
                (model.mixed_limits, np.append(x_N, np.where(u_N < 0, -1, self.n + u_N))),
            ):
                for k, label in enumerate(limits.labels if limits else ()):
                    assert limits is not None
                    row = np.zeros(self.n + self.m)
                    row[columns[columns >= 0]] = limits.H[k, columns >= 0]
                    lost = np.abs(row[self.n :]) @ self._input_error
                    yield row, limits.h[k] - lost, (name, label)
            promise = self._promises.get(name, np.full(len(model.states), np.inf))
            for k in np.flatnonzero(np.isfinite(promise)).tolist():
                row = np.eye(self.n + self.m)[self.states[name][k]]
                label = f"its promise on {model.states[k]}"
                yield from ((side * row, promise[k], (name, label)) for side in (1, -1))

    def _command_rows(self) -> Iterator[tuple[Array, float, tuple[str, str]]]:
        for name in self.owners:
            model = self.members[name].model
            for limits in filter(None, (model.input_limits, model.rate_limits)):
                for weights, bound, label in zip(limits.H, limits.h, limits.labels, strict=True):
                    row = np.zeros(len(self.scale))
                    row[self.commands(name, 0)] = weights
                    if limits is model.rate_limits:
                        row[self.commands(name, 1)] = -weights
                        bound -= 2 * np.abs(weights) @ self.members[name].input_error
                    yield row, bound, (name, label)

    def _columns(self, layout: Mapping[str, Array], places: Mapping[str, Indices]) -> Indices:
        """Where each entry of a neighbourhood's vector lies in the region, or -1."""
        found = (places.get(name, np.full(len(part), -1)) for name, part in layout.items())
        return np.concatenate([np.zeros(0, dtype=np.intp), *found])


def _consecutive(sizes: Mapping[str, int]) -> dict[str, Indices]:
    ends = np.cumsum(list(sizes.values()))
    return {name: np.arange(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}


def _two_sided(limits: Iterator[tuple[Array, float, tuple[str, str]]], scale: Array) -> Rows:
    """Opposite limits share a row, which halves the work."""
    found: dict[bytes, tuple[Array, list[tuple[float, tuple[str, str]]]]] = {}
    for row, bound, label in limits:
        row = row * scale
        pivot = row[np.abs(row).argmax()]
        row = row / pivot + 0.0
        _, sides = found.setdefault(row.tobytes(), (row, [(np.inf, label)] * 2))
        sides[int(pivot < 0)] = min(sides[int(pivot < 0)], (bound / abs(pivot), label))
    upper, lower = ([sides[side] for _, sides in found.values()] for side in (0, 1))
    return Rows(
        np.array([row for row, _ in found.values()]).reshape(-1, len(scale)),
        np.array([bound for bound, _ in upper]),
        np.array([bound for bound, _ in lower]),
        [label for _, label in upper + lower],
    )
