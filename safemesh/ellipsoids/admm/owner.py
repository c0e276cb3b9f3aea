"""ADMM's second step: an owner reconciles the copies of its E_i, and of the S_ri on its state.

Stacks have one matrix for each reader r: the owner itself, then its neighbours. All are in the
owner's frame. Penalties are matrices that follow the dual variables: stiff along the directions
that some constraint pushes on, and loose along the others, where the set is free to grow.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from safemesh.ellipsoids.admm.objective import enlarge, stretch
from safemesh.model import Array

_RELAXATION = 1.7
_LEAST_PENALTY = 0.1
"""On E. The objective's own curvature is 1."""
_ROUNDNESS = 0.02
"""No direction counts for less than this fraction of the mean, since the stiff ones turn."""


@dataclass(frozen=True)
class Residuals:
    """ADMM's squared residuals, in the penalties' norm and so in the objective's units."""

    primal: float = 0.0
    dual: float = 0.0

    def __add__(self, other: "Residuals") -> "Residuals":
        return Residuals(self.primal + other.primal, self.dual + other.dual)


@dataclass(eq=False)
class Ellipsoid:
    """The agreed E_i. Reader r's copy costs ½ ρ_r ‖Q⁻¹ (copy - target) Q⁻¹‖².

    `forces` are the pushes of each reader's constraints on its last copy.
    """

    E: Array
    duals: Array
    forces: Array
    rho: Array
    Q: Array

    @classmethod
    def start(cls, n: int, readers: int) -> Self:
        zeros = np.zeros((readers, n, n))
        return cls(np.eye(n), zeros, zeros, np.ones(readers), np.eye(n))

    def metrics(self) -> Array:
        return self.Q * self.rho[:, None, None] ** -0.25

    def targets(self) -> Array:
        return self.E - self._scaled_duals()

    def _scaled_duals(self) -> Array:
        C = self.Q @ self.Q
        return C @ self.duals @ C / self.rho[:, None, None]

    def reconcile(self, copies: Array, point: Array | None) -> Residuals:
        """Average the copies and apply the objective: volume, and the stretch toward `point`."""
        before, rho, stiffness = self.E, self.rho[:, None, None], float(self.rho.sum())
        inverse = np.linalg.inv(self.Q)
        W = inverse @ inverse
        relaxed = relax(copies, before)
        V = relaxed + self._scaled_duals()
        average = inverse @ (rho * V).sum(axis=0) @ inverse / stiffness
        if point is None:
            E = enlarge(average, stiffness)
        else:
            E = stretch(average, stiffness, inverse @ point, inverse @ before @ inverse)
        self.E = self.Q @ E @ self.Q
        self.forces = self.duals + rho * (W @ (copies - before) @ W)
        self.duals = _symmetric(rho * (W @ (V - self.E) @ W))
        return Residuals(
            float((rho * (inverse @ (relaxed - self.E) @ inverse) ** 2).sum()),
            float((rho * (inverse @ (self.E - before) @ inverse) ** 2).sum()),
        )

    def reframe(self, L: Array) -> None:
        """Follow the frame from T to T L."""
        inverse = np.linalg.inv(L)
        self.E = _symmetric(inverse @ self.E @ inverse.T)
        self.duals, self.forces = L.T @ self.duals @ L, L.T @ self.forces @ L

    def retune(self, boost: float, step: float) -> None:
        """Move the penalties the fraction `step` of the way to `boost` times the forces."""
        sizes = np.linalg.norm(self.forces, axis=(1, 2)) + _LEAST_PENALTY
        self.rho = self.rho * (sizes / sizes.mean() / self.rho) ** step
        penalty = boost * _magnitude(self.forces, len(self.forces), _LEAST_PENALTY)
        self.Q = _power(_between(self.Q @ self.Q, _power(penalty, -0.5), step), 0.5)


