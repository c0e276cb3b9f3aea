"""The plant as one region's proof sees it, in units of the parts' scales."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from safemesh.lookahead.part import Part
from safemesh.model import AgentModel, Array

_Term = tuple[Array, Array, Array | None]
"""L, R, and the parameter's value at each vertex if it lies in a polytope."""


class System:
    """The members' model, and the owners' limits as rows that must stay within ±1.

    With v = (x, a) the members' states and the inputs that act ::

        x+ or dx/d(steps) = AB v + Σ_c L_c q_c + G w + e
        |q_c| ≤ max |R_c v|,    |w| ≤ 1,    ‖e‖ ≤ residual ‖v‖

    A step starts from z = (x, past inputs, commands). All norms are ∞-norms.

    Attributes
    ----------
    where
        The place in z of (agent, None, k), its state k, and of (agent, lag, k), a command.
    on_v, on_z
        The limits that hold at every instant, and those on the commands. `labels` has the owner
        and the words of each.
    """

    def __init__(
        self,
        models: Mapping[str, AgentModel],
        parts: Mapping[str, Part],
        owners: Sequence[str],
        step_s: float,
    ) -> None:
        self.members = members = {name: models[name] for name in parts[owners[0]].region}
        self._parts = parts
        keys: list[tuple[str, int | None, int]] = []
        for name, model in members.items():
            keys += [(name, None, k) for k in range(len(model.states))]
        self.n = len(keys)
        for name, model in members.items():
            keys += itertools.product([name], range(1, model.memory + 1), range(len(model.inputs)))
        self.size = len(keys)
        for name, model in members.items():
            keys += [(name, 0, k) for k in range(len(model.inputs))]
        self.where = {key: place for place, key in enumerate(keys)}
        self.m = len(keys) - self.size
        self._scale = np.array(
            [parts[a].scale[k + (lag is not None) * len(models[a].states)] for a, lag, k in keys]
        )
        self._v = [*range(self.n), *range(self.size, len(keys))]

        self.F = np.zeros((self.m, len(keys)))
        self.box, self.noise = np.zeros(self.size), np.zeros(self.size)
        for name in members:
            self.box[self._extended(name)] = parts[owners[0]].terminal_box[name]
            self.noise[self.places(name, None)] = parts[name].noise
            for other, block in parts[name].F.items():
                rows = [place - self.size for place in self.places(name, 0)]
                self.F[np.ix_(rows, self._extended(other))] = block
        self.F = (self.F * self._scale / self._scale[self.size :, None])[:, : self.size]
        self.box /= self._scale[: self.size]
        self.noise /= self._scale[: self.size]

        self._read_dynamics(step_s)
        always = [(name, *limit) for name in owners for limit in self._limits(name)]
        commanded = [(name, *limit) for name in owners for limit in self._command_limits(name)]
        self.on_v, self.on_z = [row[self._v] for *_, row in always], [row for *_, row in commanded]
        self.labels = [(name, label) for name, label, _ in always + commanded]

    def places(self, agent: str, lag: int | None) -> list[int]:
        model = self.members[agent]
        count = len(model.states if lag is None else model.inputs)
        return [self.where[agent, lag, k] for k in range(count)]

    def _extended(self, agent: str) -> list[int]:
        lags = (None, *range(1, self.members[agent].memory + 1))
        return [place for lag in lags for place in self.places(agent, lag)]

    def _read_dynamics(self, step_s: float) -> None:
        width = len(self._scale)
        effects: dict[tuple[str, str] | None, Array] = {None: np.zeros((self.n, width))}
        polytopes: dict[tuple[str, str], Array] = {}
        pushes = []
        for name, model in self.members.items():
            rows = self.places(name, None)
            for layer, parameter in enumerate(("", *model.parameters)):
                key = ("" if parameter in model.shared else name, parameter) if layer else None
                effect = effects.setdefault(key, np.zeros((self.n, width)))
                if key and key[0] and model.vertices is not None:
                    polytopes[key] = model.vertices[:, layer - 1]
                effect[np.ix_(rows, self.places(name, 0))] = model.B[layer]
                columns = [*model.G[layer].T, *(model.B[layer] * self._parts[name].input_error).T]
                for other, block in model.blocks.items():
                    A = model.A[layer][:, block]
                    if other in self.members:
                        effect[np.ix_(rows, self.places(other, None))] = A
                    else:
                        promises = zip(A.T, self._parts[other].promise, strict=True)
                        columns += [column * bound for column, bound in promises if column.any()]
                for column in filter(np.any, columns):
                    pushes.append(np.zeros(self.n))
                    pushes[-1][rows] = column
        per_step = step_s / self._scale[: self.n, None]
        self.G = per_step * np.reshape(pushes, (-1, self.n)).T
        scaled = {key: (per_step * M * self._scale)[:, self._v] for key, M in effects.items()}
        self.AB = scaled[None]
        self._find_channels({key: M for key, M in scaled.items() if key}, polytopes)

    def _find_channels(
        self, effects: Mapping[tuple[str, str], Array], polytopes: Mapping[tuple[str, str], Array]
    ) -> None:
        """Any split into terms L R is sound, since all that it leaves over is in `residual`."""
        groups: dict[tuple[object, ...], list[_Term]] = {}
        self.residual = 0.0
        for key, effect in effects.items():
            rest, left_over, added = effect.copy(), effect.copy(), np.abs(effect)
            while np.abs(rest).max() > 1e-13 * np.abs(effect).max():
                j = np.flatnonzero(np.abs(rest).max(axis=0) >= 0.618 * np.abs(rest).max())[0]
                i = np.flatnonzero(np.abs(rest[:, j]) >= 0.618 * np.abs(rest[:, j]).max())[0]
                L, R = rest[:, j] / rest[i, j], rest[i].copy()
                rest -= L[:, None] * R
                group = groups.setdefault((key in polytopes and key[0], *L.round(12)), [])
                group.append((group[0][0] if group else L, R, polytopes.get(key)))
                left_over -= group[0][0][:, None] * R
                added += np.abs(group[0][0][:, None] * R)
            self.residual += norm(left_over) + rounding(len(effect) + len(effects)) * norm(added)
        self.channels = [one for terms in groups.values() for one in _as_channels(terms)]

    def _limits(self, name: str) -> Iterator[tuple[str, Array]]:
        model, part = self.members[name], self._parts[name]
        states = [(j, None, k) for j, x in model.operating_states.items() for k in range(len(x))]
        inputs = [(j, 0, k) for j, u in model.operating_inputs.items() for k in range(len(u))]
        for limits in filter(None, (model.state_limits, model.mixed_limits)):
            for weights, bound, label in zip(limits.H, limits.h, limits.labels, strict=True):
                row = np.zeros(len(self._scale))
                for (other, lag, k), weight in zip([*states, *inputs], weights, strict=False):
                    if weight:
                        row[self.where[other, lag, k]] = weight
                        bound -= 0 if lag is None else abs(weight) * self._error(other)[k]
                yield label, self._share_of(row, bound)
        for k, place in enumerate(self.places(name, None)):
            if np.isfinite(part.promise[k]):
                row = np.eye(1, len(self._scale), place)[0]
                yield f"its promise on {model.states[k]}", self._share_of(row, part.promise[k])

    def _command_limits(self, name: str) -> Iterator[tuple[str, Array]]:
        model = self.members[name]
        for is_rate, limits in enumerate((model.input_limits, model.rate_limits)):
            for k, label in enumerate(limits.labels if limits else ()):
                assert limits is not None
                row, bound = np.zeros(len(self._scale)), limits.h[k]
                row[self.places(name, 0)] = limits.H[k]
                if is_rate:
                    row[self.places(name, 1)] = -limits.H[k]
                    bound -= 2 * np.abs(limits.H[k]) @ self._error(name)
                yield label, self._share_of(row, bound)

    def _error(self, name: str) -> Array:
        return self._parts[name].input_error

    def _share_of(self, row: Array, bound: float) -> Array:
        return row * self._scale / bound if bound > 0 else np.full(len(row), np.inf)


def _as_channels(terms: Sequence[_Term]) -> Iterator[tuple[Array, Array]]:
    L, _, values = terms[0]
    R = np.array([term[1] for term in terms])
    if values is not None:
        corners = np.unique(np.array([term[2] for term in terms]), axis=1).T
        if len(corners) <= 16:
            yield L, corners @ R
            return
    for some in (R[k : k + 4] for k in range(0, len(R), 4)):
        corners = np.array(list(itertools.product((1, -1), repeat=len(some))))
        yield L, corners[corners[:, 0] > 0] @ some


def norm(matrix: Array) -> float:
    return float(np.abs(matrix).sum(axis=-1).max(initial=0))


def rounding(terms: int) -> float:
    """Twice the usual bound on the relative error of a sum of so many products, and a few more."""
    return (terms + 16) * 2.0**-52
