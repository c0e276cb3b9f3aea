"""One agent's part of a certificate. All matrices act on deviations, in the file's units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from safemesh.certificate.share import Share
from safemesh.model import AgentModel, Array, Plain
from safemesh.options import Links, Shape


@dataclass(frozen=True, eq=False)
class Witness:
    """The multipliers that make a set's invariance a matter of eigenvalues.

    With E = P⁻¹ and D(δ) = ((A(δ) + B(δ) K) E_N, G(δ)), they show that for every δ ::

        [ M      D(δ)' ]          M = diag(λ E_i + S_ii, S_ij, ..., β)       in a union,
        [ D(δ)   E_i   ]  ⪰ 0,    M = diag(μ_ii E_i, μ_ij E_j, ..., β)       in a product.

    A union also needs Σ_r S_ri ⪯ 0 for each i, one λ for all agents, and λ + Σβ ≤ 1 over the
    fleet. A product needs Σμ + Σβ ≤ 1 for each agent. An absent block of `S` or `mu` is zero.

    `X` holds one positive definite matrix for each parameter of a box, and replaces "for every δ"
    by one inequality: D at δ = 0, with Σ D_k' X_k⁻¹ D_k taken from M and Σ X_k from E_i, where D_k
    is parameter k's term in D. Without `X`, every vertex is checked.
    """

    beta: Array
    decay: float | None = None
    S: Mapping[str, Array] = field(default_factory=dict)
    mu: Mapping[str, float] = field(default_factory=dict)
    X: tuple[Array, ...] | None = None

    def to_plain(self) -> Plain:
        plain: Plain = {"beta": self.beta.tolist()}
        if self.decay is not None:
            plain["decay"] = float(self.decay)
        if self.S:
            plain["S"] = _blocks_to_plain(self.S)
        if self.mu:
            plain["mu"] = {name: float(mu) for name, mu in self.mu.items()}
        if self.X is not None:
            plain["X"] = [X.tolist() for X in self.X]
        return plain

    @classmethod
    def from_plain(cls, plain: Plain) -> Self:
        return cls(
            beta=np.array(plain["beta"], dtype=float),
            decay=plain.get("decay"),
            S=_blocks_from_plain(plain.get("S", {})),
            mu=dict(plain.get("mu", {})),
            X=tuple(np.array(X, dtype=float) for X in plain["X"]) if "X" in plain else None,
        )


@dataclass(frozen=True, eq=False)
class SetPart:
    """One agent's part of one set: its term x'Px of the level, and its backup u = Σ K[j] x_j."""

    P: Array
    K: Mapping[str, Array]
    witness: Witness

    def gain(self, model: AgentModel) -> Array:
        """The backup as one matrix on x_N. An absent block is zero."""
        gain = np.zeros((len(model.inputs), model.A.shape[2]))
        for name, block in self.K.items():
            if block.size:
                gain[:, model.blocks[name]] = block
        return gain

    def to_plain(self) -> Plain:
        return {
            "P": self.P.tolist(),
            "K": _blocks_to_plain(self.K),
            "witness": self.witness.to_plain(),
        }

    @classmethod
    def from_plain(cls, plain: Plain) -> Self:
        return cls(
            np.array(plain["P"], dtype=float),
            _blocks_from_plain(plain["K"]),
            Witness.from_plain(plain["witness"]),
        )


@dataclass(frozen=True, eq=False)
class EllipsoidShare(Share):
    """All that one agent holds of a certificate: set by set, its part and its neighbours' P."""

    parts: tuple[SetPart, ...]
    neighbour_P: tuple[Mapping[str, Array], ...]

    @classmethod
    def of(
        cls, model: AgentModel, shape: Shape, links: Links, sets: Sequence[Mapping[str, SetPart]]
    ) -> Self:
        neighbour_P = ({name: parts[name].P for name in model.neighbours} for parts in sets)
        return cls(shape, links, tuple(parts[model.name] for parts in sets), tuple(neighbour_P))

    def queue_sizes(self, model: AgentModel) -> dict[str, int]:
        """How many entries each neighbour's ellipsoid has beyond its state."""
        return {j: len(P) - len(model.operating_states[j]) for j, P in self.neighbour_P[0].items()}

    def largest_backup(self, model: AgentModel) -> Array:
        """For each input, a bound on |K x| over all the sets: the most of Σ_j √(K_j E_j K_j')."""
        largest = np.zeros(len(model.inputs))
        for part, neighbour_P in zip(self.parts, self.neighbour_P, strict=True):
            P = {model.name: part.P, **neighbour_P}
            largest = np.maximum(largest, sum(extent(P[j], K) for j, K in part.K.items() if K.size))
        return largest

    def to_plain(self) -> Plain:
        return {
            "shape": self.shape,
            "links": self.links,
            "parts": [part.to_plain() for part in self.parts],
            "neighbour_P": [_blocks_to_plain(blocks) for blocks in self.neighbour_P],
        }

    @classmethod
    def from_plain(cls, plain: Plain) -> Self:
        return cls(
            plain["shape"],
            plain["links"],
            tuple(SetPart.from_plain(part) for part in plain["parts"]),
            tuple(_blocks_from_plain(blocks) for blocks in plain["neighbour_P"]),
        )


def _blocks_to_plain(blocks: Mapping[str, Array]) -> Plain:
    return {name: block.tolist() for name, block in blocks.items() if block.size}


def _blocks_from_plain(plain: Plain) -> dict[str, Array]:
    return {name: np.array(block, dtype=float) for name, block in plain.items()}


def _read_only(values: ArrayLike) -> Array:
    array = np.array(values, dtype=float, order="C")
    array.flags.writeable = False
    return array


def frozen(part: SetPart) -> SetPart:
    def blocks(named: Mapping[str, Array]) -> Mapping[str, Array]:
        return MappingProxyType({name: _read_only(block) for name, block in named.items()})

    old = part.witness
    witness = Witness(
        beta=_read_only(old.beta),
        decay=None if old.decay is None else float(old.decay),
        S=blocks(old.S),
        mu=MappingProxyType({name: float(mu) for name, mu in old.mu.items()}),
        X=None if old.X is None else tuple(map(_read_only, old.X)),
    )
    return SetPart(_read_only(part.P), blocks(part.K), witness)


def extent(P: Array, rows: Array) -> Array:
    """The largest value of each entry of `rows` x, where x'Px ≤ 1."""
    return np.asarray(np.linalg.norm(np.linalg.solve(np.linalg.cholesky(P), rows.T), axis=0))


def squared_norms(W: Array, x: Array) -> Array:
    """x'Px (agents, sets, k), for W'W = P (agents, sets, n, n) and states (agents, n, k)."""
    agents, sets, n, _ = W.shape
    white = (W.reshape(agents, sets * n, n) @ x).reshape(agents, sets, n, x.shape[2])
    levels: Array = np.add.reduce(np.square(white, out=white), axis=2)
    return levels