@dataclass(eq=False)
class Allotments:
    """The agreed S_ri, which sum to -(margin + surplus · I).

    A copy costs ½ ‖R⁻¹ (copy - target) R⁻¹‖². Z is the sum's multiplier, and so every copy's dual.
    Its trace is the price of decay: what the objective loses for each unit of surplus. `held` is 1
    for a reader that has a block, else 0. `stiffness` is √(speed / rate), or I for most agents.
    """

    S: Array
    Z: Array
    R: Array
    held: Array
    margin: Array
    stiffness: Array

    @classmethod
    def start(cls, n: int, held: Array, rate: float, margin: float) -> Self:
        S, eye = np.zeros((len(held), n, n)), np.eye(n)
        return cls(S, np.zeros((n, n)), eye * (0.3 * rate) ** 0.5, held, margin * eye, eye)

    def targets(self) -> Array:
        return self.S - self._scaled_duals()

    def _scaled_duals(self) -> Array:
        C = self.R @ self.R
        return self.held[:, None, None] * (C @ self.Z @ C)

    def _multiplier(self, copies: Array, surplus: float) -> tuple[Array, Array]:
        """The next Z, and how it grows with the surplus."""
        W = np.linalg.inv(self.R @ self.R)
        V = relax(copies, self.S) + self._scaled_duals()
        slope = W @ W / self.held.sum()
        return W @ (V.sum(axis=0) + self.margin) @ W / self.held.sum() + surplus * slope, slope

    def quote(self, copies: Array) -> tuple[float, float]:
        """The price of decay that `reconcile` would give with no surplus, and its slope in that."""
        Z, slope = self._multiplier(copies, 0.0)
        return float(np.trace(Z)), float(np.trace(slope))

    def reconcile(self, copies: Array, surplus: float) -> Residuals:
        """Project the copies onto the sum that they must have."""
        before, relaxed = self.S, relax(copies, self.S)
        V = relaxed + self._scaled_duals()
        self.Z = _symmetric(self._multiplier(copies, surplus)[0])
        self.S = V - self._scaled_duals()
        inverse = np.linalg.inv(self.R)
        return Residuals(
            float(((inverse @ (relaxed - self.S) @ inverse) ** 2).sum()),
            float(((inverse @ (self.S - before) @ inverse) ** 2).sum()),
        )

    def reframe(self, L: Array) -> None:
        """Follow the frame from T to T L."""
        inverse = np.linalg.inv(L)
        self.S, self.Z = _symmetric(inverse @ self.S @ inverse.T), L.T @ self.Z @ L

    def spread_margin(self, cost: float, widest: float, step: float) -> None:
        """Move the margin toward one that takes `cost` from the objective in each direction.

        On a stiff plant the slowest direction can spare next to nothing, and the errors of the fast
        ones need far more.
        """
        price = _power(self.Z, 1.0) + cost / widest * np.eye(len(self.Z))
        self.margin = _between(self.margin, cost * _power(price, -1.0), step)

    def price(self) -> float:
        """The price of decay, kept positive while Z has yet to settle."""
        return float(np.abs(np.linalg.eigvalsh(self.Z)).sum())

    def retune(self, rate: float, boost: float, step: float) -> None:
        """Move the penalty the fraction `step` of the way to 2 · `boost` · |Z| / |S|."""
        root, inverse = self.stiffness, np.linalg.inv(self.stiffness)
        Z = _magnitude(root @ self.Z[None] @ root, 1, 0.3 / rate)
        S = _magnitude(inverse @ self.S @ inverse, self.held.sum(), 0.01 * rate)
        C = root @ _between(_power(Z, -1), S, 0.5) @ root / (2 * boost) ** 0.5
        self.R = _power(_between(self.R @ self.R, C, step), 0.5)


def relax(copy: Array, agreed: Array) -> Array:
    """Over-relaxation: go past the copy, as seen from the agreed value."""
    return agreed + _RELAXATION * (copy - agreed)


def _magnitude(stack: Array, count: float, least: float) -> Array:
    """The root mean square of `count` symmetric matrices, made positive definite."""
    root = _power((stack @ stack).sum(axis=0) / count, 0.5)
    return np.asarray(root + (_ROUNDNESS * np.trace(root) / len(root) + least) * np.eye(len(root)))


def _power(M: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(M)
    return np.asarray((vectors * np.abs(values) ** exponent) @ vectors.T)


def _between(A: Array, B: Array, fraction: float) -> Array:
    """The geometric mean of two positive definite matrices, with the weight `fraction` on B."""
    root = _power(A, 0.5)
    inverse = np.linalg.inv(root)
    return root @ _power(inverse @ B @ inverse, fraction) @ root


def _symmetric(M: Array) -> Array:
    return (M + M.mT) / 2
